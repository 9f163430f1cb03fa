"""Segments images of any size with a few compiled shapes."""

import itertools
import os
from collections.abc import Callable, Sequence
from copy import copy
from functools import cache, partial, reduce
from typing import Any, NamedTuple, overload

import jax
import numpy as np
from jax import Array
from ml_collections import ConfigDict

from t2s_jax.arithmetic import ceil_div
from t2s_jax.datasets.palettes import palette_of
from t2s_jax.errors import UserError
from t2s_jax.formats.images.decoding import spacing_of
from t2s_jax.formats.images.spacing import Spacing
from t2s_jax.formats.images.windows import Read, Window, reader_of
from t2s_jax.formats.sizes import Size, centred_resize, resize_image, zoomed
from t2s_jax.inference.batching import Batcher
from t2s_jax.inference.cleaning import CleanUp
from t2s_jax.inference.counting import confusion_matrix, predict_and_count
from t2s_jax.inference.input_plan import InputPlan
from t2s_jax.inference.inputs import Picture, as_model_input, without_gaps
from t2s_jax.inference.scores import LEAST_PROBABILITY, image_scores, network_scores, padded
from t2s_jax.inference.tiles import Strips, Tiled, classes_and_confidence, classes_of, joined, resized_strips
from t2s_jax.inference.zoom import TargetMemory, ZoomFinder, fitting_zoom
from t2s_jax.models.layers import INFER
from t2s_jax.models.network import Network, Variables, build_model
from t2s_jax.ops import hardware
from t2s_jax.ops.hardware import products_for

_LARGEST_ZOOM = 32


class Options(NamedTuple):
    native: bool = False
    """The same as a `zoom` of 1."""
    flip: bool = False
    """Average with the mirrored image's logits."""
    scales: Sequence[float] = (1.0,)
    """Average the logits over these scales."""
    zoom: float | str = "auto"
    """The model's pixels for each pixel of the image."""


def _classifier_input(model: Network, variables: Variables, images: Array) -> Array:
    with products_for(model.dtype):
        decoded: Any = model.apply(variables, images, INFER, method=Network.decode)
        return decoded.features.astype(np.float32)


def _last_stage(model: Network, variables: Variables, images: Array) -> Array:
    with products_for(model.dtype):
        stages: Any = model.apply(variables, images.astype(np.float32), INFER, method=Network.encode)
        return stages[-1].astype(np.float32).reshape(-1, stages[-1].shape[-1])


