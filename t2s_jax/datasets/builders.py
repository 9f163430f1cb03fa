"""TFDS builders, which write a data set as ArrayRecord files at its training size."""

import contextlib
import io
import tempfile
from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np

from t2s_jax.datasets.dataset import Census, Dataset
from t2s_jax.datasets.layouts import LAYOUTS
from t2s_jax.datasets.records import FORMAT, VERSION, builder_name, record_folder
from t2s_jax.datasets.tf_runtime import tensorflow_datasets
from t2s_jax.formats.sizes import fitted_size, resize_image, resize_label
from t2s_jax.runtime import buckets
from t2s_jax.runtime.files import writing
from t2s_jax.runtime.progress import Progress
from t2s_jax.runtime.threads import parallel_map

tfds = tensorflow_datasets()


class Records(tfds.core.GeneratorBasedBuilder, skip_registration=True):  # type: ignore[name-defined,call-arg]
    """One role's images and class indices, in the order of their names."""

    VERSION = tfds.core.Version(VERSION)

    def __init__(
        self, dataset: Dataset, census: Census, origin: dict[str, Any], role: str, data_dir: str
    ) -> None:
        self._dataset = dataset
        self._census = census
        self._origin = origin
        self._role = role
        config = tfds.core.BuilderConfig(name=role)
        super().__init__(data_dir=data_dir, config=config, file_format="array_record")

    def _info(self) -> Any:
        features = {"image": tfds.features.Image(encoding_format="png")}
        if self._dataset.labelled:
            features["label"] = tfds.features.Image(shape=(None, None, 1), encoding_format="png")
        metadata = tfds.core.MetadataDict(
            format=FORMAT,
            origin=self._origin,
            digests=self._dataset.digests(),
            names=list(self._dataset.names),
            pixels=self._census.pixels.tolist() if self._dataset.labelled else None,
            areas=self._census.areas.tolist(),
            full_size_labels=self._role == "val",
        )
        return tfds.core.DatasetInfo(
            builder=self,
            features=tfds.features.FeaturesDict(features),
            metadata=metadata,
            disable_shuffling=True,
        )

    def _split_generators(self, dl_manager: object) -> dict[str, Any]:
        return {"records": self._generate_examples()}

    def _generate_examples(self) -> Iterator[tuple[int, dict[str, io.BytesIO]]]:
        encoded = parallel_map(self._encode, range(len(self._dataset)))
        yield from enumerate(Progress(f"writing {self._role}", len(self._dataset)).track(encoded))

    def _encode(self, index: int) -> dict[str, io.BytesIO]:
        image, label = self._dataset.stored(index)
        size = fitted_size(image.shape, self._dataset.size)
        if size[0] * size[1] < image.shape[0] * image.shape[1]:
            image = resize_image(image, size)
            # mIoU is counted at the label's own size.
            label = label if label is None or self._role == "val" else resize_label(label, size)
        record = {"image": _png(image[..., ::-1])}
        return record if label is None else record | {"label": _png(label)}


BUILDERS = {
    name: type(name.title(), (Records,), {"name": builder_name(name), "__module__": __name__})
    for name in LAYOUTS
}


def write_records(dataset: Dataset, census: Census, origin: dict[str, Any], role: str, folder: str) -> None:
    if buckets.in_bucket(folder):  # TFDS renames a folder when it has finished
        with tempfile.TemporaryDirectory() as scratch:
            write_records(dataset, census, origin, role, scratch)
            with buckets.reaching(folder):
                places = (record_folder(root, origin["name"], role) for root in (scratch, folder))
                buckets.copy_folder(next(places), next(places), last="metadata.json")
        return
    builder = BUILDERS[origin["name"]](dataset, census, origin, role, folder)
    download = tfds.download.DownloadConfig(try_download_gcs=False)
    with contextlib.redirect_stdout(io.StringIO()):  # it announces a download that never happens
        try:
            builder.download_and_prepare(download_config=download)
        except (OSError, RuntimeError) as error:  # ArrayRecord reports a full disk as a RuntimeError
            with writing(record_folder(folder, origin["name"], role)):
                raise OSError(str(error).splitlines()[0]) from error


def _png(pixels: np.ndarray) -> io.BytesIO:
    return io.BytesIO(cv2.imencode(".png", pixels)[1].tobytes())
