"""Segments images of any size with a few compiled shapes."""

import itertools
import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any, NamedTuple, overload

import jax
import numpy as np
from jax import Array
from ml_collections import ConfigDict

from t2s_jax.arithmetic import ceil_div
from t2s_jax.constants import MEAN
from t2s_jax.datasets.palettes import palette_of
from t2s_jax.errors import UserError
from t2s_jax.formats.images.intensity import Scale
from t2s_jax.formats.sizes import Size, fitted_size, resize_image
from t2s_jax.inference.batching import Batcher
from t2s_jax.inference.cleaning import CleanUp
from t2s_jax.inference.counting import WindowScores, confusion_matrix, predict_and_count, summed_windows
from t2s_jax.inference.inputs import Picture, as_model_input, without_gaps
from t2s_jax.inference.tiles import Strips, classes_of, joined, resized_strips, slide, starts
from t2s_jax.models.layers import INFER
from t2s_jax.models.network import Network, Variables, build_model
from t2s_jax.ops import hardware
from t2s_jax.ops.hardware import products_for
from t2s_jax.ops.resize import resize_bilinear

SIZE_STEPS = 4
"""Each side is padded to a multiple of this fraction of `val.size`, so that few shapes compile."""
SMALLEST_SIDE = 32


class Options(NamedTuple):
    native: bool = False
    """Tile the image at its full size, rather than resize it to fit `val.size`."""
    flip: bool = False
    """Average with the mirrored image's logits."""
    scales: Sequence[float] = (1.0,)
    """Average the logits over these scales."""


def full_size_logits(model: Network, variables: Variables, images: Array) -> Array:
    """float32 [N, H, W, C] for RGB images [N, H, W, 3] in 0-255."""
    with products_for(model.dtype):
        output: Any = model.apply(variables, images, INFER)
        return resize_bilinear(output.logits, images.shape[1:3])


def _probabilities(model: Network, variables: Variables, images: Array) -> Array:
    return jax.nn.softmax(full_size_logits(model, variables, images))


def window_of(config: ConfigDict) -> Size | None:
    """Of a model that slides over an image."""
    return (config.crop_size,) * 2 if config.model.hrda or config.inference.slide else None


def mirrors(config: ConfigDict) -> bool:
    """Whether the network's scores are averaged with the mirror image's. A corrected one does that inside."""
    return config.inference.mirror and not config.correction.points


def padded_size(size: Size, limit: Size, smallest: int = SMALLEST_SIDE) -> Size:
    """At which the network sees an image that fits `limit`."""
    steps = [ceil_div(side * SIZE_STEPS, most) for side, most in zip(size, limit, strict=False)]
    return tuple(
        max(ceil_div(step * most, SIZE_STEPS), smallest) for step, most in zip(steps, limit, strict=True)
    )