class Segmenter:
    """A trained network that takes and gives NumPy arrays. Calls take turns on the local devices.

    Args:
        config: the run's resolved config.
        variables: the network's weights. `t2s_jax.load` supplies both.
        devices: those to use; by default all of this host's.
        memory: gives what the model remembers of its target. Without that, images are resized to fit `size`.

    Attributes:
        classes: the class names, in the order of their indices.
        palette: their colours, uint8 [256, 3], so that `palette[mask]` is a picture.
        size: the (height, width) that the network takes at once.
        mirror: whether every call averages with the mirror image. Without that a call takes half as long.
        scale: the values that are black and white in images of more than 8 bits. It is `auto` for a model
            that has seen none; set it to a pair before you pass one.

    Example:
        >>> segmenter, image = t2s_jax.load("runs/demo"), np.zeros((120, 200, 3), np.uint8)
        >>> segmenter.segment(image, flip=True).shape, segmenter.logits(image).shape
        ((120, 200), (120, 200, 7))
    """

    def __init__(
        self,
        config: ConfigDict,
        variables: Variables | None = None,
        devices: Sequence[Any] = (),
        memory: Callable[[], TargetMemory | None] = lambda: None,
    ) -> None:
        self._plan = InputPlan.of(config)
        self.classes: tuple[str, ...] = config.classes
        self.palette = palette_of(config)
        self.size = self._plan.size
        self.mirror = self._plan.mirror
        self.scale = self._plan.scale
        self.devices = list(devices) or jax.local_devices()
        self.clean_up = CleanUp.of(config)
        self.batcher: Batcher | None = None
        model = build_model(config)
        self._network = hardware.jit(partial(network_scores, model, by_probability=self._plan.by_probability))
        self._features = hardware.jit(partial(_classifier_input, model))
        self._cells = hardware.jit(partial(_last_stage, model))
        self._memory = cache(memory)
        self._sided = config.inference.sided
        self.use(variables or {})

    @property
    def plan(self) -> InputPlan:
        return self._plan._replace(size=self.size, mirror=self.mirror, scale=self.scale)

    def use(self, variables: Variables) -> None:
        """Takes other weights, and keeps what has been compiled."""
        self._copies = itertools.cycle([(each, jax.device_put(variables, each)) for each in self.devices])
        self._finder = cache(self._new_finder)

    @property
    def finds_zooms(self) -> bool:
        return self._finder() is not None

    def zoom_for(
        self, image: np.ndarray, spacing: Spacing | None = None, options: Options = Options()
    ) -> float:
        """The zoom at which an RGB image is segmented, whose pixels have this `spacing`."""
        return self.zoom_by_windows(image.shape[:2], reader_of(image), spacing, options)

    def zoom_by_windows(self, size: Size, read: Read, spacing: Spacing | None, options: Options) -> float:
        self.require_valid(options)
        if options.native or options.zoom != "auto":
            return 1.0 if options.native else float(options.zoom)
        finder = self._finder()
        return finder.zoom(self.size, size, read, spacing) if finder else fitting_zoom(size, self.size)

    def require_valid(self, options: Options) -> None:
        if options.zoom != "auto" and (
            isinstance(options.zoom, str) or not 0 < options.zoom <= _LARGEST_ZOOM
        ):
            raise UserError(
                f"The zoom must be auto, or above 0 and at most {_LARGEST_ZOOM}, not {options.zoom!r}."
            )
        if options.native and options.zoom not in ("auto", 1):
            raise UserError("`native` is a zoom of 1. Give only one of the two.")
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
            **options: `zoom=0.5` gives the model's pixels for each of the image's, which is otherwise worked
                out; `native=True` is `zoom=1`. `flip=True` averages with the mirror image, and
                `scales=(0.75, 1)` over sizes.

        Returns:
            uint8 [H, W]: positions in `classes`, and 255 where a file has no data. A list gives a list.
        """
        if isinstance(image, list | tuple):
            return [self.segment(each, **options) for each in image]
        strips, gaps = self._strips_and_gaps(image, Options(**options))
        return without_gaps(self.clean_up(classes_of(strips)), gaps)

    def logits(self, image: Picture, **options: Any) -> np.ndarray:
        """Each class's score before the softmax, float32 [H, W, C]. The arguments are `segment`'s."""
        return joined(self._strips_and_gaps(image, Options(**options))[0])

    def strips(self, image: np.ndarray, zoom: float, options: Options = Options()) -> Strips:
        """The logits of an RGB image, a strip of rows at a time."""
        size = image.shape[:2]
        if self.plan.takes_whole(size, zoom):
            return self._as_logits(resized_strips(self._averaged(zoomed(image, zoom), options), size))
        return self.by_windows(size, reader_of(image), zoom, options)(Window(0, 0, *size))

    def by_windows(self, size: Size, read: Read, zoom: float, options: Options) -> Callable[[Window], Strips]:
        """As `strips`, for the parts of an image that is segmented in tiles."""
        tiled = Tiled(size, read, *self.plan.tiling(zoom), lambda x: self._averaged(zoomed(x, zoom), options))
        return lambda window: self._as_logits(tiled.strips(window))

    def classified(self, strips: Strips, gaps: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The mask of these logits, and its confidence."""
        mask, confidence = map(np.concatenate, zip(*map(classes_and_confidence, strips), strict=True))
        return without_gaps(self.clean_up(mask), gaps), confidence

    def count(self, image: np.ndarray, label: np.ndarray, zoom: float) -> tuple[np.ndarray, np.ndarray]:
        """The classes at the size of `label`, and their confusion matrix.

        If the image is taken whole, no logits leave the device.
        """
        if self.plan.takes_whole(image.shape, zoom):
            image = zoomed(image, zoom)
            prediction, confusion = predict_and_count(self._scores(self.plan, image), image.shape[:2], label)
            if not self.clean_up.is_on:
                return prediction, confusion
        else:
            prediction = centred_resize(classes_of(self.strips(image, zoom)), label.shape)
        prediction = self.clean_up(prediction)
        return prediction, confusion_matrix(label, prediction, len(self.classes))

    def features(self, image: np.ndarray) -> np.ndarray:
        """The classifier's input [h, w, D] for an image that fits `size`."""
        size = tuple(
            side + side % 2 if self.plan.window else side for side in self.plan.padded_size(image.shape)
        )
        features = np.asarray(self._features(next(self._copies)[1], padded(image[None], size)))[0]
        rows, columns = (ceil_div(image.shape[axis] * features.shape[axis], size[axis]) for axis in (0, 1))
        return features[:rows, :columns]

    def _strips_and_gaps(self, picture: Picture, options: Options) -> tuple[Strips, np.ndarray | None]:
        image, gaps = as_model_input(picture, self.scale, self.plan.bands)
        spacing = spacing_of(os.path.expanduser(picture)) if isinstance(picture, str | os.PathLike) else None
        return self.strips(image, self.zoom_for(image, spacing, options), options), gaps

    def _as_logits(self, scores: Strips) -> Strips:
        if not self.plan.by_probability:
            return scores
        return (np.log(np.maximum(strip, LEAST_PROBABILITY)) for strip in scores)

    def _new_finder(self) -> ZoomFinder | None:
        memory = self._memory()
        return memory and ZoomFinder(
            memory, lambda x: np.asarray(self._cells(next(self._copies)[1], x[None]))
        )

    def _averaged(self, image: np.ndarray, options: Options) -> np.ndarray:
        """The mean of the scores over the options' scales."""
        if not options.scales:
            raise ValueError("Give at least one scale.")
        plan = self.plan._replace(mirror=self.mirror or options.flip)

        def at(scale: float) -> np.ndarray:
            height, width = size = tuple(max(round(side * scale), 1) for side in image.shape[:2])
            scores = np.asarray(self._scores(plan, resize_image(image, size)))[0, :height, :width]
            return scores if scale == 1 else joined(resized_strips(scores, image.shape[:2]))

        count = len(options.scales)
        return at(options.scales[0]) if count == 1 else reduce(np.add, map(at, options.scales)) / count

    def _scores(self, plan: InputPlan, image: np.ndarray) -> Array:
        device, variables = next(self._copies)
        network = partial(self._network, variables)

        def of_window(window: np.ndarray) -> Array:
            return jax.device_put(self.batcher(network, window), device) if self.batcher else network(window)

        return image_scores(partial(map, of_window), plan, image[None])


def without_mirroring(segmenter: Segmenter) -> Segmenter:
    """A copy that shares its weights and its compiled programs."""
    plain = copy(segmenter)
    plain.mirror = False
    return plain
