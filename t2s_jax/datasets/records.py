"""Reading the TFDS records that `prepare` wrote."""

import hashlib
import json
import os
import tempfile
import threading
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from etils import epath
from ml_collections import ConfigDict

from t2s_jax.datasets.dataset import Census, Dataset, Example
from t2s_jax.datasets.finding.list_file import listed_names
from t2s_jax.datasets.layouts import LAYOUTS
from t2s_jax.datasets.tf_runtime import tensorflow_datasets
from t2s_jax.errors import UserError, grouped
from t2s_jax.runtime import buckets
from t2s_jax.runtime.files import cache_folder
from t2s_jax.runtime.progress import Progress, say, warn
from t2s_jax.runtime.threads import parallel_map

FORMAT = 1
VERSION = "1.0.0"
ROLES = ("source", "target", "val")
READING_KEYS = ("images", "labels", "labels_drawn", "without_outlines", "scale", "bands", "tile")


def builder_name(name: str) -> str:
    return f"t2s_{name}"


def record_folder(root: str, name: str, role: str) -> epath.Path:
    return epath.Path(buckets.located(os.path.expanduser(root))) / builder_name(name) / role / VERSION


def origin_of(settings: ConfigDict, classes: Sequence[str], labelled: bool) -> dict[str, Any]:
    """The settings that shaped the records, as JSON holds them."""
    origin = {"name": settings.name, "split": settings.split, "size": settings.size}
    if labelled:
        origin |= {"classes": classes, "label_map": settings.label_map}
    plain = ("auto", "type", ())
    origin |= {key: settings[key] for key in READING_KEYS if settings.get(key, "auto") not in plain}
    return json.loads(json.dumps(origin))


def find_records(settings: ConfigDict, role: str) -> epath.Path | None:
    """This role's records under `settings.root`, or else another role's of the same published split."""
    roles = (role,) if settings.name == "folder" else dict.fromkeys((role, *ROLES))
    folders = [record_folder(settings.root, settings.name, r) for r in roles]
    with buckets.reaching(settings.root) if buckets.url_of(settings.root) else nullcontext():
        there = [folder for folder in folders if (folder / "metadata.json").exists()]
    matching = (f for f in there if read_metadata(f)["origin"]["split"] == settings.split)
    return next(matching, there[0] if there else None)


def read_metadata(folder: epath.Path) -> dict[str, Any]:
    try:
        metadata = json.loads((folder / "metadata.json").read_text())
    except ValueError as error:
        raise UserError(f"{folder} is damaged ({error}). Remove it and run `prepare`.") from error
    if metadata["format"] > FORMAT:
        raise UserError(f"{folder} was prepared by a newer t2s-jax. Upgrade to read it.")
    return metadata


class RecordDataset(Dataset):
    def __init__(self, folder: epath.Path, settings: ConfigDict, classes: Sequence[str], role: str) -> None:
        self.size = settings.size
        self.labelled = role != "target"
        self._folder = folder
        self._class_count = len(classes)
        self._metadata = metadata = read_metadata(folder)
        wanted = origin_of(settings, classes, self.labelled)
        differences = [
            f"{key} is {metadata['origin'].get(key)} there and {value} here"
            for key, value in wanted.items()
            if metadata["origin"].get(key) != value
        ]
        if role == "val" and not metadata["full_size_labels"]:
            differences.append("its labels were reduced for training")
        if differences:
            raise UserError(
                f"{folder} was prepared for other settings: {'; '.join(differences)}. "
                "Run `prepare` with this config, into another folder."
            )
        self.problems: list[str] = []
        self.scale = tuple(metadata["origin"]["scale"]) if "scale" in metadata["origin"] else None
        """By which images of more than 8 bits were reduced to 8."""
        self.names = metadata["names"]
        if settings.list:
            ending = LAYOUTS[settings.name].image_ending
            self.names = listed_names(settings.list, self.names, ending, self.problems, settings.split)
        elif subset := metadata["origin"].get("list"):
            warn(f"{folder} holds only the images of the list {subset}.")
        position = {name: index for index, name in enumerate(metadata["names"])}
        self._positions = [position[name] for name in self.names]
        tfds = tensorflow_datasets()
        from tensorflow_datasets.proto import tf_example_pb2

        self._parse = tf_example_pb2.Example.FromString
        self._records = tfds.builder_from_directory(_local_copy(folder)).as_data_source(
            "records", deserialize_method=tfds.decode.DeserializeMethod.RAW_BYTES
        )
        self._reading = threading.Lock()  # the readers are opened lazily, and not thread-safely

    def stored(self, index: int) -> Example:
        try:
            with self._reading:
                raw = self._records[self._positions[index]]
            features = self._parse(raw).features.feature
            image = _decode(features["image"], cv2.IMREAD_COLOR_RGB)
            label = _decode(features["label"], cv2.IMREAD_GRAYSCALE) if self.labelled else None
        except Exception as error:  # ArrayRecord, protobuf and OpenCV each have their own
            raise UserError(
                f"Cannot read {self.names[index]} in {self._folder}: {error}. Prepare it again."
            ) from error
        return Example(image, label)

    def digests(self) -> list[tuple[str, ...]] | None:
        """Those of the files that the records were made from."""
        stored = self._metadata.get("digests")
        return stored and [tuple(stored[i]) if self.labelled else (stored[i][0], "") for i in self._positions]

    def census(self, thorough: bool = False) -> Census:
        pixels = np.zeros((len(self), self._class_count), np.int32)
        if self.labelled:
            pixels[:] = np.array(self._metadata["pixels"])[self._positions]
        areas = np.array(self._metadata["areas"])[self._positions]
        faults = parallel_map(self._fault, range(len(self) if thorough else 0))
        found = filter(None, Progress("reading records", len(self)).track(faults))
        return Census(pixels, areas, [*self.problems, *grouped(found)])

    def _fault(self, index: int) -> tuple[str, str] | None:
        try:
            self.stored(index)
        except UserError as error:
            return self.names[index], str(error)
        return None


def _local_copy(folder: epath.Path) -> epath.Path | Path:
    """Training reads records in random order, for which a bucket is too slow."""
    if not buckets.url_of(folder):
        return folder
    with buckets.reaching(folder):
        described = (folder / "metadata.json").read_bytes()
        local = cache_folder() / "records" / hashlib.sha256(str(folder).encode() + described).hexdigest()[:16]
        if not local.exists():
            say(f"Copying {folder} to {local}")
            local.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=local.parent) as scratch:
                buckets.copy_folder(folder, whole := Path(scratch, "whole"), "metadata.json")
                with suppress(OSError):  # another process of this host was quicker
                    whole.rename(local)
    return local


def _decode(feature: Any, mode: int) -> np.ndarray:
    pixels = cv2.imdecode(np.frombuffer(feature.bytes_list.value[0], np.uint8), mode)
    if pixels is None:
        raise ValueError("the record is damaged")
    return pixels
