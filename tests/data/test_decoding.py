"""However a tool has saved a label or an image, it decodes to the same thing."""

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from t2s_jax.datasets import label_spaces
from t2s_jax.datasets.label_spaces import CLASSES, STREET_COLOURS, label_table
from t2s_jax.errors import UserError
from t2s_jax.formats.images.decoding import read_image, size_and_turn
from t2s_jax.formats.masks.reading import read_label
from tests.data.files import CITYSCAPES_IDS, save
from tests.reference.formula import scene

GTA5, FOLDER = label_table(label_spaces.CITYSCAPES_IDS, CLASSES), label_table(None, CLASSES)
COLOURS = np.zeros((256, 3), np.uint8)
COLOURS[: len(CLASSES)] = [STREET_COLOURS[name] for name in CLASSES]


def with_palette(indices, colours):
    image = Image.fromarray(indices)
    image.putpalette(np.asarray(colours, np.uint8).tobytes())
    return image


def renumbered(rgb):
    """As a PNG optimiser leaves it."""
    colours, indices = np.unique(rgb.reshape(-1, 3), axis=0, return_inverse=True)
    return with_palette(indices.reshape(rgb.shape[:2]).astype(np.uint8), colours)


def with_alpha(pixels):
    return np.dstack([pixels, np.tri(*pixels.shape[:2], dtype=np.uint8) * 255])


def by_opencv(pixels, path):
    cv2.imwrite(str(path), pixels)
    return path


SAVERS = {
    "grey": lambda ids, rgb, d: save(ids, d / "a.png"),
    "grey and alpha": lambda ids, rgb, d: save(with_alpha(ids), d / "a.png"),
    "grey as RGB": lambda ids, rgb, d: save(np.dstack([ids] * 3), d / "a.png"),
    "16 bits": lambda ids, rgb, d: save(ids.astype(np.uint16), d / "a.png"),
    "scaled to 16 bits": lambda ids, rgb, d: save(ids.astype(np.uint16) * 257, d / "a.png"),
    "16-bit RGB": lambda ids, rgb, d: by_opencv(np.dstack([ids] * 3).astype(np.uint16), d / "a.png"),
    "int32 TIFF": lambda ids, rgb, d: save(ids.astype(np.int32), d / "a.tif"),
    "float TIFF": lambda ids, rgb, d: save(ids.astype(np.float32), d / "a.tif"),
    "BMP": lambda ids, rgb, d: save(ids, d / "a.bmp"),
    "GIF": lambda ids, rgb, d: save(ids, d / "a.gif"),
    "optimised grey": lambda ids, rgb, d: save(renumbered(np.dstack([ids] * 3)), d / "a.png"),
    "colours": lambda ids, rgb, d: save(rgb, d / "a.png"),
    "colours and alpha": lambda ids, rgb, d: save(with_alpha(rgb), d / "a.png"),
    "16-bit colours": lambda ids, rgb, d: by_opencv(rgb[..., ::-1].astype(np.uint16) * 257, d / "a.png"),
    "lossless WebP": lambda ids, rgb, d: save(rgb, d / "a.webp", lossless=True),
    "renumbered palette": lambda ids, rgb, d: save(renumbered(rgb), d / "a.png", transparency=0),
}


@pytest.mark.parametrize("saver", SAVERS)
@given(seed=st.integers(0, 999), published=st.booleans())
def test_label_encodings(saver, seed, published, tmp_path_factory):
    label = scene(str(seed), 12, 16)[1]
    ids, table = (CITYSCAPES_IDS[label], GTA5) if published else (label, FOLDER)
    path = SAVERS[saver](ids, COLOURS[label], tmp_path_factory.mktemp("label"))
    np.testing.assert_array_equal(read_label(path, table).classes, label)


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_palette_indices_at_any_depth(bits, tmp_path):
    label = (np.arange(64).reshape(8, 8) % min(2**bits, 19)).astype(np.uint8)
    own_colours = np.random.RandomState(0).randint(0, 256, (min(2**bits, 19), 3))
    path = save(with_palette(label, own_colours), tmp_path / "a.png", bits=bits)
    np.testing.assert_array_equal(read_label(path, FOLDER).classes, label)


