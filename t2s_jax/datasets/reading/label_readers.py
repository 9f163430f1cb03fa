"""One interface for a data set's labels, be they masks or a labelling tool's outlines."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.finding.class_names import background_in, indices_by_name
from t2s_jax.datasets.finding.listing import Listing
from t2s_jax.datasets.label_spaces import label_table
from t2s_jax.datasets.reading.mask_tables import mask_table
from t2s_jax.errors import UserError, suggestion
from t2s_jax.formats.class_files import read_classes
from t2s_jax.formats.coco import read_coco
from t2s_jax.formats.labelme import read_labelme
from t2s_jax.formats.masks import Label, read_label
from t2s_jax.formats.shapes import Region, require_polygons
from t2s_jax.formats.sizes import Size
from t2s_jax.formats.yolo import read_yolo, yolo_regions
from t2s_jax.threads import parallel_map


class LabelReader(ABC):
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    identity: object
    """All that decides how a file is read."""

    @abstractmethod
    def read(self, index: int, size: Size) -> Label:
        """`size` is the image's, for outlines that do not know it."""


class Masks(LabelReader):
    def __init__(
        self,
        listing: Listing,
        frames: Sequence[int],
        classes: Sequence[str],
        label_map: Sequence[Any],
        published: bool,
    ) -> None:
        self._masks = list(zip(listing.labels, frames, strict=True))
        if published:
            self.table = label_table(
                listing.encoding, classes, [p for p in label_map if not isinstance(p[0], str)]
            )
        else:
            self.table, self.notes, self.warnings = mask_table(
                self._masks, classes, label_map, listing.class_file
            )
        self.identity = self.table

    def read(self, index: int, size: Size) -> Label:
        path, frame = self._masks[index]
        return read_label(path, self.table, frame)


class Outlines(LabelReader):
    """Later regions lie on top of earlier ones, and what none covers is the background."""

    def __init__(self, listing: Listing, classes: Sequence[str] = (), label_map: Sequence[Any] = ()) -> None:
        self._listing, self._classes, self._label_map = listing, classes, label_map
        if self._has_coco_polygons():
            require_polygons()
        self._background = background_in(classes)
        if classes and self._background is None:
            drawn = indices_by_name(self.names(), classes, label_map).values()
            self._background = IGNORE if 0 in drawn else 0
            fate = "ignored" if 0 in drawn else f"taken as {classes[0]}"
            self.warnings = [f"No class is called background, so what no outline covers is {fate}."]
        self.identity = (classes, label_map, self._background, self._numbered)

    def names(self) -> list[str]:
        """Of the classes that are drawn, in the tool's order where it has one."""
        listing = self._listing
        if listing.form == "coco":
            return [name for path in dict.fromkeys(listing.labels) for name in read_coco(path).names.values()]
        if listing.form == "yolo" and self._numbered:
            return list(self._numbered.values())
        return sorted({name for names in parallel_map(self._names_in, listing.labels) for name in names})

    def read(self, index: int, size: Size) -> Label:
        size, regions = self._regions(index, size)
        label = np.full(size, self._background, np.uint8)
        for name, region in regions:
            if (class_index := indices_by_name([name], self._classes, self._label_map).get(name)) is None:
                raise UserError(
                    f"{self._listing.labels[index]} has the class {name!r}, which is not among `classes`."
                    f"{suggestion(name, self._classes)} Add it, or give it a class index or 255 in "
                    f"label_map: (({name!r}, 255),)."
                )
            label[region] = class_index
        return Label(label, ())

    def _has_coco_polygons(self) -> bool:
        """Those that are drawn by COCO's rule, as YOLO's are too."""
        if self._listing.form != "coco":
            return self._listing.form == "yolo"
        images = (each for path in set(self._listing.labels) for each in read_coco(path).images.values())
        return any(not isinstance(outline, dict) for _, annotations in images for *_, outline in annotations)

    def _regions(self, index: int, size: Size) -> tuple[Size, Iterator[Region]]:
        path = self._listing.labels[index]
        if self._listing.form == "yolo":
            return size, ((self._name(i), region) for i, region in (yolo_regions(path, size) if path else ()))
        if self._listing.form == "labelme":
            file = read_labelme(path)
            size = file.size if all(file.size) else size
            return size, file.regions(size)
        coco, entry = read_coco(path), self._listing.entries[index]
        size = coco.images[entry][0] if all(coco.images[entry][0]) else size
        return size, coco.regions(entry, size)

    def _names_in(self, path: str) -> list[str]:
        try:
            if self._listing.form == "labelme":
                return [name for name, _ in read_labelme(path).shapes]
            return [f"class {number}" for number, _ in (read_yolo(path) if path else ())]
        except UserError:
            return []  # the census reports it

    @cached_property
    def _numbered(self) -> dict[int, str]:
        """YOLO's names."""
        if self._listing.form != "yolo" or not self._listing.class_file:
            return {}
        return {each.value: each.name for each in read_classes(Path(self._listing.class_file))}

    def _name(self, number: int) -> str:
        """Without a class file, YOLO's numbers count the classes that are not the background."""
        name = self._numbered.get(number, f"class {number}")
        objects = [each for i, each in enumerate(self._classes) if i != self._background]
        known = self._numbered or indices_by_name([name], self._classes, self._label_map)
        return name if known or number >= len(objects) else objects[number]
