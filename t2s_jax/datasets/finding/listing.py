"""The files that were found for a data set, and what published and own folders share in naming them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from t2s_jax.datasets.guesses import Guess
from t2s_jax.datasets.label_spaces import Encoding
from t2s_jax.errors import EXAMPLES, abridge

_USE_A_LIST = "or name the images to use in a `list` file."


class Listing(NamedTuple):
    names: list[str]
    """Sorted, and the same wherever the data set is stored."""
    images: list[str]
    labels: list[str]
    """Empty where labels were not asked for."""
    encoding: Encoding | None
    problems: list[str]
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    """How the layout was understood."""
    form: str = "masks"
    """Of the labels: one of `annotations.FORMS`."""
    entries: Sequence[str] = ()
    """Each image's name in an annotation file of many."""
    class_file: str = ""
    class_files: Sequence[str] = ()
    """Each label's, where they have different ones."""
    guesses: Sequence[Guess] = ()

    def at(self, rows: Sequence[int], names: list[str]) -> "Listing":
        """With these files, each perhaps several times, under new names."""
        images, labels, entries, class_files = (
            [column[row] for row in rows if column]
            for column in (self.images, self.labels, self.entries, self.class_files)
        )
        return self._replace(
            names=names, images=images, labels=labels, entries=entries, class_files=class_files
        )


class NamedFile(NamedTuple):
    top: str
    """The folders above those that belong to its name."""
    name: str
    path: str


def by_name(files: Iterable[NamedFile], images: Iterable[NamedFile], problems: list[str]) -> dict[str, str]:
    """The files' paths. Top folders join a name only where several of the `images` have it."""
    uses = Counter(image.name for image in images)
    path_of = dict[str, str]()
    clashes = []
    for top, name, path in files:
        name = f"{top}/{name}" if top and uses[name] > 1 else name
        if path_of.setdefault(name, path) != path:
            clashes.append(" and ".join(sorted((path_of[name], path))))
    if clashes:
        problems.append(clashing_stems(clashes))
    return path_of


def clashing_stems(clashes: Iterable[str]) -> str:
    return f"Two files have one stem: {abridge(sorted(clashes), EXAMPLES)}. Keep one of each."


def labels_without_images(paths: Sequence[str]) -> str:
    return (
        f"{len(paths)} labels have no image: {abridge(sorted(paths), EXAMPLES)}. Add the images, "
        f"remove the labels, {_USE_A_LIST}"
    )


def images_without_labels(paths: Sequence[str], place: str) -> str:
    return (
        f"{len(paths)} images have no label in {place}: {abridge(paths, EXAMPLES)}. Add the labels, "
        f"remove the images, {_USE_A_LIST}"
    )
