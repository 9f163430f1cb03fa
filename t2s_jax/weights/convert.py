"""Strict conversion between our variable trees and tensors in PyTorch's names and layouts."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from t2s_jax.errors import UserError, abridge
from t2s_jax.weights import vfm_uda
from t2s_jax.weights.files import Tensors, locate, read_tensors
from t2s_jax.weights.names import as_reference_encoder, reference_name

Tree = dict[str, Any]
Path = tuple[str, ...]
Shape = tuple[int, ...]

NETWORK = ("encoder", "decoder", "attention", "correction")
"""The parts that segment."""
_TO_PYTORCH = {2: (1, 0), 4: (3, 2, 0, 1)}


def select(variables: Tree, *parts: str) -> Tree:
    """The variables of some parts of the network, such as "encoder"."""
    flat = flatten_dict(variables)
    return unflatten_dict({path: leaf for path, leaf in flat.items() if path[1] in parts})


def overlay(variables: Tree, replacements: Tree) -> Tree:
    return unflatten_dict(flatten_dict(variables) | flatten_dict(replacements))


def kernel_from_pytorch(tensor: np.ndarray) -> np.ndarray:
    return tensor.transpose(np.argsort(_TO_PYTORCH[tensor.ndim]))


def to_tensors(variables: Tree, family: str) -> Tensors:
    """The segmentation network as the reference's state dict or, with its head, as VFM-UDA's."""
    tensors = {}
    for path, leaf, names in _named_leaves(variables, family):
        blocks = np.asarray(leaf) if "blocks" in path else [np.asarray(leaf)]
        for name, value in zip(names, blocks, strict=True):
            tensors[name] = np.ascontiguousarray(value.transpose(_axes(path, value.ndim)))
    return vfm_uda.to_its_names(tensors) if _has_vfm_head(variables) else tensors


def from_tensors(tensors: Tensors, shapes: Tree, family: str, origin: object) -> Tree:
    """The variables that `shapes` describes, from the reference's state dict."""
    leaves = list(_named_leaves(shapes, family))
    expected: dict[str, Shape] = {}
    for path, leaf, names in leaves:
        shape = leaf.shape[1:] if "blocks" in path else leaf.shape
        expected |= dict.fromkeys(names, tuple(shape[axis] for axis in _axes(path, len(shape))))
    if _has_vfm_head(shapes):  # compared under the file's own names, so that an error gives those
        tensors = vfm_uda.with_one_mask_token(tensors)
        wanted = vfm_uda.to_its_names({name: np.empty(shape, "V0") for name, shape in expected.items()})
        tensors = {k: v for k, v in tensors.items() if k != vfm_uda.MASK_TOKEN or k in wanted}
        require_match(_shapes(tensors), _shapes(wanted), origin)
        tensors = vfm_uda.from_its_names(tensors)
    require_match(_shapes(tensors), expected, origin)
    if broken := [name for name in expected if not np.isfinite(tensors[name]).all()]:
        raise UserError(f"{origin} holds NaN or infinity in {abridge(broken)}. Use another file.")

    flat = {}
    for path, _, names in leaves:
        blocks = [tensors[name].astype(np.float32) for name in names]
        blocks = [kernel_from_pytorch(b) if path[-1] == "kernel" else b for b in blocks]
        flat[path] = np.stack(blocks) if "blocks" in path else blocks[0].copy()
    return unflatten_dict(flat)


def require_match(found: Mapping[str, Shape], expected: Mapping[str, Shape], origin: object) -> None:
    faults = {
        "missing": [name for name in expected if name not in found],
        "unused": [name for name in found if name not in expected],
        "misshapen": [
            f"{name} is {list(found[name])}, not {list(shape)}"
            for name, shape in expected.items()
            if name in found and tuple(found[name]) != tuple(shape)
        ],
    }
    lines = [f"  {len(names)} {fault}: {abridge(names)}" for fault, names in faults.items() if names]
    if not lines:
        return
    advice = "Check that the config's model.* keys and classes describe these weights."
    if any(".aspp_modules.2.conv." in name for name in faults["missing"]):
        advice += " The reference's DeepLab needs --config.model.aspp_dilations='(6, 12)'."
    raise UserError("\n".join([f"The tensors in {origin} do not fit the model.", *lines, advice]))


def load_encoder(source: str, shapes: Tree, family: str, rename: Callable[[str], str | None] = str) -> Tree:
    """A pretrained encoder's variables, from a file or Hugging Face."""
    tensors = {
        new: x for name, x in read_tensors(locate(source)).items() if (new := rename(name)) is not None
    }
    tensors = as_reference_encoder(tensors, family, "mask_token" in shapes["params"]["encoder"])
    return from_tensors(tensors, select(shapes, "encoder"), family, source)


def network_in_checkpoint(tensors: Tensors, teacher: bool = False) -> Tensors:
    """One of the networks in a training checkpoint of the reference or VFM-UDA. Empty if it is not there."""
    if any(name.startswith(("network.", "network_ema.")) for name in tensors):
        own = re.compile(rf"{'network_ema' if teacher else 'network'}\.(_orig_mod\.)?")
        return {name[found.end() :]: value for name, value in tensors.items() if (found := own.match(name))}
    if teacher:
        prefix = "ema_model."
    else:
        prefix = "model." if any(name.startswith("model.") for name in tensors) else ""
    return {
        name.removeprefix(prefix): value
        for name, value in tensors.items()
        if name.startswith(prefix) and (teacher or not name.startswith(("ema_model.", "imnet_")))
    }


def _has_vfm_head(variables: Tree) -> bool:
    return "upscale1" in variables["params"].get("decoder", ())


def _shapes(tensors: Tensors) -> dict[str, Shape]:
    return {name: value.shape for name, value in tensors.items()}


def _axes(path: Path, ndim: int) -> tuple[int, ...]:
    return _TO_PYTORCH[ndim] if path[-1] == "kernel" else tuple(range(ndim))


def _named_leaves(variables: Tree, family: str) -> Iterator[tuple[Path, Any, list[str]]]:
    hrda = "attention" in variables["params"]
    for path, leaf in flatten_dict(select(variables, *NETWORK)).items():
        depth = leaf.shape[0] if "blocks" in path else 0
        blocks = range(depth) if depth else [None]
        yield path, leaf, [reference_name(path[1:], block, depth, family, hrda) for block in blocks]
