"""What each `Setting` now says of itself."""

import re

from t2s_jax.config.settings import SETTINGS

ADDED_LATER = re.compile("|".join(re.escape(key) for key, x in SETTINGS.items() if not x.in_first_release))
MOST_CANDIDATES = 64
"""Of the images that were ranked for labelling. Now all are."""
FAR_COLOURS = 50
"""In grey levels: from there more views were translated. Now trials choose."""
