"""A model's colours can be told from each other, and from its images'."""

import numpy as np
from scipy.spatial.distance import cdist, pdist

from t2s_jax.config.loading import load_config
from t2s_jax.datasets.catalog import open_dataset
from t2s_jax.datasets.palettes import _as_seen, colours_for, palette_of
from tests.data.files import save
from tests.support import MICRO

SOIL_AND_LEAF = np.array([[110, 80, 50], [60, 170, 60]], np.uint8)


def test_classes_differ_from_each_other_and_from_the_images_in_every_kind_of_vision(tmp_path):
    save(SOIL_AND_LEAF[np.arange(64) // 32][None].repeat(64, 0), tmp_path / "a.png")
    config = load_config(MICRO, {"target.name": "folder", "target.root": str(tmp_path)})
    tints = np.array(colours_for(open_dataset(config, "target"), 3, background=0)[1:3])
    for seen, images in zip(_as_seen(tints), _as_seen(SOIL_AND_LEAF), strict=True):
        assert pdist(seen).min() > 35 and cdist(seen, images).min() > 25


def test_an_added_class_changes_no_other_colour():
    config = load_config(MICRO)
    count = len(config.classes)
    more = palette_of(config, (*config.classes, "cloud"))
    np.testing.assert_array_equal(more[:count], palette_of(config)[:count])
    assert len(np.unique(more[: count + 1], axis=0)) == count + 1
