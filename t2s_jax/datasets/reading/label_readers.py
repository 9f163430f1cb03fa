"""One interface for a data set's labels, be they masks or a labelling tool's outlines."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.finding.class_names import background_in, indices_by_name
from t2s_jax.datasets.finding.listing import Listing
from t2s_jax.datasets.guesses import Guess
from t2s_jax.datasets.label_spaces import label_table
from t2s_jax.datasets.reading.mask_tables import reading_of
from t2s_jax.datasets.reading.painting import painted
from t2s_jax.errors import UserError, grouped, suggestion
from t2s_jax.formats.annotations.coco import read_coco
from t2s_jax.formats.annotations.forms import FORMS, drawing_of
from t2s_jax.formats.annotations.geojson import drawing_in, placed_features
from t2s_jax.formats.annotations.shapes import Drawing, Shape, require_polygons
from t2s_jax.formats.annotations.yolo import require_no_poses
from t2s_jax.formats.class_files import read_classes
from t2s_jax.formats.images import tiff
from t2s_jax.formats.images.decoding import is_read_in_windows, require_small
from t2s_jax.formats.images.windows import LastDecoded, Window
from t2s_jax.formats.masks.reading import Label, read_label
from t2s_jax.formats.sizes import Size
from t2s_jax.formats.text import well_formed
from t2s_jax.runtime.threads import parallel_map


class LabelReader(ABC):
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    guesses: Sequence[Guess] = ()
    identity: object
    """All that decides how a file is read."""

    @abstractmethod
    def read(self, index: int, size: Size) -> Label:
        """`size` is the image's, for outlines that do not know it."""

    def read_window(self, index: int, size: Size, window: Window) -> Label | None:
        """None if the label can only be read whole."""
        return None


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
            self._tables = [self.table] * len(frames)
            self.identity = self.table
            return
        class_files = [each or listing.class_file for each in listing.class_files]
        groups = defaultdict(list)
        for index, class_file in enumerate(class_files or [listing.class_file] * len(frames)):
            groups[class_file].append(self._masks[index])
        readings = {
            file: reading_of(list(dict.fromkeys(masks)), classes, label_map, file)
            for file, masks in (groups or {"": []}).items()
        }
        self.table, self.notes, self.warnings, self.guesses = next(iter(readings.values()))
        self._tables = [readings[file].table for file in class_files] or [self.table] * len(frames)
        self.identity = self.table
        if class_files:
            self.notes = [f"each mask is read by its own {Path(class_files[0]).name}"]
            self.guesses = ()
            self.warnings = grouped((file, text) for file, each in readings.items() for text in each.warnings)
            self.identity = [each.table for each in readings.values()]

    def read(self, index: int, size: Size) -> Label:
        path, frame = self._masks[index]
        return read_label(path, self._tables[index], frame)

    def read_window(self, index: int, size: Size, window: Window) -> Label | None:
        path, frame = self._masks[index]
        header = tiff.header_of(path)
        if header is None or header.size != size or not is_read_in_windows(header):
            return None
        return read_label(path, self._tables[index], frame, window)


class Outlines(LabelReader):
    """Later regions lie on top of earlier ones, and what none covers is the background."""

    def __init__(self, listing: Listing, classes: Sequence[str] = (), label_map: Sequence[Any] = ()) -> None:
        self._listing = listing
        self._classes = classes
        self._label_map = label_map
        self._placed = LastDecoded()
        self._require_outlines()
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
        found = parallel_map(self._names_in, self._one_of_each())
        return sorted({name for names in found for name in names})

    def read(self, index: int, size: Size) -> Label:
        require_small(self._listing.images[index], size)
        return self._painted(index, self._drawing(index), size)

    def read_window(self, index: int, size: Size, window: Window) -> Label | None:
        if self._listing.form != "geojson":
            return None
        path = self._listing.labels[index]
        placed = self._placed.get(path, partial(placed_features, path, self._listing.images[index], size))
        return self._painted(index, drawing_in(window, placed), window.size)

    def _painted(self, index: int, drawing: Drawing, size: Size) -> Label:
        path = self._listing.labels[index]
        stretched = drawing.stretches and drawing.size != size
        canvas = drawing.size if all(drawing.size) and not stretched else size
        classes = [self._index_of(each.name, path) if each.draw else IGNORE for each in drawing.shapes]
        assert self._background is not None
        with well_formed(path, FORMS[self._listing.form]):
            label, notes = painted(drawing.shapes, classes, self._background, canvas)
        return Label(label, notes, turned=stretched)

    def _index_of(self, name: str, path: str) -> int:
        name = self._name(int(name)) if self._listing.form == "yolo" else name
        if (index := indices_by_name([name], self._classes, self._label_map).get(name)) is None:
            raise UserError(
                f"{path} has the class {name!r}, which is not among `classes`."
                f"{suggestion(name, self._classes)} Add it, or give it a class index or 255 in "
                f"label_map: (({name!r}, 255),)."
            )
        return index

    def _drawing(self, index: int) -> Drawing:
        listing = self._listing
        return drawing_of(
            listing.form,
            listing.labels[index],
            listing.entries[index] if listing.entries else "",
            listing.images[index],
        )

    def _one_of_each(self) -> list[int]:
        """An index for each image, which may have many tiles."""
        return list({image: index for index, image in enumerate(self._listing.images)}.values())

    def _shapes_in(self, index: int) -> list[Shape]:
        try:
            return [shape for shape in self._drawing(index).shapes if shape.draw is not None]
        except UserError:
            return []  # the census reports it

    def _names_in(self, index: int) -> list[str]:
        prefix = "class " if self._listing.form == "yolo" else ""
        return [prefix + shape.name for shape in self._shapes_in(index)]

    def _require_outlines(self) -> None:
        """Labels for detection or for poses are refused whole."""
        listing = self._listing
        if listing.form == "yolo":
            require_no_poses(list(filter(None, listing.labels)), listing.class_file)
            return
        shapes = (shape for index in self._one_of_each() for shape in self._shapes_in(index))
        if (first := next(shapes, None)) and first.is_box and all(shape.is_box for shape in shapes):
            raise UserError(f"{listing.labels[0]} holds boxes, and no outlines. Export polygons or masks.")
        if self._has_polygons():
            require_polygons()

    def _has_polygons(self) -> bool:
        """Those that are drawn by COCO's rule."""
        if self._listing.form != "coco":
            return self._listing.form in ("cvat", "geojson", "label studio")
        images = (each for path in set(self._listing.labels) for each in read_coco(path).images.values())
        return any(not isinstance(each.outline, dict) for _, annotations in images for each in annotations)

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
