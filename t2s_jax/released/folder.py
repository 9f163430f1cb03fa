"""The class that `list_folder` replaces."""

from ml_collections import ConfigDict

from t2s_jax.datasets.finding.folder import list_folder
from t2s_jax.datasets.finding.listing import Listing


class OwnLayout:
    def __init__(self, settings: ConfigDict) -> None:
        self._settings = settings

    def listing(self, labelled: bool) -> Listing:
        return list_folder(self._settings, labelled)
