"""The 19 street classes, and the tables from what a label file stores to a class index."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from t2s_jax.constants import IGNORE
from t2s_jax.errors import UserError, abridge
from t2s_jax.formats.masks.label_table import Colour, LabelTable

LabelMap = Sequence[tuple[int | Colour, int]]

CLASSES = (
    "road", "sidewalk", "building", "wall", "fence", "pole", "traffic light", "traffic sign",
    "vegetation", "terrain", "sky", "person", "rider", "car", "truck", "bus", "train",
    "motorcycle", "bicycle",
)  # fmt: skip
THINGS = (6, 7, 11, 12, 13, 14, 15, 16, 17, 18)
NOT_IN_16 = ("terrain", "truck", "train")
NOT_IN_13 = (*NOT_IN_16, "wall", "fence", "pole")

_CITYSCAPES_IDS = (7, 8, 11, 12, 13, 17, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 31, 32, 33)
_SYNTHIA_IDS = (3, 4, 2, 21, 5, 7, 15, 9, 6, 16, 1, 10, 17, 8, 18, 19, 20, 12, 11)
_COLOUR_OF_ID: tuple[Colour, ...] = (
    (0, 0, 0), (0, 0, 0), (0, 0, 0), (0, 0, 0), (20, 20, 20), (111, 74, 0), (81, 0, 81),
    (128, 64, 128), (244, 35, 232), (250, 170, 160), (230, 150, 140), (70, 70, 70),
    (102, 102, 156), (190, 153, 153), (180, 165, 180), (150, 100, 100), (150, 120, 90),
    (153, 153, 153), (153, 153, 153), (250, 170, 30), (220, 220, 0), (107, 142, 35),
    (152, 251, 152), (70, 130, 180), (220, 20, 60), (255, 0, 0), (0, 0, 142), (0, 0, 70),
    (0, 60, 100), (0, 0, 90), (0, 0, 110), (0, 80, 100), (0, 0, 230), (119, 11, 32), (0, 0, 142),
)  # fmt: skip
STREET_COLOURS = {name: _COLOUR_OF_ID[i] for name, i in zip(CLASSES, _CITYSCAPES_IDS, strict=True)}


class Encoding(NamedTuple):
    """How a published data set stores the 19 classes."""

    ids: tuple[int, ...]
    """Of the classes, in order."""
    all_ids: tuple[int, ...]
    palette: Mapping[int, Colour]
    first_channel: bool = False


CITYSCAPES_IDS = Encoding(_CITYSCAPES_IDS, tuple(range(35)), dict(enumerate(_COLOUR_OF_ID)))
SYNTHIA_IDS = Encoding(_SYNTHIA_IDS, tuple(range(23)), {}, first_channel=True)
TRAIN_IDS = Encoding(
    tuple(range(19)), (*range(19), IGNORE), dict(enumerate(STREET_COLOURS.values())) | {IGNORE: (0, 0, 0)}
)


def label_table(encoding: Encoding | None, classes: Sequence[str], label_map: LabelMap = ()) -> LabelTable:
    """`label_map` laid over a published encoding or, without one, over "id = class index"."""
    own_ids = {key: index for key, index in label_map if isinstance(key, int)}
    own_colours = {key: index for key, index in label_map if not isinstance(key, int)}
    listed = frozenset(key for key, _ in label_map)
    renumbered = any(index not in (key, IGNORE) for key, index in own_ids.items())
    recoloured = any(i != IGNORE and TRAIN_IDS.palette.get(i) != colour for colour, i in own_colours.items())
    if encoding is None and tuple(classes) == CLASSES and not renumbered and not recoloured:
        encoding = TRAIN_IDS
    if encoding is None:
        plain = {} if own_colours else {i: i for i in (*range(len(classes)), IGNORE)}
        assumed = frozenset(plain.keys() - own_ids.keys() - {IGNORE} if renumbered else ())
        return LabelTable(len(classes), plain | own_ids, own_colours, listed=listed, assumed=assumed)

    if not label_map and (strangers := [name for name in classes if name not in CLASSES]):
        raise UserError(
            f"This data set has no class called {abridge(strangers)}. Set its label_map to say "
            "which stored ids belong to which of your classes."
        )
    by_name = {i: classes.index(n) for i, n in zip(encoding.ids, CLASSES, strict=True) if n in classes}
    ids = dict.fromkeys(encoding.all_ids, IGNORE) | by_name | own_ids
    colours = dict.fromkeys(_COLOUR_OF_ID if encoding.palette else (), IGNORE)
    # Where two ids share a colour, the trained one comes last and wins.
    for i in sorted(encoding.palette, key=lambda i: (ids[i] != IGNORE, i in encoding.ids)):
        colours[encoding.palette[i]] = ids[i]
    return LabelTable(
        len(classes), ids, colours | own_colours, encoding.palette, encoding.first_channel, listed
    )


def submission_ids(classes: Sequence[str]) -> np.ndarray:
    """The id that Cityscapes' test server expects for each class."""
    if strangers := [name for name in classes if name not in CLASSES]:
        raise UserError(f"Cityscapes has no id for {abridge(strangers)}. Leave out --submission.")
    return np.array([_CITYSCAPES_IDS[CLASSES.index(name)] for name in classes], np.uint8)
