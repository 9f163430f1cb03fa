"""The table of encoders."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from t2s_jax.models.dinov2 import DinoV2, blocks_above
from t2s_jax.models.encoder import Encoder
from t2s_jax.models.mit import MixTransformer
from t2s_jax.models.resnet import ResNet
from t2s_jax.models.small import SmallEncoder, without_last_stage

_OF_SMALL = ("input_scale", "training_scale", "frozen_stages")
_OF_TOKENS = ("input_scale", "frozen_stages", "position_offset", "masks_tokens")


class EncoderSpec(NamedTuple):
    """An encoder, as an entry of `ENCODERS`. Its key there is a value of `model.encoder`.

    Args:
        family: chooses the tensor names in `weights.names`, by which pretrained weights are read.
        pretrained: the default of `model.pretrained`.
        build: makes the `Encoder` from its fields.
        feature_distance: the default of `feature_distance.weight`.
        blocks_above: as `dinov2.blocks_above`. Without it, `optimizer.layer_decay` is refused.
        has_tokens: whether it takes the further fields that `DinoV2` has.
        rename: takes the name of a tensor in a pretrained file, and gives ours, or None to drop the tensor.
            Ours are the path of Flax's names, joined by dots, ending in weight, bias, running_mean or
            running_var.
        fields: the further fields that it takes, though it has no tokens.

    Example:
        >>> from functools import partial
        >>> shallow = partial(t2s_jax.ENCODERS["mit_b1"].build, depths=(1, 1, 1, 1))
        >>> t2s_jax.ENCODERS["shallow"] = t2s_jax.EncoderSpec("mit", pretrained="none", build=shallow)
        >>> t2s_jax.load_config("demo", {"model.encoder": "shallow"}).model.encoder
        'shallow'
    """

    family: str
    pretrained: str
    build: Callable[..., Encoder]
    feature_distance: float = 0.005
    blocks_above: Callable[..., Any] | None = None
    has_tokens: bool = False
    rename: Callable[[str], str | None] = str
    fields: tuple[str, ...] = ()

    @property
    def further_fields(self) -> tuple[str, ...]:
        """Those that it takes beyond `Encoder`'s own."""
        return _OF_TOKENS if self.has_tokens else self.fields


def _mit(pretrained: str, **shape: tuple[int, ...]) -> EncoderSpec:
    return EncoderSpec("mit", pretrained, partial(MixTransformer, **shape))  # type: ignore[arg-type]


def _resnet(pretrained: str, **shape: object) -> EncoderSpec:
    return EncoderSpec("resnet", pretrained, partial(ResNet, **shape))  # type: ignore[arg-type]


def _small(pretrained: str, width: int) -> EncoderSpec:
    build = partial(SmallEncoder, width=width)
    return EncoderSpec("resnet", pretrained, build, rename=without_last_stage, fields=_OF_SMALL)


def further_settings(config: ConfigDict) -> dict[str, Any]:
    """The values of the fields that only some encoders take."""
    values = config.model.to_dict() | {"masks_tokens": config.masking.unit == "tokens"}
    return {name: values[name] for name in (*_OF_TOKENS, *_OF_SMALL)}


def _dinov2(pretrained: str, **shape: int) -> EncoderSpec:
    build = partial(DinoV2, **shape)  # type: ignore[arg-type]
    # L_fd is reported to harm it.
    return EncoderSpec(
        "dinov2", pretrained, build, feature_distance=0.0, blocks_above=blocks_above, has_tokens=True
    )


ENCODERS = {
    "mit_tiny": _mit("none", depths=(1, 1, 1, 1), widths=(16, 32, 48, 64), heads=(1, 2, 3, 4)),
    "mit_b0": _mit("nvidia/mit-b0", widths=(32, 64, 160, 256)),
    "mit_b1": _mit("nvidia/mit-b1"),
    "mit_b2": _mit("nvidia/mit-b2", depths=(3, 4, 6, 3)),
    "mit_b3": _mit("nvidia/mit-b3", depths=(3, 4, 18, 3)),
    "mit_b4": _mit("nvidia/mit-b4", depths=(3, 8, 27, 3)),
    "mit_b5": _mit("nvidia/mit-b5", depths=(3, 6, 40, 3)),
    "resnet_tiny": _resnet("none", depths=(1, 1, 1, 1), bottleneck=False, width=8),
    "resnet18": _resnet("timm/resnet18.a1_in1k", depths=(2, 2, 2, 2), bottleneck=False),
    "resnet50": _resnet("timm/resnet50.a1_in1k"),
    "resnet50_v1c": _resnet("timm/resnet50c.gluon_in1k", deep_stem=True),
    "resnet101_v1c": _resnet("timm/resnet101c.gluon_in1k", depths=(3, 4, 23, 3), deep_stem=True),
    "small": _small("timm/resnet18.tv_in1k", width=64),
    "small_tiny": _small("none", width=4),
    "dinov2_tiny": _dinov2("none", depth=4, width=32, heads=2, native_grid=4),
    "dinov2_small": _dinov2("facebook/dinov2-small"),
    "dinov2_base": _dinov2("facebook/dinov2-base", width=768, heads=12),
    "dinov2_large": _dinov2("facebook/dinov2-large", depth=24, width=1024, heads=16),
}
