"""The streets configs read the full public data sets, laid out as data/README.md says."""

import numpy as np
import pytest

from t2s_jax.config import load_config
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.datasets.label_spaces import CLASSES, label_table
from t2s_jax.errors import UserError
from t2s_jax.formats.masks.reading import read_label
from tests.data.files import save

IDDA_NAMES = {6: "road", 7: "road", 10: "car", 16: "bicycle", 17: "motorcycle", 18: "rider", 20: "sky"}


def in_red(ids):
    return np.stack([ids, 0 * ids, 0 * ids], axis=-1)


def test_idda_by_scenario_with_ids_grey_or_in_the_red_channel(tmp_path):
    ids = np.tile(np.uint8([*IDDA_NAMES, 23]), (4, 1))
    for scenario, label in (("T01_CS_A", ids), ("T07_HRN_J", in_red(ids))):
        save(in_red(ids), tmp_path / scenario / "images/1.jpg")
        save(label, tmp_path / scenario / "labels/1.png")
    source = open_datasets(load_config("streets", {"source.root": str(tmp_path)}), ["source"])["source"]
    assert len(source) == 2 and not source.census().warnings
    for index in (0, 1):
        assert source.stored(index).label[0].tolist() == [*map(CLASSES.index, IDDA_NAMES.values()), 255]


def test_a_red_mask_is_not_taken_for_ids_that_nobody_listed(tmp_path):
    save(in_red(np.uint8([[0, 255]])), tmp_path / "mask.png")
    with pytest.raises(UserError, match="holds the colour"):
        read_label(tmp_path / "mask.png", label_table(None, ("ground", "thing")))


def test_camvid_is_split_by_sequence(tmp_path):
    sequences = {"train": ("0001TP_1", "0006R0_f1", "0016E5_1"), "val": ("0001TP_2", "Seq05VD_f1")}
    for split, stems in sequences.items():
        for stem in stems:
            for kind in ("images", "labels"):
                save(np.zeros((3, 4), np.uint8), tmp_path / split / kind / f"{stem}.png")
    roles = ("source", "target", "val")
    config = load_config("streets_dusk", {f"{role}.root": str(tmp_path) for role in roles})
    names = [list(dataset.names) for dataset in open_datasets(config, roles).values()]
    assert names == [["0006R0_f1", "0016E5_1"], ["0001TP_1"], ["0001TP_2"]]