def padded_sizes(limit: Size) -> list[Size]:
    """All that `padded_size` gives for a fitted image, the smallest first."""
    parts = [[step * side // SIZE_STEPS for step in range(1, SIZE_STEPS + 1)] for side in limit]
    fitted = [*itertools.product(parts[0], limit[1:]), *itertools.product(limit[:1], parts[1])]
    return sorted({padded_size(size, limit) for size in fitted}, key=math.prod)


def _classifier_input(model: Network, variables: Variables, images: Array) -> Array:
    with products_for(model.dtype):
        decoded: Any = model.apply(variables, images, INFER, method=Network.decode)
        return decoded.features.astype(np.float32)


def input_reading(config: ConfigDict) -> tuple[Scale | str, tuple[int, ...]]:
    """The `scale` and `bands` of the images that a model is for: the target's kind, where that is known."""
    roles = [config[role] for role in ("val", "target", "labelled", "source") if role in config]
    in_use = [each for each in roles if each.name != "none" or not isinstance(each.get("scale", ""), str)]
    scales = [each.get("scale", "type") for each in in_use] or ["auto"]
    scale = next((each for each in scales if not isinstance(each, str)), scales[0])
    return scale, next((each.bands for each in roles if each.get("bands")), ())


class Segmenter:
    """A trained network that takes and gives NumPy arrays. Calls take turns on the local devices.

    Args:
        config: the run's resolved config.
        variables: the network's weights. `t2s_jax.load` supplies both.
        devices: those to use; by default all of this host's.
    Attributes:
        classes: the class names, in the order of their indices.
        palette: their colours, uint8 [256, 3], so that `palette[mask]` is a picture.
        size: the (height, width) that images are resized to fit.
        mirror: whether every call averages with the mirror image. Without that a call takes half as long.
        scale: the values that are black and white in images of more than 8 bits. It is `auto` for a model
            that has seen none; set it to a pair before you pass one.

    Example:
        >>> segmenter, image = t2s_jax.load("runs/demo"), np.zeros((120, 200, 3), np.uint8)
        >>> segmenter.segment(image, flip=True).shape, segmenter.logits(image).shape
        ((120, 200), (120, 200, 7))
    """

    def __init__(
        self, config: ConfigDict, variables: Variables | None = None, devices: Sequence[Any] = ()
    ) -> None:
        self.classes: tuple[str, ...] = config.classes
        self.palette = palette_of(config)
        self.size: Size = config.val.size
        self.mirror: bool = mirrors(config)
        self.scale, self.chosen_bands = input_reading(config)
        self.devices = list(devices) or jax.local_devices()
        self._crop, self._by_probability = window_of(config), config.inference.average == "probabilities"
        model = build_model(config)
        scores = _probabilities if self._by_probability else full_size_logits
        self._logits = hardware.jit(partial(scores, model))
        self._features = hardware.jit(partial(_classifier_input, model))
        self._sided = config.inference.sided
        self.clean_up = CleanUp.of(config)
        self.batcher: Batcher | None = None
        self.use(variables or {})

    def use(self, variables: Variables) -> None:
        """Takes other weights, and keeps what has been compiled."""
        self._copies = itertools.cycle([jax.device_put(variables, d) for d in self.devices])

    def require_valid(self, options: Options) -> None:
        if options.flip and self._sided:
            raise UserError(
                "This model's classes have a left and a right, which a mirror swaps. Do not flip."
            )

    @overload
    def segment(self, image: Picture, **options: Any) -> np.ndarray: ...

    @overload
    def segment(self, image: list[Picture], **options: Any) -> list[np.ndarray]: ...

    def segment(self, image: Picture | list[Picture], **options: Any) -> np.ndarray | list[np.ndarray]:
        """The class of each pixel.

        Args:
            image: a path, a Pillow image, an array, or a list of those. An array is RGB [H, W, 3], RGBA or
                grey, of any size, and is uint8 or has the values of `scale`. An EXIF rotation is applied.
            **options: `native=True` tiles the image at its full size, where it would be resized to fit
                `size`. `flip=True` averages with the mirror image, and `scales=(0.75, 1)` over sizes.

        Returns:
            uint8 [H, W]: positions in `classes`, and 255 where a file has no data. A list gives a list.
        """
        if isinstance(image, list | tuple):
            return [self.segment(each, **options) for each in image]
        rgb, gaps = as_model_input(image, self.scale, self.chosen_bands)
        return without_gaps(self.clean_up(classes_of(self.strips(rgb, options=Options(**options)))), gaps)

    def logits(self, image: Picture, **options: Any) -> np.ndarray:
        """Each class's score before the softmax, float32 [H, W, C]. The arguments are `segment`'s."""
        return joined(self.strips(image, options=Options(**options)))

    def strips(self, image: Picture, size: Size | None = None, options: Options = Options()) -> Strips:  # noqa: B008
        """The logits at `size`, by default the image's, a strip of rows at a time."""
        self.require_valid(options)
        scores = self._scores(as_model_input(image, self.scale, self.chosen_bands)[0], size, options)
        return (np.log(np.maximum(strip, 1e-37)) for strip in scores) if self._by_probability else scores

    def count(self, image: np.ndarray, label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The classes at the size of `label`, and their confusion matrix. No logits leave the device."""
        image = as_model_input(image, self.scale, self.chosen_bands)[0]
        image, variables = resize_image(image, fitted_size(image.shape, self.size)), next(self._copies)
        plain = self._summed_windows(variables, image)
        mirrored = self._summed_windows(variables, image[:, ::-1]) if self.mirror else None
        prediction, confusion = predict_and_count(plain, mirrored, image.shape[:2], label)
        if self.clean_up.is_on:
            prediction = self.clean_up(prediction)
            confusion = confusion_matrix(label, prediction, len(self.classes))
        return prediction, confusion

    def _summed_windows(self, variables: Variables, image: np.ndarray) -> Array:
        padded = self._padded_size(image)
        high, wide = window = self._crop or padded
        tops, lefts = (starts(side, tile, tile // 2) for side, tile in zip(image.shape, window, strict=False))
        windows = (
            WindowScores(self._logits(variables, _padded(image[y : y + high, x : x + wide], window)), y, x)
            for y, x in itertools.product(tops, lefts)
        )
        return summed_windows(windows, (max(padded[0], high), max(padded[1], wide)))

    def _scores(self, image: np.ndarray, size: Size | None, options: Options) -> Strips:
        averaged = partial(self._averaged, options=options)
        if options.native:
            tile = self._crop or self.size
            stride = [side // 2 if self._crop else side * 3 // 4 for side in tile]
            return slide(image, tile, tuple(stride), averaged)
        fitted = resize_image(image, fitted_size(image.shape, self.size))
        return resized_strips(averaged(fitted), size or image.shape[:2])

    def features(self, image: np.ndarray) -> np.ndarray:
        """The classifier's input [h, w, D] for an image that fits `val.size`."""
        padded = [side + side % 2 if self._crop else side for side in self._padded_size(image)]
        return self._run(self._features, image, tuple(padded))

    def _averaged(self, image: np.ndarray, options: Options) -> np.ndarray:
        total, directions = None, (1, -1) if options.flip or self.mirror else (1,)
        for scale, direction in itertools.product(options.scales, directions):
            size = tuple(max(round(side * scale), 1) for side in image.shape[:2])
            logits = self._whole(resize_image(image, size)[:, ::direction])[:, ::direction]
            logits = joined(resized_strips(logits, image.shape[:2]))
            total = logits if total is None else total + logits
        if total is None:
            raise ValueError("Give at least one scale.")
        total /= len(options.scales) * len(directions)
        return total

    def _whole(self, image: np.ndarray) -> np.ndarray:
        if self._crop is None:
            return self._run(self._logits, image, self._padded_size(image))
        stride = (self._crop[0] // 2,) * 2
        return joined(slide(image, self._crop, stride, partial(self._run, self._logits, size=self._crop)))

    def _padded_size(self, image: np.ndarray) -> Size:
        return padded_size(image.shape, self.size, SMALLEST_SIDE * (2 if self._crop else 1))

    def _run(self, function: Callable[..., Array], image: np.ndarray, size: Size) -> np.ndarray:
        """Pads to `size`, and cuts the padding's part off the result."""
        height, width = image.shape[:2]

        def network(images: np.ndarray) -> np.ndarray:
            return np.asarray(function(next(self._copies), images))

        padded = _padded(image, size)
        result = (
            self.batcher(network, padded[0])
            if self.batcher and function is self._logits
            else network(padded)[0]
        )
        return result[
            : ceil_div(height * result.shape[0], size[0]), : ceil_div(width * result.shape[1], size[1])
        ]


def without_mirroring(segmenter: Segmenter) -> Segmenter:
    """A copy that shares its weights and its compiled programs."""
    plain = copy(segmenter)
    plain.mirror = False
    return plain


def _padded(image: np.ndarray, size: Size) -> np.ndarray:
    """As training pads, and as a batch of one."""
    padded = np.full((1, *size, 3), MEAN, np.float32)
    padded[0, : image.shape[0], : image.shape[1]] = image
    return padded
