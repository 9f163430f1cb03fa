"""Segments many files: reading, computing and writing at once, and only what is not done yet."""

import hashlib
import json
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from t2s_jax import __version__
from t2s_jax.datasets.reading.digests import file_digests, joined
from t2s_jax.errors import UserError, WriteError
from t2s_jax.formats.world_files import sidecars
from t2s_jax.inference.batching import Batcher
from t2s_jax.inference.journal import Finished, Journal
from t2s_jax.inference.prelabels import write_coco
from t2s_jax.inference.summary import Measured, write_summary
from t2s_jax.inference.writing import CLASSES, FORMAT_ENDINGS, MaskWriter, frame_stem, result_path
from t2s_jax.models.network import Variables
from t2s_jax.progress import Progress, say
from t2s_jax.threads import parallel_map

SUMMARY, ANNOTATIONS = "summary.csv", "annotations.json"
_BATCH_ON_AN_ACCELERATOR = 8


def recipe_of(config: ConfigDict, variables: Variables, writer: MaskWriter, scale: object) -> str:
    """A digest of all that decides an input's results, but for the input."""
    model = {key: x for key, x in config.model.to_dict().items() if key != "pretrained"}
    settings = (
        model,
        config.inference.to_dict(),
        config.classes,
        config.val.size,
        config.crop_size,
        config.precision,
    )
    options = (
        writer.options,
        writer.form,
        writer.with_logits,
        writer.with_overlay,
        writer.with_confidence,
        writer.ids,
    )
    digest = hashlib.sha256(
        ascii((__version__, settings, options, scale, writer.segmenter.chosen_bands)).encode()
    )
    for leaf in jax.tree.leaves(variables):
        digest.update(np.ascontiguousarray(leaf).data)
    return digest.hexdigest()[:16]


class Prediction:
    """`jobs` has each input's outputs' path without an ending."""

    def __init__(self, writer: MaskWriter, recipe: str, jobs: Mapping[Path, Path], output: Path) -> None:
        self._writer, self._recipe, self._output, self._journal = writer, recipe, output, Journal(output)
        self._stems = {path: stem.relative_to(output).as_posix() for path, stem in jobs.items()}
        names = {path: Path(stem).with_name(path.name).as_posix() for path, stem in self._stems.items()}
        counts = Counter(names.values())
        self._names = {path: name if counts[name] == 1 else path.as_posix() for path, name in names.items()}
        parts = {path: list(map(str, (path, *sidecars(path, CLASSES).values()))) for path in jobs}
        digests = file_digests((each for some in parts.values() for each in some), str(output.resolve()))
        self._contents = {
            path: joined(self._names[path], *map(digests.__getitem__, parts[path])) for path in jobs
        }

    def done(self) -> dict[Path, list[Path]]:
        """The inputs that need no work, with their results."""
        finished = self._journal.finished(self._recipe)
        return {
            path: [self._output / name for name in finished[stem].files]
            for path, stem in self._stems.items()
            if stem in finished and finished[stem].content == self._contents[path]
        }

    def segment(self, paths: list[Path]) -> list[tuple[str, str]]:
        """Returns the files that cannot be used, each with the reason."""
        segmenter, start = self._writer.segmenter, time.perf_counter()
        is_worth_batches = (
            segmenter.devices[0].platform != "cpu" and len(paths) >= 2 * _BATCH_ON_AN_ACCELERATOR
        )
        batch, at_once = _BATCH_ON_AN_ACCELERATOR if is_worth_batches else 1, 2 * len(segmenter.devices)
        segmenter.batcher = Batcher(batch, at_once)
        outcomes = parallel_map(self._segment_file, paths, workers=batch * (at_once + 1))
        faults, images = [], 0
        for path, outcome in zip(paths, Progress("segmenting", len(paths)).track(outcomes), strict=True):
            if isinstance(outcome, str):
                faults.append((str(path), outcome))
            else:
                images += outcome
        if images:
            rate = images / (time.perf_counter() - start)
            say(f"{images} images, at {rate:.2f} images a second, compiling included")
        return faults

    def write_tables(self) -> None:
        """Of all the folder's results of this model, those of earlier calls too."""
        classes, ledger = self._writer.segmenter.classes, self._writer.ledger
        entries = sorted(self._journal.finished(self._recipe).values())
        rows = [(_frame_name(entry, each), each) for entry in entries for each in entry.frames]
        with (
            ledger.replacing(self._output / SUMMARY) as scratch,
            # Excel takes it for UTF-8 only with the byte order mark.
            scratch.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file,
        ):
            write_summary(file, rows, classes)
        if self._writer.form == "coco":
            with (
                ledger.replacing(self._output / ANNOTATIONS) as scratch,
                scratch.open("w", encoding="ascii") as file,
            ):
                write_coco(file, self._coco_parts(entries), classes)

    def _segment_file(self, path: Path) -> int | str:
        """The number of its images, or its fault."""
        stem = self._stems[path]
        self._journal.forget(stem)
        try:
            written = self._writer.write(path, self._output / stem)
        except WriteError:
            raise
        except UserError as error:
            return str(error)
        # Where a file of the user's was in the way, the result is measured but not done.
        content = self._contents[path] if set(self._writer.ledger.kept).isdisjoint(written.files) else ""
        files = [each.relative_to(self._output).as_posix() for each in written.files]
        self._journal.add(Finished(stem, self._names[path], self._recipe, content, files, written.frames))
        return len(written.frames)

    def _coco_parts(self, entries: list[Finished]) -> Iterator[tuple[str, dict[str, Any]]]:
        for entry in entries:
            for each in entry.frames:
                path = result_path(frame_stem(self._output / entry.stem, each.frame), FORMAT_ENDINGS["coco"])
                yield _frame_name(entry, each), json.loads(path.read_bytes())


def _frame_name(entry: Finished, measured: Measured) -> str:
    return entry.name if measured.frame is None else f"{entry.name}/{measured.frame:06}"
