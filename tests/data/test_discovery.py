"""Finding and pairing files, and remembering what they hold."""

import os

import numpy as np
import pytest

from t2s_jax.config import load_config
from t2s_jax.datasets.catalog import open_dataset, open_datasets
from t2s_jax.datasets.reading import label_readers
from t2s_jax.errors import UserError
from tests.data.files import CITYSCAPES_IDS, config_of, save, write_folder, write_pair


def names_in(root, name="folder", role="source", **settings):
    changes = {f"{role}.{k}": v for k, v in (settings | {"name": name, "root": root}).items()}
    return list(open_datasets(load_config("gta2cs_mitb5", changes), [role])[role].names)


@pytest.mark.parametrize(
    ("images", "labels"),
    [("images", "labels"), ("GTA5/images", "GTA5/labels"), ("0{i}_images/images", "0{i}_labels/labels")],
)
def test_gta5_however_it_was_unpacked(images, labels, tmp_path):
    written = [
        write_pair(*(tmp_path / f.format(i=i) / f"0000{i}.png" for f in (images, labels)), ids=CITYSCAPES_IDS)
        for i in (1, 2)
    ]
    save(np.zeros((2, 2), np.uint8), tmp_path / "__MACOSX/images/00009.png")
    (tmp_path / "read_mapping.m").touch()
    dataset = open_dataset(config_of(tmp_path, name="gta5"), "source")
    assert (dataset.names, dataset.problems) == (["00001", "00002"], [])
    np.testing.assert_array_equal([dataset.stored(i).label for i in (0, 1)], written)


def test_cityscapes_in_its_archives_folders(tmp_path):
    for split in ("train", "val"):
        write_pair(
            tmp_path / f"leftImg8bit_trainvaltest/leftImg8bit/{split}/ulm/ulm_1_leftImg8bit.png",
            tmp_path / f"gtFine_trainvaltest/gtFine/{split}/ulm/ulm_1_gtFine_labelIds.png",
            ids=CITYSCAPES_IDS,
        )
    assert names_in(tmp_path, "cityscapes", "target") == ["train/ulm/ulm_1"]
    assert names_in(tmp_path, "cityscapes", "val") == ["val/ulm/ulm_1"]


def test_acdc(tmp_path):
    for place in ("fog/train", "snow/train", "fog/val"):
        label = write_pair(
            tmp_path / f"rgb_anon/{place}/G1/f_rgb_anon.png",
            tmp_path / f"gt/{place}/G1/f_gt_labelTrainIds.png",
        )
        write_pair(tmp_path / f"rgb_anon/{place}_ref/G1/f_rgb_ref_anon.png", None)
        save(label, tmp_path / f"gt/{place}/G1/f_gt_invIds.png")
    assert names_in(tmp_path, "acdc", "target") == ["fog/train/G1/f", "snow/train/G1/f"]
    val = open_dataset(load_config("cs2acdc_mic", {"val.root": tmp_path}), "val")
    assert val.names == ["fog/val/G1/f"] and (val.stored(0).label == label).all()


def test_dark_zurich_trains_on_the_night(tmp_path):
    for place in ("train/day", "train/twilight", "train/night"):
        write_pair(tmp_path / f"rgb_anon/{place}/G1/f_rgb_anon.png", None)
    write_pair(
        tmp_path / "rgb_anon/val/night/G2/f_rgb_anon.png", tmp_path / "gt/val/night/G2/f_gt_labelTrainIds.png"
    )
    write_pair(tmp_path / "rgb_anon/val_ref/day/G2_ref/f_ref_rgb_anon.png", None)
    assert names_in(tmp_path, "dark_zurich", "target") == ["train/night/G1/f"]
    assert names_in(tmp_path, "dark_zurich", "val") == ["val/night/G2/f"]


def test_sub_folders_odd_names_and_links(tmp_path):
    write_pair(tmp_path / "images/a/x.1 [b].JPG", tmp_path / "labels/a/x.1 [b].png")
    write_pair(tmp_path / "images/b/cafe\u0301.png", tmp_path / "labels/b/caf\u00e9.png")
    (tmp_path / "images/loop").symlink_to(tmp_path / "images")
    assert names_in(tmp_path) == ["a/x.1 [b]", "b/caf\u00e9"]


def test_a_target_may_be_a_bare_folder(tmp_path):
    write_pair(tmp_path / "a.jpg", None)
    assert names_in(tmp_path, role="target") == ["a"]
    write_pair(tmp_path / "masks/a.png", None)
    with pytest.raises(UserError, match=r"masks in .* may hold labels"):
        names_in(tmp_path, role="target")


@pytest.mark.parametrize(("extra", "message"), [("images/0.jpg", "one stem"), ("labels/9.png", "no image")])
def test_unpaired_files(extra, message, tmp_path):
    write_pair(write_folder(tmp_path) / extra, None)
    with pytest.raises(UserError, match=f"{message}.*{extra}"):
        names_in(tmp_path)


def test_val_is_never_taken_from_the_train_split(tmp_path):
    write_folder(tmp_path / "train")
    with pytest.raises(UserError, match="no split 'val'"):
        names_in(tmp_path, role="val")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", ["0\n2", "2\r\n\r\n 0 \r\n", "# chosen\nimages\\0.png\n./images/2.png\n2\n"])
def test_list_files(encoding, text, tmp_path):
    (tmp_path / "list.txt").write_bytes(text.encode(encoding))
    assert names_in(write_folder(tmp_path), list=tmp_path / "list.txt") == ["0", "2"]


def test_patterns_in_place_of_a_list(tmp_path):
    assert names_in(write_folder(tmp_path, 12), list="1*, 5") == ["1", "10", "11", "5"]
    with pytest.raises(UserError, match=r"pattern x\*"):
        names_in(tmp_path, list="x*")


def test_a_list_that_names_a_missing_image(tmp_path):
    (tmp_path / "list.txt").write_text("0\nlost\n")
    with pytest.raises(UserError, match="not there: lost"):
        names_in(write_folder(tmp_path), list=tmp_path / "list.txt")


def test_labels_are_read_once_and_again_when_they_change(tmp_path, monkeypatch):
    config, opened, read_label = config_of(write_folder(tmp_path)), [], label_readers.read_label
    monkeypatch.setattr(
        label_readers, "read_label", lambda path, *more: opened.append(path) or read_label(path, *more)
    )
    before = sorted(tmp_path.rglob("*"))
    first, second = (open_dataset(config, "source").census().pixels for _ in range(2))
    assert len(opened) == 3 and (first == second).all()
    assert sorted(tmp_path.rglob("*")) == before  # so the data may be read-only

    changed = tmp_path / "labels/1.png"
    times = changed.stat()
    save(np.full((48, 64), 4, np.uint8), changed)
    os.utime(changed, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert open_dataset(config, "source").census().pixels[1, 4] == 48 * 64
    assert opened[3:] == [str(changed)]