def test_shared_colours(tmp_path):
    ids, palette = np.array([[17, 18, 26, 34]], np.uint8), [GTA5.palette[i] for i in range(35)]
    by_index = read_label(save(with_palette(ids, palette), tmp_path / "a.png"), GTA5)
    by_colour = read_label(save(with_palette(ids, palette).convert("RGB"), tmp_path / "b.png"), GTA5)
    assert (by_index.classes.tolist(), by_index.notes) == ([[5, 255, 13, 255]], ())
    assert (by_colour.classes.tolist(), by_colour.notes) == ([[5, 5, 13, 13]], ("labels read by colour",))


def test_an_ambiguous_label_says_so(tmp_path):
    path = save(with_palette(np.array([[0, 1]], np.uint8), [(3, 3, 3), (5, 5, 5)]), tmp_path / "a.png")
    assert "ambiguous" in read_label(path, FOLDER).notes[0]


def test_label_map_by_id_and_by_colour(tmp_path):
    by_id = label_table(None, ("a", "b"), ((1000, 1), (7, 0), (0, 255)))
    path = save(np.array([[1000, 7, 0]], np.uint16), tmp_path / "a.png")
    assert read_label(path, by_id).classes.tolist() == [[1, 0, 255]]
    by_colour = label_table(None, ("a", "b"), (((0, 0, 0), 1), ((9, 8, 7), 0)))
    rgb = np.array([[(0, 0, 0), (9, 8, 7)]], np.uint8)
    for picture in (rgb, renumbered(rgb)):
        assert read_label(save(picture, tmp_path / "b.png"), by_colour).classes.tolist() == [[1, 0]]


@pytest.mark.parametrize(
    ("pixels", "name", "message"),
    [
        (np.array([[7, 40]], np.uint8), "a.png", r"a\.png holds the id 40.*label_map"),
        (np.array([[(128, 64, 128), (1, 2, 3)]], np.uint8), "a.png", r"a\.png.*\(1, 2, 3\).*label_map"),
        (np.array([[0.5, 7]], np.float32), "a.tif", "fractions"),
        (np.array([[7, 7]], np.uint8), "a.jpg", "JPEG"),
    ],
)
def test_bad_labels(pixels, name, message, tmp_path):
    with pytest.raises(UserError, match=message):
        read_label(save(pixels, tmp_path / name), GTA5)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
def test_exif_orientation(orientation, suffix, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = orientation
    path = save(scene("a", 16, 24)[0], tmp_path / f"a.{suffix}", exif=exif)
    expected = np.asarray(ImageOps.exif_transpose(Image.open(path)))
    assert expected.shape[:2] == size_and_turn(path)[0] == ((24, 16) if orientation > 4 else (16, 24))
    np.testing.assert_array_equal(read_image(path), expected)


def test_image_modes(tmp_path):
    rgb = scene("a", 16, 24)[0]
    grey = np.dstack([rgb[..., 0]] * 3)
    paths = [
        (rgb, save(with_alpha(rgb), tmp_path / "alpha.png")),
        (rgb, save(Image.fromarray(rgb).convert("CMYK"), tmp_path / "cmyk.tif")),
        (rgb, by_opencv(rgb[..., ::-1].astype(np.uint16) * 257, tmp_path / "deep.png")),
        (grey, save(rgb[..., 0].astype(np.uint16) * 257, tmp_path / "deep_grey.png")),
        (grey, save(rgb[..., 0] / np.float32(255), tmp_path / "float.tif")),
        (grey, save(renumbered(grey), tmp_path / "palette.png")),
    ]
    for expected, path in paths:
        np.testing.assert_array_equal(read_image(path), expected, str(path))


def test_ignoring_a_stray_colour_keeps_the_others(tmp_path):
    path = save(np.array([[(128, 64, 128), (1, 2, 3)]], np.uint8), tmp_path / "a.png")
    assert read_label(path, label_table(None, CLASSES, (((1, 2, 3), 255),))).classes.tolist() == [[0, 255]]
