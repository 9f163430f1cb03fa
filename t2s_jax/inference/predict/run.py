"""Segments files into a folder: reading, computing and writing at once, and only what is not done yet."""

import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import jax

from t2s_jax.datasets.reading.digests import file_digests, joined
from t2s_jax.errors import EXAMPLES, UserError, WriteError, abridge
from t2s_jax.formats.images.file_names import further_channels
from t2s_jax.formats.images.georeference import side_files
from t2s_jax.inference.batching import Abandoned, Batcher
from t2s_jax.inference.predict.inputs import Inputs
from t2s_jax.inference.predict.journal import Entry, Journal
from t2s_jax.inference.predict.naming import is_of_a_frame, possible_results, usual_stem
from t2s_jax.inference.predict.series_masks import write_series
from t2s_jax.inference.predict.tables import write_tables
from t2s_jax.inference.predict.writing import MaskWriter, Written, is_damaged
from t2s_jax.runtime.progress import Progress, say
from t2s_jax.runtime.scratch import remove_leftovers
from t2s_jax.runtime.threads import parallel_map

_BATCH_ON_AN_ACCELERATOR = 8


@dataclass
class Outcome:
    faults: list[tuple[str, str]]
    """The files that could not be used, each with the reason."""
    skipped: int = 0
    edited: list[Path] = field(default_factory=list)
    """Earlier results of these inputs that the user has changed, and that were left as they are."""


