"""Weight files as flat dicts of arrays, from disk or from Hugging Face."""

import json
import re
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from t2s_jax.errors import UserError
from t2s_jax.packages import require
from t2s_jax.runtime.files import digest_of_file
from t2s_jax.weights.torch_file import read_torch_file

Tensors = dict[str, np.ndarray]

SUFFIXES = (".safetensors", ".pth", ".pt", ".bin", ".ckpt")
_RUNNERS = {".onnx": "ONNX Runtime (onnxruntime.InferenceSession)", ".stablehlo": "jax.export.deserialize"}
HUB_FILES = ("model.safetensors", "pytorch_model.bin")
_SECONDS_FOR_AN_ANSWER = 10
WRAPPERS = ("state_dict", "state_dict_ghiasi", "model")
_SAFETENSORS_TYPES = {
    "F64": "float64", "F32": "float32", "F16": "float16", "BF16": "bfloat16",
    "I64": "int64", "I32": "int32", "U8": "uint8", "BOOL": "bool",
}  # fmt: skip


def read_tensors(path: Path) -> Tensors:
    """The state dict in a file, out of its wrapper and without BatchNorm's counters."""
    require_weights(path)
    try:
        content = _read_safetensors(path) if _is_safetensors(path) else read_torch_file(path)
    except Exception as error:  # a damaged pickle can fail in any way
        raise UserError(
            f"Cannot read the weights in {path}: {error}. It must be a whole .safetensors, .pth "
            "or .bin file; if a download was cut short, fetch it again."
        ) from error
    for wrapper in WRAPPERS:
        if isinstance(content, dict) and isinstance(content.get(wrapper), dict):
            content = content[wrapper]
    items = content.items() if isinstance(content, dict) else ()
    tensors = {
        str(name).removeprefix("module."): value
        for name, value in items
        if isinstance(value, np.ndarray) and not str(name).endswith("num_batches_tracked")
    }
    if not tensors:
        raise UserError(f"{path} holds no state dict. Save one: torch.save(model.state_dict(), …).")
    return tensors


def config_in(path: Path) -> dict[str, Any] | None:
    """The config that `export` has put into a safetensors file."""
    if not _is_safetensors(path):
        return None
    import safetensors

    with safetensors.safe_open(path, "numpy") as file:
        metadata = file.metadata() or {}
    return json.loads(metadata["config"]) if metadata.keys() >= {"config", "input_size"} else None


def require_weights(path: Path) -> None:
    if not path.is_file():
        raise UserError(f"There is no weight file {path}. Check the path.")
    if runner := _RUNNERS.get(path.suffix.lower()):
        raise UserError(
            f"{path} is an exported model, to be run without this package, by {runner}. Here, give the "
            "workdir that it was exported from, or a .safetensors file."
        )
    if _is_safetensors(path):
        require(f"Reading {path}", "safetensors")


def _is_safetensors(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(9)[8:] == b"{"


def _read_safetensors(path: Path) -> Tensors:
    import safetensors

    # safetensors.numpy cannot give bfloat16.
    return {
        name: np.frombuffer(entry["data"], jnp.dtype(_SAFETENSORS_TYPES[entry["dtype"]])).reshape(
            entry["shape"]
        )
        for name, entry in safetensors.deserialize(path.read_bytes())
    }


def locate(source: str) -> Path:
    """The weight file that a path, a saved model's folder or a Hugging Face name stands for."""
    path = Path(source).expanduser()
    if path.is_dir():
        return next((path / name for name in HUB_FILES if (path / name).exists()), path / HUB_FILES[0])
    if path.exists() or path.suffix in SUFFIXES or not re.fullmatch(r"\w[\w.-]*/[\w.-]+(@[\w.-]+)?", source):
        return path
    name, _, revision = source.partition("@")
    return _download(name, revision or None)


def origin_of(source: str) -> dict[str, str | None]:
    """Which weights a name stands for today: their digest and, if they are the hub's, its `revision`."""
    path = locate(source)
    revision = path.parent.name if path.parent.parent.name == "snapshots" else None
    return {"name": source, "revision": revision, "sha256": digest_of_file(path)}


def _download(name: str, revision: str | None) -> Path:
    require(f"Downloading {name}", "huggingface_hub")
    import huggingface_hub as hub
    from huggingface_hub.errors import EntryNotFoundError

    for file in HUB_FILES:
        if isinstance(cached := hub.try_to_load_from_cache(name, file, revision=revision), str):
            return Path(cached)
    failure: Exception | None = None
    for file in HUB_FILES:
        try:
            # A download would try again for a minute where there is no network.
            hub.get_hf_file_metadata(
                hub.hf_hub_url(name, file, revision=revision), timeout=_SECONDS_FOR_AN_ANSWER
            )
            return Path(hub.hf_hub_download(name, file, revision=revision))
        except EntryNotFoundError as error:
            failure = failure or error
        except Exception as error:  # the hub raises its own errors and its HTTP library's
            failure = error
            break
    reason = (str(failure).strip() or repr(failure)).splitlines()[0]
    raise UserError(
        f"Cannot get the pretrained weights {name} from Hugging Face: {reason}\n"
        f"Download {' or '.join(HUB_FILES)} from https://huggingface.co/{name} and pass "
        "--config.model.pretrained=FILE. To train from scratch, which scores far lower, pass "
        "--config.model.pretrained=none."
    )
