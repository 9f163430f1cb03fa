"""The record of every input that has been segmented into a folder, by any model and with any options."""

import os
import threading
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from t2s_jax.inference.predict.inputs import place_of
from t2s_jax.inference.predict.measuring import Measured
from t2s_jax.inference.predict.naming import Stems
from t2s_jax.runtime.lines import append_line, read_lines

JOURNAL = ".t2s-predicted"


class Entry(NamedTuple):
    """One input and its results. Their paths are relative to the folder, which may move."""

    stem: str
    name: str
    """The input's, below the folder that was given."""
    content: str
    """A digest of the input and its name."""
    given: str = ""
    """Its path, as it was typed."""
    place: str = ""
    """Its absolute path."""
    relative_place: str = ""
    """Its path from the output folder."""
    checkpoint: str = ""
    model: str = ""
    """A digest of the weights."""
    classes: Sequence[str] = ()
    recipe: str = ""
    """A digest of the model and of the options that change a mask."""
    kinds: Sequence[str] = ()
    """The endings of the results that have been asked for and are complete."""
    files: Sequence[str] = ()
    frames: Sequence[Measured] = ()


class Journal:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self.entries: dict[str, Entry] = {}
        """By stem."""
        for line in read_lines(folder / JOURNAL):
            with suppress(TypeError, KeyError):  # a line that is not ours
                entry = _as_entry(line)
                self.entries[entry.stem] = entry

    def add(self, entry: Entry) -> None:
        """It takes the place of the earlier one with its stem."""
        with self._lock:
            append_line(self._folder / JOURNAL, entry._asdict())
            self.entries[entry.stem] = entry

    def entries_for(self, names: Mapping[Path, str], contents: Mapping[Path, str]) -> dict[Path, Entry]:
        """An entry without results for each input. One that has been here before keeps its stem."""
        output = self._folder.resolve()
        entries = {}
        for path, name in names.items():
            place = place_of(path)
            entries[path] = Entry(
                "", name, contents[path], str(path), str(place), os.path.relpath(place, output)
            )
        by_place = {each.place: each.stem for each in self.entries.values()}
        stem_of = {path: by_place[each.place] for path, each in entries.items() if each.place in by_place}

        unclaimed = defaultdict(list)
        for stem in sorted(self.entries.keys() - stem_of.values()):
            unclaimed[self.entries[stem].content].append(self.entries[stem])
        stems = Stems(self.entries)
        for path, entry in entries.items():
            if path in stem_of:
                continue
            twins = unclaimed[entry.content]
            moved = next((each for each in twins if _has_moved_to(each, entry)), None)
            if moved is not None:
                twins.remove(moved)
            stem_of[path] = moved.stem if moved else stems.new(entry.name)
        return {path: entry._replace(stem=stem_of[path]) for path, entry in entries.items()}


def _has_moved_to(earlier: Entry, twin: Entry) -> bool:
    """Whether the input is gone from its place, or has been copied together with the output folder."""
    return earlier.relative_place == twin.relative_place or not os.path.lexists(earlier.place)


def _as_entry(line: dict[str, Any]) -> Entry:
    return Entry(**line)._replace(frames=[Measured(*each) for each in line["frames"]])