class Prediction:
    """One call's work in an output folder, which no other process may write in meanwhile."""

    def __init__(self, writer: MaskWriter, made_by: Entry, inputs: Inputs, output: Path) -> None:
        """`made_by` has the fields that tell of the model and the options."""
        self._writer = writer
        self._ledger = writer.ledger
        self._output = output
        self._journal = Journal(output)
        self._outcome = Outcome(list(inputs.faults))
        self._originals = {str(path.resolve()).casefold() for path in inputs.names}
        of_the_model = {key: getattr(made_by, key) for key in ("checkpoint", "model", "classes", "recipe")}
        entries = self._journal.entries_for(inputs.names, _contents_of(inputs, output))
        self._entries = {path: entry._replace(**of_the_model) for path, entry in entries.items()}
        for path, entry in self._entries.items():
            results = writer.planned_results(path, output / entry.stem)
            if any(map(self._is_an_input, results)):
                raise UserError(f"The result for {path} would overwrite an input. Choose another --output.")

    def run(self, again: bool) -> Outcome:
        """`again` also segments the inputs that are done."""
        for entry in self._journal.entries.values():
            if not entry.kinds:  # it may have been killed
                remove_leftovers((self._output / entry.stem).parent)
                remove_leftovers(self._output / entry.stem)
        paths = [path for path in self._entries if again or not self._skips(path)]
        self._outcome.skipped = len(self._entries) - len(paths)
        self._say_new_names(paths)
        try:
            self._segment(paths)
        finally:
            self._outcome.faults += write_tables(
                self._output, [*self._journal.entries.values()], self._ledger
            )
        places = {each.place for each in self._entries.values()}
        write_series(self._output, [*self._journal.entries.values()], places, self._ledger)
        self._say_zooms()
        return self._outcome

    def _say_zooms(self) -> None:
        done = (self._journal.entries.get(entry.stem) for entry in self._entries.values())
        zooms = Counter(f"{x.frames[0].zoom:.3g}" for x in done if x and x.frames and x.frames[0].zoom)
        if zooms:
            say(f"Zoom: {abridge(f'{zoom} for {count} files' for zoom, count in zooms.most_common())}")

    def _is_an_input(self, path: Path) -> bool:
        return str(path.resolve()).casefold() in self._originals

    def _still_valid(self, entry: Entry) -> Entry | None:
        """The earlier entry, if its results are of this very input, model and options."""
        earlier = self._journal.entries.get(entry.stem)
        holds = earlier is not None and (earlier.content, earlier.recipe) == (entry.content, entry.recipe)
        return earlier if holds else None

    def _skips(self, path: Path) -> bool:
        entry = self._entries[path]
        earlier = self._still_valid(entry)
        if earlier is None or not set(self._writer.kinds) <= set(earlier.kinds):
            return False
        changed = [
            self._output / name for name in earlier.files if not self._ledger.wrote(self._output / name)
        ]
        if any(is_damaged(file) for file in changed if self._writer.makes(file)):
            return False
        self._outcome.edited += filter(self._ledger.protects, changed)
        if earlier.place != entry.place:
            self._journal.add(entry._replace(kinds=earlier.kinds, files=earlier.files, frames=earlier.frames))
        return True

    def _say_new_names(self, paths: list[Path]) -> None:
        new = [self._entries[path] for path in paths if self._entries[path].stem not in self._journal.entries]
        if renamed := [f"{each.stem} for {each.given}" for each in new if each.stem != usual_stem(each.name)]:
            examples = abridge(renamed, EXAMPLES)
            say(f"{len(renamed)} names are taken or too long, so those results have others: {examples}")

    def _segment(self, paths: list[Path]) -> None:
        segmenter = self._writer.segmenter
        is_worth_batches = (
            segmenter.devices[0].platform != "cpu" and len(paths) >= 2 * _BATCH_ON_AN_ACCELERATOR
        )
        batch = _BATCH_ON_AN_ACCELERATOR if is_worth_batches else 1
        at_once = 2 * len(segmenter.devices)
        abandoned = threading.Event()
        segmenter.batcher = Batcher(batch, at_once, abandoned)
        start = time.perf_counter()
        counts = parallel_map(self._segment_file, paths, workers=batch * (at_once + 1), abandoned=abandoned)
        try:
            images = sum(Progress("segmenting", len(paths)).track(counts))
        finally:
            counts.close()
        if images:
            rate = images / (time.perf_counter() - start)
            say(f"{images} images, at {rate:.2f} images a second, compiling included")

    def _segment_file(self, path: Path) -> int:
        """Returns the number of its images that were segmented."""
        entry = self._entries[path]
        earlier = self._still_valid(entry) or entry
        written = Written(lambda: self._make_room(entry))
        kinds = list(earlier.kinds)
        try:
            self._writer.write(path, self._output / entry.stem, written)
            if set(self._ledger.kept).isdisjoint(written.files):  # or a file of the user's was in the way
                kinds = sorted({*kinds, *self._writer.kinds})
        except (WriteError, Abandoned, MemoryError, jax.errors.JaxRuntimeError):
            raise
        except UserError as error:
            self._outcome.faults.append((str(path), str(error)))
        except (
            Exception
        ) as error:  # decoders fail in many ways on damaged files, and one must not end the rest
            self._outcome.faults.append(
                (str(path), f"Cannot segment {path}: {error!r}. Replace or remove it.")
            )
        finally:
            if written.frames:
                files = [each.relative_to(self._output).as_posix() for each in written.files]
                frames = max(written.frames, earlier.frames, key=len)
                self._journal.add(
                    entry._replace(kinds=kinds, files=sorted({*earlier.files, *files}), frames=frames)
                )
        return len(written.frames)

    def _make_room(self, entry: Entry) -> None:
        """Once the input has proved readable, removes what another model or input left in its name."""
        if self._still_valid(entry):
            return
        earlier = self._journal.entries.get(entry.stem)
        self._journal.add(entry)  # first, so that a kill leaves no file that passes for the earlier recipe's
        stem = self._output / entry.stem
        results = [self._output / name for name in earlier.files] if earlier else []
        results = results or possible_results(stem)
        if earlier and stem.is_dir():
            results += filter(is_of_a_frame, self._ledger.listed_in(stem))
        for result in filter(self._ledger.lists, dict.fromkeys(results)):
            if self._ledger.wrote(result) and not self._is_an_input(result):
                result.unlink()
            elif self._ledger.protects(result) and not self._writer.makes(result):
                self._outcome.edited.append(result)


def _contents_of(inputs: Inputs, output: Path) -> dict[Path, str]:
    parts = {
        path: [str(each) for each in (path, *further_channels(path), *side_files(path).values())]
        for path in inputs.names
    }
    digests = file_digests((each for some in parts.values() for each in some), str(output.resolve()))
    return {
        path: joined(name, *(digests[each] for each in parts[path])) for path, name in inputs.names.items()
    }
