"""The trained network in forms that run without this package."""

import json
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr
from ml_collections import ConfigDict

from t2s_jax.config.resolving import flat_settings
from t2s_jax.config.settings import as_config
from t2s_jax.datasets.palettes import palette_of
from t2s_jax.errors import UserError
from t2s_jax.formats.images.intensity import by_band
from t2s_jax.inference.cleaning import CleanUp
from t2s_jax.inference.input_plan import InputPlan
from t2s_jax.inference.scores import LEAST_PROBABILITY, image_scores, network_scores
from t2s_jax.inference.zoom import TargetMemory
from t2s_jax.models.encoders import ENCODERS
from t2s_jax.models.network import Variables, build_model
from t2s_jax.models.small import tenths_of
from t2s_jax.ops import hardware
from t2s_jax.packages import is_installed, require
from t2s_jax.runtime.progress import Progress
from t2s_jax.weights.convert import to_tensors
from t2s_jax.weights.vfm_uda import ITS_TWIN, MASK_TOKEN


def description(config: ConfigDict, memory: TargetMemory | None) -> dict[str, str]:
    """What an export carries beside its weights. Each value is JSON."""
    plan = InputPlan.of(config)
    facts = {
        "classes": config.classes,
        "palette": palette_of(config)[: len(config.classes)].tolist(),
        "input_scale": (0, 255) if isinstance(plan.scale, str) else plan.scale,
        "input_bands": plan.bands,
        "input_size": plan.input_size,
        "zoom": memory and memory.zoom(plan.size),
        "smallest_piece": config.inference.smallest_piece,
        "smallest_hole": config.inference.smallest_hole,
    }
    if CleanUp.of(config).is_on:
        facts["left_out"] = "The clean-up by smallest_piece and smallest_hole. Apply it to the argmax."
    return {key: json.dumps(value) for key, value in facts.items()}


def input_of(config: ConfigDict, batch: int | None) -> jax.ShapeDtypeStruct:
    """A model of images of more than 8 bits takes their stored values, and scales them itself."""
    plan = InputPlan.of(config)
    dtype = "uint8" if isinstance(plan.scale, str) else "float32"
    return jax.ShapeDtypeStruct((batch or 1, *plan.input_size, 3), dtype)


def _portable_scores(config: ConfigDict, variables: Variables, images: Array) -> Array:
    with hardware.assuming(hardware.PORTABLE):
        model = build_model(config).clone(dtype=jnp.dtype("float32"))
        return network_scores(model, variables, images, by_probability=InputPlan.of(config).by_probability)


def _logits(config: ConfigDict, variables: Variables, images: Array) -> Array:
    plan = InputPlan.of(config)

    def in_one_batch(windows: Iterator[Array]) -> list[Array]:
        parts = list(windows)
        scores = _portable_scores(config, variables, jnp.concatenate(parts))
        return [scores[i * len(images) : (i + 1) * len(images)] for i in range(len(parts))]

    if not isinstance(plan.scale, str):
        black, white = by_band(plan.scale)
        levels = (images - black) * (255 / (white - black))
        images = jnp.round(jnp.where(levels > 0, jnp.minimum(levels, 255), 0))  # NaN is black
    scores = image_scores(in_one_batch, plan, images.astype(jnp.float32))
    return jnp.log(jnp.maximum(scores, LEAST_PROBABILITY)) if plan.by_probability else scores


def write_stablehlo(
    path: Path, config: ConfigDict, variables: Variables, batch: int | None, facts: dict[str, str]
) -> None:
    export = jax.export.export(jax.jit(partial(_logits, config, variables)), platforms=("cpu", "cuda", "tpu"))
    path.write_bytes(export(input_of(config, batch)).serialize())


def require_packages(form: str) -> None:
    """For one of `WRITERS`."""
    if form == "safetensors":
        require("This format", "safetensors")
    elif form == "stablehlo":
        require("This format", "flatbuffers")
    elif form == "onnx" and not (is_installed("jax2onnx") and is_installed("onnx")):
        raise UserError("ONNX needs jax2onnx, which is in the extra `onnx`: pip install '.[onnx]'")


