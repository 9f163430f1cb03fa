"""VFM-UDA's tensor names, which are DINOv2's own for the encoder, to and from those of `names`."""

import numpy as np

from t2s_jax.weights.files import Tensors

_PREFIXES = {
    "encoder.cls_token": "backbone.embeddings.cls_token",
    "encoder.pos_embed": "backbone.embeddings.position_embeddings",
    "encoder.mask_token": "backbone.embeddings.mask_token",
    "encoder.patch_embed.proj.": "backbone.embeddings.patch_embeddings.projection.",
    "encoder.norm.": "backbone.layernorm.",
    "encoder.blocks.": "backbone.encoder.layer.",
    "upscale.0.": "decode_head.upscale1.",
    "upscale.1.": "decode_head.norm1.",
    "upscale.3.": "decode_head.upscale2.",
    "upscale.4.": "decode_head.norm2.",
    "upscale.5.": "decode_head.smooth.",
    "upscale.6.": "decode_head.norm3.",
    "out.": "decode_head.conv_seg.",
}
_IN_BLOCKS = {
    ".attn.proj.": ".attention.output.dense.",
    ".ls1.gamma": ".layer_scale1.lambda1",
    ".ls2.gamma": ".layer_scale2.lambda1",
}
_JOINED = ".attn.qkv."
_APART = [f".attention.attention.{each}." for each in ("query", "key", "value")]
MASK_TOKEN, ITS_TWIN = "encoder.mask_token", "token_masking.mask_token"
"""One parameter under two names. A safetensors file keeps either."""
ENCODERS_BY_WIDTH = {384: "dinov2_small", 768: "dinov2_base", 1024: "dinov2_large"}


def encoder_in(tensors: Tensors) -> str | None:
    """None unless they are VFM-UDA's."""
    fits = {"encoder.cls_token", "out.weight"} <= tensors.keys()
    return ENCODERS_BY_WIDTH.get(tensors["encoder.cls_token"].shape[-1]) if fits else None


def with_one_mask_token(tensors: Tensors) -> Tensors:
    twin = {MASK_TOKEN: tensors[ITS_TWIN]} if ITS_TWIN in tensors else {}
    return twin | {name: value for name, value in tensors.items() if name != ITS_TWIN}


def from_its_names(tensors: Tensors) -> Tensors:
    renamed: Tensors = {}
    for name, value in tensors.items():
        name = _renamed(name, _PREFIXES, _IN_BLOCKS)
        if _JOINED in name:
            renamed |= {
                name.replace(_JOINED, each): x
                for each, x in zip(_APART, np.array_split(value, 3), strict=True)
            }
        else:
            renamed[name] = value
    return renamed


def to_its_names(tensors: Tensors) -> Tensors:
    renamed = {}
    for name, value in tensors.items():
        if _APART[0] in name:
            value = np.concatenate([tensors[name.replace(_APART[0], each)] for each in _APART])
        if not any(each in name for each in _APART[1:]):
            back = [{ours: its for its, ours in table.items()} for table in (_PREFIXES, _IN_BLOCKS)]
            renamed[_renamed(name.replace(_APART[0], _JOINED), *back)] = value
    return renamed


def _renamed(name: str, prefixes: dict[str, str], in_blocks: dict[str, str]) -> str:
    for old, new in in_blocks.items():
        name = name.replace(old, new)
    return next((new + name[len(old) :] for old, new in prefixes.items() if name.startswith(old)), name)
