"""What `predict` has finished in a folder, so that it goes on where it stopped."""

import json
import threading
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from t2s_jax.files import writing
from t2s_jax.inference.summary import Measured

_JOURNAL = ".t2s-predicted"


class Finished(NamedTuple):
    """One input's results. Paths are relative to the folder, which may move."""

    stem: str
    name: str
    """The input's, as tables show it."""
    recipe: str
    """A digest of the model and the options."""
    content: str
    """A digest of the input."""
    files: list[str]
    frames: list[Measured]


class Journal:
    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._by_stem: dict[str, Finished] = {}
        with suppress(FileNotFoundError):
            for line in (folder / _JOURNAL).read_bytes().splitlines():
                with suppress(ValueError, TypeError):  # a line that a kill cut short
                    entry = Finished(*json.loads(line))
                    self._by_stem[entry.stem] = entry._replace(
                        frames=[Measured(*each) for each in entry.frames]
                    )

    def finished(self, recipe: str) -> dict[str, Finished]:
        """By stem: those of this recipe whose files are all still there."""
        return {
            stem: entry
            for stem, entry in self._by_stem.items()
            if entry.recipe == recipe and all((self._folder / name).exists() for name in entry.files)
        }

    def forget(self, stem: str) -> None:
        """Before its files are replaced, so that a kill leaves none that passes for the earlier recipe's."""
        if stem in self._by_stem:
            self.add(Finished(stem, "", "", "", [], []))

    def add(self, entry: Finished) -> None:
        with self._lock, writing(path := self._folder / _JOURNAL), path.open("a", encoding="ascii") as file:
            file.write("\n" + json.dumps(entry))
            self._by_stem[entry.stem] = entry
