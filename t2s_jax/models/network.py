"""Encoder, decoder and projector as one network. Student and teacher are two sets of its variables."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax
from ml_collections import ConfigDict

from t2s_jax.arithmetic import ceil_div
from t2s_jax.models import hrda
from t2s_jax.models.correction import Correction
from t2s_jax.models.decoders import DAFormer, Decoded, DeepLabV2, Grid, Projector
from t2s_jax.models.encoder import Encoder
from t2s_jax.models.encoders import ENCODERS, further_settings
from t2s_jax.models.layers import INFER, Mode
from t2s_jax.models.patch_head import PatchHead
from t2s_jax.models.small import LightDecoder
from t2s_jax.models.vfm_head import VfmHead
from t2s_jax.ops import hardware
from t2s_jax.ops.resize import resize_bilinear

Variables = dict[str, Any]
"""`params` and `batch_stats`, each a tree under `encoder`, `decoder`, `attention`, `projector`."""


class Output(NamedTuple):
    logits: Array
    """float32, at the decoder's stride."""
    stages: list[Array]
    """The encoder's; with HRDA, of the context."""
    detail_logits: Array | None = None
    """Of HRDA's window, where a corner was given."""


class Encoded(NamedTuple):
    """The encoder's share of a pass."""

    stages: list[Array]
    detail_stages: list[Array] | None = None
    """Of HRDA's window, where a corner was given."""


