"""What the input pipeline hands to the step."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Batch(NamedTuple):
    """Images are uint8 [B, H, W, 3]; labels and masks [B, H, W]. What a run does not use is None."""

    source: Any
    source_label: Any
    source_inside: Any
    """False where the crop is larger than the image."""
    target: Any = None
    target_inside: Any = None
    target_trusted: Any = None
    """Inside the image and outside its margins."""
    canvas: Any = None
    """A larger piece of the source image, for FDA."""
    corner: Any = None
    """int32 [B, 2]: the crop's (y, x) in the canvas."""
    style: Any = None
    """A whole target image or style picture, at the canvas's size."""
    translated: Any = None
    """The source crop, cut from an image that was translated beforehand."""
    of_target_kind: Any = None
    """bool [B]: the labelled crops that come from `labelled`, and so need no translation."""


class Field(NamedTuple):
    shape: tuple[int, ...]
    dtype: type[np.generic]


@dataclass(frozen=True)
class Contents:
    """Which fields a run's batches have, and their sizes."""

    crop_size: int
    canvas_size: tuple[int, int]
    target: bool = False
    canvas: bool = False
    style: bool = False
    translated: bool = False
    of_target_kind: bool = False

    def fields(self) -> dict[str, Field]:
        """Of one example."""
        crop = (self.crop_size, self.crop_size)
        image = Field((*crop, 3), np.uint8)
        mask = Field(crop, np.bool_)
        large = Field((*self.canvas_size, 3), np.uint8)
        fields = {"source": image, "source_label": Field(crop, np.uint8), "source_inside": mask}
        if self.target:
            fields |= {"target": image, "target_inside": mask, "target_trusted": mask}
        if self.canvas:
            fields |= {"canvas": large, "corner": Field((2,), np.int32)}
        if self.style:
            fields["style"] = large
        if self.translated:
            fields["translated"] = image
        if self.of_target_kind:
            fields["of_target_kind"] = Field((), np.bool_)
        return fields
