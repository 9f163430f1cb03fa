"""The trained network in forms that run without this package."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr
from ml_collections import ConfigDict

from t2s_jax.datasets.palettes import palette_of
from t2s_jax.errors import UserError
from t2s_jax.formats.sizes import Size
from t2s_jax.inference.cleaning import CleanUp
from t2s_jax.inference.segmenter import full_size_logits, input_reading, mirrors, padded_sizes, window_of
from t2s_jax.models.encoders import ENCODERS
from t2s_jax.models.network import Variables, build_model
from t2s_jax.ops import hardware
from t2s_jax.ops.mirror import merge_mirrored
from t2s_jax.packages import is_installed, require
from t2s_jax.runtime.progress import Progress
from t2s_jax.weights.convert import to_tensors
from t2s_jax.weights.vfm_uda import ITS_TWIN, MASK_TOKEN


def description(config: ConfigDict) -> dict[str, str]:
    """What an export carries beside its weights. Each value is JSON."""
    (scale, bands), count = input_reading(config), len(config.classes)
    facts = {
        "classes": config.classes,
        "palette": palette_of(config)[:count].tolist(),
        "input_scale": (0, 255) if isinstance(scale, str) else scale,
        "input_bands": bands,
        "input_size": input_size(config),
        "smallest_piece": config.inference.smallest_piece,
        "smallest_hole": config.inference.smallest_hole,
    }
    if CleanUp.of(config).is_on:
        facts["left_out"] = "The clean-up by smallest_piece and smallest_hole. Apply it to the argmax."
    return {key: json.dumps(value) for key, value in facts.items()}


def input_size(config: ConfigDict) -> Size:
    """The graph of a model that slides takes one window."""
    return window_of(config) or config.val.size


def input_type(config: ConfigDict) -> str:
    """A model of images of more than 8 bits takes their stored values, and scales them itself."""
    return "uint8" if isinstance(input_reading(config)[0], str) else "float32"


def _portable_logits(config: ConfigDict, variables: Variables, image: Array) -> Array:
    with hardware.assuming(hardware.PORTABLE):
        return full_size_logits(build_model(config).clone(dtype=jnp.dtype("float32")), variables, image)


def _program(config: ConfigDict, variables: Variables) -> Callable[[Array], Array]:
    scale = input_reading(config)[0]

    def logits(image: Array) -> Array:
        image = image.astype(jnp.float32)
        if not isinstance(scale, str):
            levels = (image - scale[0]) * (255 / (scale[1] - scale[0]))
            image = jnp.round(jnp.where(levels > 0, jnp.minimum(levels, 255), 0))  # NaN is black
        if mirrors(config):
            image = jnp.concatenate([image, image[:, :, ::-1]])
        scores = _portable_logits(config, variables, image)
        by_probability = config.inference.average == "probabilities"
        if not mirrors(config):
            return jax.nn.log_softmax(scores) if by_probability else scores
        merged = merge_mirrored(
            scores[: len(scores) // 2], scores[len(scores) // 2 :, :, ::-1], by_probability
        )
        return merged - math.log(2) if by_probability else merged

    return logits


def write_stablehlo(path: Path, config: ConfigDict, variables: Variables, batch: int | None) -> None:
    shape = (batch or 1, *input_size(config), 3)
    export = jax.export.export(jax.jit(_program(config, variables)), platforms=("cpu", "cuda", "tpu"))
    path.write_bytes(export(jax.ShapeDtypeStruct(shape, input_type(config))).serialize())


def require_packages(form: str) -> None:
    """For one of `WRITERS`."""
    if form == "safetensors":
        require("This format", "safetensors")
    elif form == "stablehlo":
        require("This format", "flatbuffers")
    elif form == "onnx" and not (is_installed("jax2onnx") and is_installed("onnx")):
        raise UserError("ONNX needs jax2onnx, which is in the extra `onnx`: pip install '.[onnx]'")


def write_onnx(path: Path, config: ConfigDict, variables: Variables, batch: int | None) -> None:
    """Without a `batch`, the graph loops over any number of images."""
    require_packages("onnx")
    from t2s_jax.inference.export.onnx_graph import finished, for_any_batch

    model = _as_onnx(_program(config, variables), (batch or 1, *input_size(config), 3), input_type(config))
    model = finished(model if batch else for_any_batch(model), description(config))
    path.write_bytes(model.SerializeToString())


def write_onnx_for_any_size(path: Path, config: ConfigDict, variables: Variables) -> None:
    """It holds the network at each size to which `Segmenter` pads, since the padding changes its output."""
    require_packages("onnx")
    from t2s_jax.inference.export.onnx_graph import for_any_batch
    from t2s_jax.inference.export.onnx_sizes import Steps, for_any_size

    if window_of(config):
        raise UserError("This model slides over an image, which --any-size does not do. Leave that out.")
    by_probability, scale = config.inference.average == "probabilities", input_reading(config)[0]

    def scores(image: Array) -> Array:
        logits = _portable_logits(config, variables, image)
        return jax.nn.softmax(logits) if by_probability else logits

    sizes = Progress("tracing", len(padded_sizes(config.val.size)), unit="size").track(
        padded_sizes(config.val.size)
    )
    networks = {size: for_any_batch(_as_onnx(scores, (1, *size, 3), "float32")) for size in sizes}
    steps = Steps(None if isinstance(scale, str) else scale, config.val.size, mirrors(config), by_probability)
    path.write_bytes(for_any_size(networks, steps, description(config)).SerializeToString())


def _as_onnx(program: Callable[[Array], Array], shape: tuple[int, ...], dtype: str) -> Any:
    from jax._src import core
    from jax2onnx import to_onnx

    if not hasattr(core, "ClosedJaxpr"):  # jax2onnx 0.17 still looks for it where it was until JAX 0.12
        vars(core)["ClosedJaxpr"] = ClosedJaxpr
    # Traced first, so that jax2onnx meets JAX's primitives and not its own versions of Flax's layers.
    image = jax.ShapeDtypeStruct(shape, dtype)
    traced = jax.make_jaxpr(program)(image)
    return to_onnx(
        lambda image: jax.core.eval_jaxpr(traced.jaxpr, traced.consts, image)[0],
        [image],
        input_names=["image"],
        output_names=["logits"],
    )


def write_safetensors(path: Path, config: ConfigDict, variables: Variables, batch: int | None) -> None:
    from safetensors.numpy import save

    tensors = to_tensors(variables, ENCODERS[config.model.encoder].family)
    if MASK_TOKEN in tensors:
        tensors[ITS_TWIN] = tensors[MASK_TOKEN].copy()
    path.write_bytes(save(tensors, {"format": "pt"} | description(config)))


WRITERS = {"onnx": write_onnx, "stablehlo": write_stablehlo, "safetensors": write_safetensors}
