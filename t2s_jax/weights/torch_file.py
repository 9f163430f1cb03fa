"""Reads both of `torch.save`'s formats without PyTorch, and without running code from the file."""

import io
import pickle
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
STORAGES = {
    "FloatStorage": "float32",
    "DoubleStorage": "float64",
    "HalfStorage": "float16",
    "BFloat16Storage": "bfloat16",
    "LongStorage": "int64",
    "IntStorage": "int32",
    "ShortStorage": "int16",
    "CharStorage": "int8",
    "ByteStorage": "uint8",
    "BoolStorage": "bool",
}


class _Storage(NamedTuple):
    key: str
    dtype: np.dtype


class _Tensor(NamedTuple):
    storage: _Storage
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def cut_from(self, raw: bytes) -> np.ndarray:
        size = self.storage.dtype.itemsize
        strides = [stride * size for stride in self.strides]
        # NumPy refuses a view that reaches outside `raw`.
        return np.ndarray(self.shape, self.storage.dtype, raw, self.offset * size, strides)


class _Inert(dict):
    """Stands in for every class and function that a file names. It holds items and does nothing."""

    def __init__(self, *arguments: object, **keywords: object) -> None:
        super().__init__()

    def __setstate__(self, state: object) -> None:
        pass

    def append(self, item: object) -> None:
        pass

    def __call__(self, *arguments: object, **keywords: object) -> "_Inert":
        return _Inert()

    add = append

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file, encoding="latin1")
        self.storages: dict[str, _Storage] = {}

    def find_class(self, module: str, name: str) -> Any:
        if module in ("torch", "torch.cuda") and name in STORAGES:
            return STORAGES[name]
        if module == "torch._utils" and name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return lambda *fields: _Tensor(*fields[:4])
        if module == "torch._utils" and name == "_rebuild_parameter":
            return lambda tensor, *_: tensor
        if (module, name) == ("collections", "OrderedDict"):
            return _ordered_dict
        return type(name, (_Inert,), {})

    def persistent_load(self, identity: Any) -> _Storage:
        _, dtype, key, *_ = identity
        dtype = dtype if dtype in STORAGES.values() else "uint8"  # an odd one belongs to no network
        return self.storages.setdefault(key, _Storage(key, jnp.dtype(dtype)))


def _ordered_dict(pairs: Any = ()) -> _Inert:
    result = _Inert()
    result.update(pairs)  # Python 2 passed the items here
    return result


def read_torch_file(path: Path) -> Any:
    """What was saved, with NumPy arrays for tensors and empty dicts for other objects."""
    with path.open("rb") as file:
        is_zip = file.read(4) == b"PK\x03\x04"
        file.seek(0)
        return _read_zip(file) if is_zip else _read_legacy(file)


def _read_zip(file: IO[bytes]) -> Any:
    with zipfile.ZipFile(file) as archive:
        top = archive.namelist()[0].split("/")[0]
        content = _Unpickler(io.BytesIO(archive.read(f"{top}/data.pkl"))).load()
        return _with_arrays(content, lambda key: archive.read(f"{top}/data/{key}"))


def _read_legacy(file: IO[bytes]) -> Any:
    """Five pickles (magic, version, system, content, storage keys), then each storage."""
    if _Unpickler(file).load() != LEGACY_MAGIC:
        raise ValueError("it is not a file that torch.save wrote")
    for _ in range(2):
        _Unpickler(file).load()
    unpickler = _Unpickler(file)
    content = unpickler.load()
    raw = {}
    for key in _Unpickler(file).load():
        size = int.from_bytes(file.read(8), "little") * unpickler.storages[key].dtype.itemsize
        raw[key] = file.read(size)
        if len(raw[key]) < size:
            raise ValueError("it ends early")
    return _with_arrays(content, raw.__getitem__)


def _with_arrays(content: Any, read: Callable[[str], bytes]) -> Any:
    if isinstance(content, _Tensor):
        return content.cut_from(read(content.storage.key))
    if isinstance(content, dict):
        # The rest of a training checkpoint is most of its size, and may refer to itself.
        wanted = (
            ["state_dict"] if isinstance(content.get("state_dict"), dict) else content.keys() - {"optimizer"}
        )
        return {k: _with_arrays(v, read) for k, v in content.items() if k in wanted}
    return content