class Network(nn.Module):
    """Takes RGB images [B, H, W, 3] in 0-255, and normalises them itself."""

    encoder: Encoder
    decoder: nn.Module
    stride: int
    """Of the logits."""
    attention: DAFormer | None = None
    """Turns HRDA on."""
    projector: Projector | None = None
    projector_stages: tuple[int, ...] = (1, 2, 3, 4)
    freeze_encoder: bool = False
    dtype: jnp.dtype = jnp.dtype("float32")
    correction: Correction | None = None

    def __call__(
        self,
        image: Array,
        mode: Mode,
        corner: Array | None = None,
        kept: Array | None = None,
        encoded: Encoded | None = None,
    ) -> Output:
        """With HRDA, the detail is the window at `corner`; without a corner it slides.

        `kept` [B, rows, columns] says which of the encoder's tokens are not masked. Pass `encoded` where the
        encoder has seen `image` already.
        """
        if self.correction is not None:
            return self._corrected(self.correction, image, mode)
        stages, detail_stages = encoded or self.encode_crops(image, mode, None, kept)
        grid = self._grid(image)
        logits = self._decoded(stages, image, mode).logits
        if self.attention is None:
            return Output(logits, stages)

        windows = hrda.sliding_windows(image) if corner is None else hrda.window(image, corner)
        detail: Decoded = self.decoder(detail_stages or self._stages(windows, mode), grid, mode)
        attention = nn.sigmoid(self.attention(stages, grid, mode).logits)
        if corner is None:
            fused = hrda.fuse(logits, hrda.average_windows(detail.logits), attention)
            return Output(fused, stages)
        attention *= hrda.window_mask(grid, corner // (2 * self.stride))
        fused = hrda.fuse(logits, hrda.place(detail.logits, corner // self.stride), attention)
        return Output(fused, stages, detail.logits)

    def encode(self, image: Array, mode: Mode) -> list[Array]:
        return self._stages(image if self.attention is None else hrda.context(image), mode)

    def encode_crops(
        self, image: Array, mode: Mode, corner: Array | None = None, kept: Array | None = None
    ) -> Encoded:
        stages = self.encode(image, mode) if kept is None else self._stages(image, mode, kept)
        if self.attention is None or corner is None:
            return Encoded(stages)
        return Encoded(stages, self._stages(hrda.window(image, corner), mode))

    def decode(self, image: Array, mode: Mode) -> Decoded:
        """The decoder's output; with HRDA, for the context alone."""
        return self._decoded(self.encode(image, mode), image, mode)

    def project(self, image: Array, mode: Mode, stages: Sequence[Array] | None = None) -> Array:
        """The pull loss's features: the projector's or, without one, the classifier's input.

        Pass `stages` where the encoder has seen `image` already.
        """
        stages = stages or self.encode(image, mode)
        if self.projector is None:
            return self._decoded(stages, image, mode).features
        chosen = [stages[number - 1] for number in self.projector_stages]
        return self.projector(chosen, self._grid(image), mode)

    def _corrected(self, correction: Correction, image: Array, mode: Mode) -> Output:
        count = len(image)
        views = jnp.concatenate([image, image[:, :, ::-1]]) if correction.mirror else image
        stages = self.encode(views, mode)
        logits = resize_bilinear(self._decoded(stages, views, mode).logits, image.shape[1:3])
        maps = [logits, stages[-1].astype(jnp.float32)]
        if correction.mirror:
            maps = [(each[:count] + each[count:, :, ::-1]) / 2 for each in maps]
        return Output(correction(maps[0], maps[1], image), [each[:count] for each in stages])

    def _decoded(self, stages: Sequence[Array], image: Array, mode: Mode) -> Decoded:
        wanted = (image,) if getattr(self.decoder, "reads_image", False) else ()
        return self.decoder(stages, self._grid(image), mode, *wanted)

    def _stages(self, image: Array, mode: Mode, *kept: Array) -> list[Array]:
        dtype = hardware.current().activation_dtype(self.dtype)
        mean, spread = self.encoder.normalisation
        normalised = ((image - jnp.array(mean)) / jnp.array(spread)).astype(dtype)
        if self.freeze_encoder:
            return lax.stop_gradient(self.encoder(normalised, INFER, *kept))
        return self.encoder(normalised, mode, *kept)

    def _grid(self, image: Array) -> Grid:
        stride = self.stride if self.attention is None else 2 * self.stride
        return tuple(ceil_div(side, stride) for side in image.shape[1:3])


class DecoderSpec(NamedTuple):
    """A decoder, as an entry of `DECODERS`. Its key there is a value of `model.decoder`.

    Args:
        build: takes the config and the encoder, and gives a Flax module and the stride of its logits. The
            module takes the encoder's four stages, the logits' size and a mode, and gives `Decoded`.
        settings: its own keys, `decoders.NAME.*`, with their defaults.

    Example:
        >>> t2s_jax.DECODERS["mine"] = t2s_jax.DecoderSpec(t2s_jax.DECODERS["daformer"].build, {"depth": 2})
        >>> t2s_jax.load_config("demo", {"model.decoder": "mine"}).decoders.mine.depth
        2
    """

    build: Callable[[ConfigDict, Encoder], tuple[nn.Module, int]]
    settings: Mapping[str, Any] = {}


def _daformer(config: ConfigDict, encoder: Encoder) -> tuple[nn.Module, int]:
    model = config.model
    return DAFormer(len(config.classes), model.decoder_width, model.dropout, remat=config.remat), 4


def _deeplabv2(config: ConfigDict, encoder: Encoder) -> tuple[nn.Module, int]:
    return DeepLabV2(len(config.classes), config.model.aspp_dilations), encoder.stride


def _patch(config: ConfigDict, encoder: Encoder) -> tuple[nn.Module, int]:
    model = config.model
    head = PatchHead(
        len(config.classes),
        model.decoder_width,
        model.dropout,
        model.upsampling,
        model.detail_width,
        model.overlap,
        model.smoothing,
    )
    return head, encoder.cell


def _vfm(config: ConfigDict, encoder: Encoder) -> tuple[nn.Module, int]:
    return VfmHead(len(config.classes)), 4


def _light(config: ConfigDict, encoder: Encoder) -> tuple[nn.Module, int]:
    return LightDecoder(len(config.classes)), 4


DECODERS = {
    "daformer": DecoderSpec(_daformer),
    "deeplabv2": DecoderSpec(_deeplabv2),
    "patch": DecoderSpec(_patch),
    "vfm": DecoderSpec(_vfm),
    "light": DecoderSpec(_light),
}


def build_model(config: ConfigDict, with_projector: bool = False) -> Network:
    model = config.model
    spec = ENCODERS[model.encoder]
    encoder = spec.build(
        drop_path=model.drop_path,
        output_stride=model.output_stride,
        remat=config.remat,
        fused_attention=config.fused_attention,
        **{name: value for name, value in further_settings(config).items() if name in spec.further_fields},
    )
    correction = None
    if config.correction.points:
        correction = Correction(
            len(config.classes), config.correction.points, config.correction.painted, config.inference.mirror
        )
        known = config.classes[: len(config.classes) - config.correction.added_classes]
        config = ConfigDict(config.to_dict() | {"classes": known})
    decoder, stride = DECODERS[model.decoder].build(config, encoder)
    attention = DAFormer(len(config.classes), model.decoder_width, model.dropout, dilations=())
    return Network(
        encoder,
        decoder,
        stride,
        attention=attention if model.hrda else None,
        projector=Projector(model.projector_width) if with_projector else None,
        projector_stages=model.projector_stages,
        freeze_encoder=model.freeze_encoder,
        dtype=hardware.current().compute_dtype(config.precision),
        correction=correction,
    )


def initial_variables(model: Network, key: Array) -> Variables:
    def use_every_part(model: Network, image: Array) -> None:
        output = model(image, INFER, jnp.zeros(2, jnp.int32))
        if model.projector is not None:
            model.project(image, INFER, output.stages)

    with hardware.assuming(hardware.PORTABLE):  # the quickest forms to trace
        return dict(model.init(key, jnp.zeros((1, 128, 128, 3)), method=use_every_part))


def variable_shapes(model: Network) -> Variables:
    return jax.eval_shape(lambda: initial_variables(model, jax.random.key(0)))
