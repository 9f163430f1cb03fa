"""The frozen encoder's features, in a bounded store on disk, so that no picture is encoded twice."""

import hashlib
import os
import threading
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from ml_collections import ConfigDict

from t2s_jax.errors import UserError, WriteError
from t2s_jax.models.layers import INFER
from t2s_jax.models.network import Network, Variables, build_model
from t2s_jax.ops import hardware
from t2s_jax.ops.resize import resize_bilinear
from t2s_jax.runtime.files import cache_folder, replacing
from t2s_jax.runtime.progress import warn
from t2s_jax.runtime.threads import parallel_map
from t2s_jax.weights.convert import select
from t2s_jax.weights.digest import digest_of

_USUAL_GB = 10
_BATCH_ON_AN_ACCELERATOR = 8


class FeatureStore:
    """A picture's key is its pixels, which follow from its image and its view, and the encoder's weights."""

    def __init__(self, model: Network, variables: Variables) -> None:
        def encode(variables: Variables, images: Array) -> Array:
            with hardware.products_for(model.dtype):
                stages: Any = model.apply(variables, images.astype(jnp.float32), INFER, method=Network.encode)
                stages = [resize_bilinear(each, stages[-1].shape[1:3]) for each in stages]
                return jnp.concatenate(stages, axis=-1).astype(jnp.float16)

        self.cell = model.encoder.cell
        encode_stages = partial(model.apply, mode=INFER, method=Network.encode)
        stages = jax.eval_shape(encode_stages, variables, np.zeros((1, 64, 64, 3), np.float32))
        self.last_stage: int = stages[-1].shape[-1]
        """How many of a cell's features, at their end, are the encoder's last stage."""
        self._encode = hardware.jit(encode)
        self._variables = jax.device_put(variables)
        self._batch = 1 if hardware.current().platform == "cpu" else _BATCH_ON_AN_ACCELERATOR
        self._encoder = hashlib.sha256(ascii((_settings_of(model), digest_of(variables))).encode())
        self._folder = cache_folder() / "features"
        self._limit = _limit()
        self._bytes = sum(size for _, size, _ in self._files())
        self._lock = threading.Lock()

    @classmethod
    def of(cls, config: ConfigDict, variables: Variables) -> "FeatureStore":
        return cls(build_model(config), select(variables, "encoder"))

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """float16 [rows, columns, D] for uint8 [H, W, 3]: the stages side by side."""
        return self._features([image])[0]

    def each(self, images: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """In order. Neighbours of one size share a batch."""
        for features in parallel_map(self._features, self._batches(images), workers=2):
            yield from features

    def _batches(self, images: Iterable[np.ndarray]) -> Iterator[list[np.ndarray]]:
        batch: list[np.ndarray] = []
        for image in images:
            if batch and (len(batch) == self._batch or image.shape != batch[0].shape):
                yield batch
                batch = []
            batch.append(image)
        if batch:
            yield batch

    def _features(self, images: list[np.ndarray]) -> list[np.ndarray]:
        paths = list(map(self._path_of, images))
        found = {i: features for i, path in enumerate(paths) if (features := _stored(path)) is not None}
        if missing := [i for i in range(len(images)) if i not in found]:
            batch = np.stack(
                [images[i] for i in np.resize(missing, self._batch)]
            )  # one program for any count
            for i, features in zip(missing, np.asarray(self._encode(self._variables, batch)), strict=False):
                found[i] = features
                self._keep(paths[i], features)
        return [found[i] for i in range(len(images))]

    def _path_of(self, image: np.ndarray) -> Path:
        digest = self._encoder.copy()
        digest.update(ascii((image.shape, image.dtype)).encode() + image.tobytes())
        return self._folder / f"{digest.hexdigest()[:32]}.npz"

    def _keep(self, path: Path, features: np.ndarray) -> None:
        with self._lock:
            if features.nbytes > self._limit / 2:
                return
            if self._bytes + features.nbytes > self._limit:
                self._forget_the_oldest(min(0.8 * self._limit, self._limit - 2 * features.nbytes))
            try:
                with replacing(path) as scratch:
                    np.savez(scratch, features=features)  # a zip file has a checksum
                    self._bytes += scratch.stat().st_size
            except WriteError as error:
                warn(f"{error} The run goes on, and keeps no more features.")
                self._limit = 0

    def _forget_the_oldest(self, room: float) -> None:
        files = sorted(self._files())
        self._bytes = sum(size for _, size, _ in files)
        for _, size, path in files:
            if self._bytes <= room:
                break
            path.unlink(missing_ok=True)
            self._bytes -= size

    def _files(self) -> Iterator[tuple[float, int, Path]]:
        for path in self._folder.glob("[!.]*"):
            with suppress(OSError):  # another run has just removed it
                status = path.stat()
                yield status.st_mtime, status.st_size, path


def _stored(path: Path) -> np.ndarray | None:
    try:
        with np.load(path) as stored:
            features = stored["features"]
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
        return None  # absent or damaged
    with suppress(OSError):
        os.utime(path)  # the least recently used go first
    return features


def _settings_of(model: Network) -> dict[str, Any]:
    """Those that change what the same weights compute."""
    names = ("heads", "input_scale", "position_offset", "output_stride")
    settings = {name: getattr(model.encoder, name, None) for name in names}
    return settings | {"kind": type(model.encoder).__name__, "dtype": str(model.dtype)}


def _limit() -> float:
    text = os.environ.get("T2S_FEATURES_GB", _USUAL_GB)
    try:
        return float(text) * 1e9
    except ValueError:
        raise UserError(f"T2S_FEATURES_GB must be a number of gigabytes, not {text!r}.") from None
