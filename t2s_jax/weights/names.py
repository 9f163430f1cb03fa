"""Tensor names: ours to the reference's, and other projects' to the reference's.

"The reference" is the PyTorch code of DAFormer, HRDA and MIC. It has no DINOv2, for which
Hugging Face's names stand in.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

from t2s_jax.weights.files import Tensors
from t2s_jax.weights.vfm_uda import from_its_names

Rules = Sequence[tuple[str, str | Callable[[re.Match[str]], str]]]

_LEAVES: Rules = ((r"\.(kernel|scale)$", ".weight"), (r"\.(mean|var)$", r".running_\1"))
# Our names arrive with the block's number in the stage, as in stage3.5.attn.q.kernel.
_ENCODERS: dict[str, Rules] = {
    "mit": (
        (r"^stage(\d)\.embed\.", r"patch_embed\1.proj."),
        (r"^stage(\d)\.embed_norm\.", r"patch_embed\1.norm."),
        (r"^stage(\d)\.norm\.", r"norm\1."),
        (r"^stage", "block"),
        (r"dwconv", "dwconv.dwconv"),
    ),
    "resnet": (
        (r"^stem_conv(\d)", lambda m: f"stem.{3 * int(m[1]) - 3}"),
        (r"^stem_bn(\d)", lambda m: f"stem.{3 * int(m[1]) - 2}"),
        (r"^stage(\d)\.(\d+)", lambda m: f"layer{m[1]}.{int(m[2]) + 1}"),
        (r"^stage(\d)\.first", r"layer\1.0"),
        (r"shortcut_bn", "downsample.1"),
        (r"shortcut", "downsample.0"),
    ),
    "dinov2": (
        (r"^class_token", "embeddings.cls_token"),
        (r"^mask_token", "embeddings.mask_token"),
        (r"^positions", "embeddings.position_embeddings"),
        (r"^embed\.", "embeddings.patch_embeddings.projection."),
        (r"^norm\.", "layernorm."),
        (r"\.(query|key|value)\.", r".attention.attention.\1."),
        (r"\.proj\.", ".attention.output.dense."),
        (r"\.(fc\d)\.", r".mlp.\1."),
        (r"(layer_scale\d)$", r"\1.lambda1"),
    ),
}
_HEADS: Rules = (
    (r"^embed(\d)", r"embed_layers.\1.proj"),
    (r"^fuse\.", "fuse_layer.aspp_modules.0.conv."),
    (r"^fuse_bn", "fuse_layer.aspp_modules.0.bn"),
    (r"^branch(\d)\.(\w+)_bn", r"fuse_layer.aspp_modules.\1.\2_conv.bn"),
    (r"^branch(\d)\.(\w+)", r"fuse_layer.aspp_modules.\1.\2_conv.conv"),
    (r"^bottleneck_bn", "fuse_layer.bottleneck.bn"),
    (r"^bottleneck", "fuse_layer.bottleneck.conv"),
    (r"^classifier(\d+)", r"aspp_modules.\1.conv"),
    (r"^classifier", "conv_seg"),
)
_TRANSFORMERS_MIT: Rules = (
    (r"^(segformer\.)?(encoder\.)?", ""),
    (r"^patch_embeddings\.(\d)", lambda m: f"patch_embed{int(m[1]) + 1}"),
    (r"^block\.(\d)", lambda m: f"block{int(m[1]) + 1}"),
    (r"^layer_norm\.(\d)", lambda m: f"norm{int(m[1]) + 1}"),
    (r"layer_norm_?", "norm"),
    (r"attention\.output\.dense", "attn.proj"),
    (r"attention\.self", "attn"),
    (r"\.query\.", ".q."),
    (r"\.dense(\d)", r".fc\1"),
)
_TIMM_DEEP_STEM: Rules = ((r"^conv1\.(\d)", r"stem.\1"), (r"^bn1\.", "stem.7."))
_NOT_THE_ENCODER = re.compile(r"(head|fc|classifier)\.|embeddings\.mask_token")


def _rewrite(name: str, rules: Rules) -> str:
    for pattern, replacement in rules:
        name = re.sub(pattern, replacement, name)
    return name


def reference_name(path: tuple[str, ...], block: int | None, depth: int, family: str, hrda: bool) -> str:
    """The reference's name for our variable at `path`, or for one `block` of `depth` stacked."""
    part, *rest = path
    name = ".".join(str(block) if each == "blocks" else each for each in rest)
    name = _rewrite(name, _LEAVES)
    if part == "correction":
        return f"correction.{name}"
    if part == "encoder":
        if family == "dinov2" and block is not None:  # its layers are numbered straight through
            layer = (int(rest[0].removeprefix("stage")) - 1) * depth + block
            name = re.sub(r"^stage\d\.\d+", f"encoder.layer.{layer}", name)
        return "backbone." + _rewrite(name, _ENCODERS.get(family, ()))
    name = _rewrite(name, _HEADS)
    if part == "attention":
        return "decode_head.scale_attention." + name.replace("aspp_modules.0.", "")
    return ("decode_head.head." if hrda else "decode_head.") + name


def as_reference_encoder(tensors: Tensors, family: str, mask_token: bool = False) -> Tensors:
    """A pretrained encoder's tensors under the reference's names, without its classifier."""
    if family == "dinov2" and "cls_token" in tensors:  # as its authors publish it
        tensors = from_its_names({f"encoder.{name}": value for name, value in tensors.items()})
    tensors = {re.sub(r"^(backbone|dinov2)\.", "", name): value for name, value in tensors.items()}
    tensors = {
        name: value
        for name, value in tensors.items()
        if not _NOT_THE_ENCODER.match(name) or (mask_token and "mask_token" in name)
    }
    if family == "mit" and any("patch_embeddings" in name for name in tensors):
        tensors = {_rewrite(name, _TRANSFORMERS_MIT): value for name, value in tensors.items()}
        for key in [name for name in tensors if ".key." in name]:
            if (value := key.replace(".key.", ".value.")) in tensors:
                joined = np.concatenate([tensors.pop(key), tensors.pop(value)])
                tensors[key.replace(".key.", ".kv.")] = joined
    if family == "resnet" and "conv1.0.weight" in tensors:
        tensors = {_rewrite(name, _TIMM_DEEP_STEM): value for name, value in tensors.items()}
    return {f"backbone.{name}": value for name, value in tensors.items()}
