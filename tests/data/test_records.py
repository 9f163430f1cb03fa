"""`prepare`'s TFDS records stand in for the files."""

import shutil
import socket

import numpy as np
import pytest

from t2s_jax.datasets.batching.pipeline import batches
from t2s_jax.datasets.catalog import open_dataset
from t2s_jax.errors import UserError
from tests.data.files import config_of, cropper_of, on_folder, write_folder, write_pair
from tests.support import CASES, TESTS, flags, needs

pytestmark = needs("tensorflow_datasets")
READERS = {"gta5": "gta5-off-size", "synthia": "synthia-16-bit", "cityscapes": "cityscapes-as-downloaded"}
SMALL = {"rare_classes.min_pixels": 100, "target.margins": (0, 0, 0, 0)}


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    attempts = []
    monkeypatch.setattr(socket, "getaddrinfo", lambda *where: attempts.append(where) or [])
    yield
    assert not attempts


def prepare(t2s, root, size, name="folder", status=0):
    changes = on_folder(root, size, name) | SMALL
    return t2s("prepare", "--config", "gta2cs_mitb5", "--output", "records", *flags(changes), status=status)


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("size", [(32, 50), (90, 200)])
def test_records_give_the_same_batches(name, size, t2s):
    prepare(t2s, CASES / READERS[name], size, name)
    files, records = (cropper_of(config_of(r, size, name, SMALL)) for r in (CASES / READERS[name], "records"))
    assert records.rare is not None
    np.testing.assert_equal(list(batches(records, range(5), 2)), list(batches(files, range(5), 2)))
    assert records.source.stored(0).image.size == min(
        files.source.stored(0).image.size, files.source[0].image.size
    )


def test_val_keeps_its_labels_whole(t2s, tmp_path):
    prepare(t2s, write_folder(tmp_path / "data"), (32, 40))
    files, records = (open_dataset(config_of(root, (32, 40)), "val") for root in ("data", "records"))
    np.testing.assert_equal(records[2], files[2])


def test_records_of_other_settings_or_files_are_refused(t2s, tmp_path):
    prepare(t2s, write_folder(tmp_path / "data"), (32, 40))
    assert "up to date" in prepare(t2s, "data", (32, 40))
    with pytest.raises(UserError, match=r"size is \[32, 40\] there"):
        open_dataset(config_of("records", (48, 64)), "source")
    write_pair(tmp_path / "data/images/new.png", tmp_path / "data/labels/new.png")
    assert "other files" in prepare(t2s, "data", (32, 40), status=2)


def test_records_of_format_1_open():
    size, name = (32, 50), "gta5"
    roots = (CASES / "gta5-palette", TESTS / "stored" / "records-format-1")
    files, records = (cropper_of(config_of(root, size, name, SMALL)) for root in roots)
    np.testing.assert_equal(list(batches(records, range(2), 2)), list(batches(files, range(2), 2)))


def test_a_folders_source_records_never_stand_in_for_its_target(t2s, tmp_path):
    prepare(t2s, write_folder(tmp_path / "data"), (32, 40))
    shutil.rmtree("records/t2s_folder/target")
    with pytest.raises(UserError, match="No images"):
        open_dataset(config_of("records", (32, 40)), "target")
