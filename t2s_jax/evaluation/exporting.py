"""The trained network in forms that run without this package."""

from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
from jax import Array
from ml_collections import ConfigDict
from safetensors.numpy import save_file

from t2s_jax.errors import UserError
from t2s_jax.evaluation.inference import full_size_logits
from t2s_jax.models.encoders import ENCODERS
from t2s_jax.models.network import Variables, build_model
from t2s_jax.ops import hardware
from t2s_jax.weights.convert import to_tensors

Shape = tuple[int, ...]
"""Of the input: [N, H, W, 3]."""


def _program(config: ConfigDict, variables: Variables) -> Callable[[Array], Array]:
    def logits(image: Array) -> Array:
        with hardware.assuming(hardware.PORTABLE):
            model = build_model(config).clone(dtype=jnp.dtype("float32"))
            return full_size_logits(model, variables, image.astype(jnp.float32))

    return logits


def write_stablehlo(path: Path, config: ConfigDict, variables: Variables, shape: Shape) -> None:
    export = jax.export.export(jax.jit(_program(config, variables)), platforms=("cpu", "cuda", "tpu"))
    path.write_bytes(export(jax.ShapeDtypeStruct(shape, jnp.uint8)).serialize())


def write_onnx(path: Path, config: ConfigDict, variables: Variables, shape: Shape) -> None:
    try:
        from jax2onnx import to_onnx
    except ImportError:
        raise UserError("ONNX needs the extra `onnx`: pip install '.[onnx]'") from None

    # Traced first, so that jax2onnx meets JAX's primitives and not its own versions of Flax's layers.
    image = jax.ShapeDtypeStruct(shape, jnp.uint8)
    traced = jax.make_jaxpr(_program(config, variables))(image)
    model = to_onnx(
        lambda image: jax.core.eval_jaxpr(traced.jaxpr, traced.consts, image)[0],
        [image],
        input_names=["image"],
        output_names=["logits"],
    )
    path.write_bytes(model.SerializeToString())


def write_safetensors(path: Path, config: ConfigDict, variables: Variables, shape: Shape) -> None:
    save_file(to_tensors(variables, ENCODERS[config.model.encoder].family), path, {"format": "pt"})


WRITERS = {"onnx": write_onnx, "stablehlo": write_stablehlo, "safetensors": write_safetensors}
