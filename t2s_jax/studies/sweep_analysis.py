"""`sweep --analyze`: the feature measures of each finished run, kept in its folder."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2s_jax.config.sweeps import Run
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.datasets.reading.digests import joined
from t2s_jax.errors import UserError
from t2s_jax.runtime import buckets
from t2s_jax.runtime.ledger import Ledger
from t2s_jax.studies.analysis import feature_spaces, measures_of
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.load import load
from t2s_jax.workdir.provenance import read_provenance

FILE = "measures.json"


@dataclass(frozen=True)
class Analyser:
    first: ConfigDict
    """Every run is measured on this one's source, or a target-only run would compare like with like."""
    workdir: Path
    most_images: int

    def stored(self, run: Run) -> dict[str, Any]:
        """Empty unless the run was measured as it would be now."""
        try:
            stored = (
                json.loads(path.read_bytes())
                if (path := buckets.located(self.workdir / run.folder / FILE)).exists()
                else {}
            )
        except ValueError:
            return {}
        return stored if stored.get("measured_on") == self._subject(run) else {}

    def measure(self, run: Run) -> None:
        if run.config.classes != self.first.classes:
            raise UserError("--analyze needs every variant to have the classes of the first.")
        folder = self.workdir / run.folder
        source = open_datasets(self.first, ["source"])["source"]
        val = open_datasets(run.config, ["val"])["val"]
        segmenter = load(folder, changes={"val.size": run.config.val.size})
        measures = measures_of(*feature_spaces(segmenter, source, val, self.most_images), segmenter.classes)
        Ledger().write_json(folder / FILE, measures | {"measured_on": self._subject(run)})

    def _subject(self, run: Run) -> Any:
        subject = {
            "source": self.first.source.to_dict(),
            "run": run.config.to_dict(),
            "images": self.most_images,
        }
        if (provenance := read_provenance(Workdir(self.workdir / run.folder))) and provenance.data:
            subject["data"] = joined(ascii(provenance.data))
        return json.loads(json.dumps(subject))  # as it reads back: lists for tuples
