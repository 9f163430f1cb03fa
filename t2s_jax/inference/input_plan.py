"""How an image is brought to the network: its levels, its size, the padding, the windows and the mirror."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from t2s_jax.arithmetic import ceil_div
from t2s_jax.formats.images.intensity import Scale
from t2s_jax.formats.images.windows import overlapping
from t2s_jax.formats.sizes import Size, fitted_size, resize_image

SIZE_STEPS = 4
"""Each side is padded to a multiple of this fraction of the plan's size, so that few shapes compile."""
SMALLEST_SIDE = 32
_LEEWAY = 1.25


class InputPlan(NamedTuple):
    scale: Scale | str
    """The values that are black and white in images of more than 8 bits. It is a word if there were none."""
    bands: tuple[int, ...]
    size: Size
    """The network sees no more than this at once, unless it slides."""
    window: Size | None
    """The window of a model that slides over the image, in steps of half of it."""
    mirror: bool
    """Whether the scores are averaged with the mirror image's."""
    by_probability: bool
    """Whether the scores that are averaged are probabilities, and not logits."""

    @staticmethod
    def of(config: ConfigDict) -> "InputPlan":
        roles = [config[role] for role in ("val", "target", "labelled", "source")]
        scales = [each.scale for each in roles if each.name != "none" or not isinstance(each.scale, str)]
        slides = config.model.hrda or config.inference.slide
        return InputPlan(
            scale=next((each for each in scales if not isinstance(each, str)), scales[0]),
            bands=next((each.bands for each in roles if each.bands), ()),
            size=config.val.size,
            window=(config.crop_size,) * 2 if slides else None,
            mirror=config.inference.mirror and not config.correction.points,  # a correction mirrors inside
            by_probability=config.inference.average == "probabilities",
        )

    @property
    def input_size(self) -> Size:
        """The size of the network's largest input."""
        return self.window or self.size

    def fitted(self, image: np.ndarray) -> np.ndarray:
        return resize_image(image, fitted_size(image.shape, self.size))

    def tiling(self, zoom: float) -> tuple[Size, Size]:
        """The size and the stride of the tiles in which an image is segmented, in its own pixels."""
        tile = tuple(max(round(side / zoom), 2) for side in self.input_size)
        return tile, tuple(side // 2 for side in tile) if self.window else overlapping(tile)

    def takes_whole(self, size: Size, zoom: float) -> bool:
        """An image that is only a little too large is not worth four tiles."""
        return all(side * zoom <= _LEEWAY * most for side, most in zip(size, self.size, strict=False))

    def padded_size(self, size: Size) -> Size:
        smallest = SMALLEST_SIDE * (2 if self.window else 1)
        steps = [ceil_div(side * SIZE_STEPS, most) for side, most in zip(size, self.size, strict=False)]
        sides = [ceil_div(step * most, SIZE_STEPS) for step, most in zip(steps, self.size, strict=True)]
        return tuple(max(side, smallest) for side in sides)

    def padded_sizes(self) -> list[Size]:
        """All that `padded_size` gives for a fitted image, the smallest first."""
        heights, widths = ([step * x // SIZE_STEPS for step in range(1, SIZE_STEPS + 1)] for x in self.size)
        fitted = [*itertools.product(heights, self.size[1:]), *itertools.product(self.size[:1], widths)]
        return sorted(set(map(self.padded_size, fitted)), key=math.prod)