def write_onnx(
    path: Path, config: ConfigDict, variables: Variables, batch: int | None, facts: dict[str, str]
) -> None:
    """Without a `batch`, the graph loops over any number of images."""
    require_packages("onnx")
    from t2s_jax.inference.export.onnx_graph import finished, for_any_batch

    if is_small(config):
        _write_small(path, config, variables, [batch or "batch", *config.val.size], facts)
        return
    program = partial(_logits, config, variables)
    # Without `jit`, a scan over blocks is traced as a plain sequence, which OpenCV needs.
    model = _as_onnx(jax.disable_jit(bool(batch))(program), input_of(config, batch))
    model = finished(model if batch else for_any_batch(model), facts)
    path.write_bytes(model.SerializeToString())


def write_onnx_for_any_size(
    path: Path, config: ConfigDict, variables: Variables, facts: dict[str, str]
) -> None:
    """It holds the network at each size to which `Segmenter` pads, since the padding changes its output."""
    require_packages("onnx")
    from t2s_jax.inference.export.onnx_graph import for_any_batch
    from t2s_jax.inference.export.onnx_sizes import for_any_size

    plan = InputPlan.of(config)
    if plan.window:
        raise UserError("This model slides over an image, which --any-size does not do. Leave that out.")
    if is_small(config):
        _write_small(path, config, variables, ["batch", "height", "width"], facts)
        return
    networks = {}
    for size in Progress("tracing", len(plan.padded_sizes()), unit="size").track(plan.padded_sizes()):
        image = jax.ShapeDtypeStruct((1, *size, 3), "float32")
        networks[size] = for_any_batch(_as_onnx(partial(_portable_scores, config, variables), image))
    path.write_bytes(for_any_size(networks, plan, facts).SerializeToString())


def is_small(config: ConfigDict) -> bool:
    """Whether it is the network that `distill` makes, whose graph has no loop."""
    is_its_encoder = config.model.encoder in ("small", "small_tiny")
    return (
        is_its_encoder
        and config.model.decoder == "light"
        and not (config.correction.points or config.inference.slide)
    )


def _write_small(
    path: Path, config: ConfigDict, variables: Variables, sides: list[int | str], facts: dict[str, str]
) -> None:
    from t2s_jax.inference.export.onnx_sizes import small_model

    model = small_model(variables, tenths_of(config.model.input_scale), InputPlan.of(config), sides, facts)
    path.write_bytes(model.SerializeToString())


def _as_onnx(program: Callable[[Array], Array], image: jax.ShapeDtypeStruct) -> Any:
    from jax._src import core
    from jax2onnx import to_onnx

    if not hasattr(core, "ClosedJaxpr"):  # jax2onnx 0.17 still looks for it where it was until JAX 0.12
        vars(core)["ClosedJaxpr"] = ClosedJaxpr
    # Traced first, so that jax2onnx meets JAX's primitives and not its own versions of Flax's layers.
    traced = jax.make_jaxpr(program)(image)
    return to_onnx(
        lambda image: jax.core.eval_jaxpr(traced.jaxpr, traced.consts, image)[0],
        [image],
        input_names=["image"],
        output_names=["logits"],
    )


def write_safetensors(
    path: Path, config: ConfigDict, variables: Variables, batch: int | None, facts: dict[str, str]
) -> None:
    from safetensors.numpy import save

    tensors = to_tensors(variables, ENCODERS[config.model.encoder].family)
    if MASK_TOKEN in tensors:
        tensors[ITS_TWIN] = tensors[MASK_TOKEN].copy()
    path.write_bytes(save(tensors, {"format": "pt", "config": json.dumps(_without_paths(config))} | facts))


def _without_paths(config: ConfigDict) -> dict[str, Any]:
    """A file that is passed on does not tell where its maker keeps things."""
    flat = flat_settings(config)
    paths = {
        key: os.path.basename(x)
        for key, x in flat.items()
        if isinstance(x, str) and x.startswith(("/", "~", "gs:"))
    }
    return as_config(flat | paths | {"more_sources": ()}).to_dict()


WRITERS = {"onnx": write_onnx, "stablehlo": write_stablehlo, "safetensors": write_safetensors}
