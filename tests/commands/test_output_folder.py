"""An output folder of `predict` records all that was segmented into it, and no input is lost in silence."""

import json
import os
import shutil
import signal
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from t2s_jax.datasets.demo import CLASSES
from t2s_jax.inference.predict.naming import Stems, frame_stem, possible_results
from tests.commands.runs import finish, launch, wait_until
from tests.commands.test_predict import outputs
from tests.commands.test_predict_at_scale import IMAGES, PREDICT, summary
from tests.data.files import save
from tests.support import TESTS


def write_site(name, images=IMAGES[:2], suffix=".png"):
    for number, image in enumerate(images):
        save(image, Path(f"{name}/IMG_{number}{suffix}"))
    return name


def write_video(name, frames, codec="mp4v"):
    writer = cv2.VideoWriter("video" + Path(name).suffix, cv2.VideoWriter.fourcc(*codec), 10, (128, 64))
    for number in range(frames):
        writer.write(IMAGES[number % 4])
    writer.release()
    return Path("video" + Path(name).suffix).rename(name)


def annotated():
    content = json.loads(Path("out/annotations.json").read_text())
    return {
        image["file_name"]: [
            each["area"] for each in content["annotations"] if each["image_id"] == image["id"]
        ]
        for image in content["images"]
    }


def test_two_sites_with_the_same_names_both_stay(t2s):
    t2s(*PREDICT, write_site("a"))
    first = Path("out/IMG_0.png").read_bytes(), summary()["IMG_0.png"]["sky"]
    t2s(*PREDICT, write_site("b", IMAGES[2:]))
    assert (Path("out/IMG_0.png").read_bytes(), summary()["a/IMG_0.png"]["sky"]) == first
    assert summary()["b/IMG_0.png"]["result"] == "IMG_0_2" and len(summary()) == len(outputs()) == 4
    shutil.move("a", "moved")
    assert "4 of them were already done" in t2s(*PREDICT, "b", "moved") and len(summary()) == 4


def test_a_copy_of_the_whole_project_is_done(t2s, monkeypatch):
    t2s(*PREDICT[:-1], "project/out", write_site("project/a"))
    monkeypatch.chdir(shutil.copytree("project", "copy"))
    assert "2 of them were already done" in t2s(*PREDICT, "a") and len(summary()) == 2


def test_other_options_and_deleted_overlays_lose_no_row(t2s):
    t2s(*PREDICT, "--format", "coco", write_site("a"))
    before = annotated()
    Path("out/IMG_0_overlay.jpg").unlink()
    Path("out/.IMG_1.coco").write_bytes(b"")
    t2s(*PREDICT, "--format", "coco", "--no-overlay", "--flip", save(IMAGES[3], Path("c.png")))
    assert list(summary()) == list(annotated()) == ["IMG_0.png", "IMG_1.png", "c.png"]
    assert annotated().items() >= before.items()


def test_batches_with_other_measured_scales_lose_no_row(t2s):
    for name, white in (("a.tif", 4095), ("b.tif", 16383)):
        tifffile.imwrite(name, np.rint(IMAGES[0] * (white / IMAGES[0].max())).astype("u2"))
        t2s(*PREDICT, "--config.val.scale=auto", name)
    assert list(summary()) == ["a.tif", "b.tif"]


def test_another_model_leaves_none_of_the_old_ones_files(t2s):
    t2s(*PREDICT, "--confidence", "--logits", write_site("a"))
    t2s(*PREDICT, "--format", "coco", "a")
    assert Path("out/IMG_0.npy").exists() and Path("out/IMG_0.png").exists()  # the same model's
    t2s(*PREDICT, "--teacher", "a/IMG_0.png")
    assert sorted(path.name for path in Path("out").glob("*IMG_0*")) == ["IMG_0.png", "IMG_0_overlay.jpg"]
    assert Path("out/IMG_1.npy").exists() and list(annotated()) == ["IMG_1.png"]
    assert "checkpoint" in summary()["IMG_0.png"]


def test_models_with_other_classes_share_a_summary(t2s):
    t2s(*PREDICT, save(IMAGES[0], Path("a.png")))
    t2s(*PREDICT, f"--config.classes={','.join(['street', *CLASSES[1:]])}", save(IMAGES[0], Path("b.png")))
    first, second = summary().values()
    assert (first["street"], second["road"], first["road"]) == ("", "", second["street"])


def test_a_shorter_video_leaves_no_later_frames(t2s):
    t2s(*PREDICT, write_video("clip.mp4", 6))
    t2s(*PREDICT, write_video("clip.mp4", 2))
    assert outputs() == ["clip/000000.png", "clip/000001.png"] and len(summary()) == 2


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[: len(x) // 2], lambda x: bytes(len(x))])
def test_a_damaged_mask_is_made_again(damage, t2s):
    t2s(*PREDICT, write_site("a"))
    whole = Path("out/IMG_0.png").read_bytes()
    Path("out/IMG_0.png").write_bytes(damage(whole))
    assert "1 of them were already done" in t2s(*PREDICT, "a")
    assert Path("out/IMG_0.png").read_bytes() == whole


def test_the_folder_of_a_release_goes_on(t2s):
    shutil.copytree(TESTS / "stored/predictions-format-1", ".", dirs_exist_ok=True)
    rows = summary()
    t2s(*PREDICT, "--format", "coco", write_site("b", IMAGES[2:]))
    assert len(summary()) == len(annotated()) == 4
    t2s(*PREDICT, "--format", "coco", "a")
    assert sorted(summary()) == sorted(annotated()) == [f"{x}/IMG_{i}.png" for x in "ab" for i in range(2)]
    assert summary()["a/IMG_0.png"]["sky"] == rows["IMG_0.png"]["sky"]


@pytest.mark.slow
def test_two_calls_at_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for process in [launch([*PREDICT, write_site(name, IMAGES)]) for name in "ab"]:
        finish(process)
    assert len(summary()) == len(outputs()) == 8


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_stop_within_a_video(number, t2s):
    process = launch([*PREDICT, write_video("clip.mp4", 5000)])
    wait_until(Path("out/clip/000003.png").exists, process)
    process.send_signal(number)
    finish(process, 130 if number == signal.SIGINT else -number)
    assert len(outputs()) < 2500
    assert bool(list(Path("out").rglob(".t2s-scratch*"))) == (number == signal.SIGKILL)
    t2s(*PREDICT, write_video("clip.mp4", 2))
    assert len(outputs()) == 2 and not list(Path("out").rglob(".t2s-scratch*"))


@given(
    st.lists(st.sampled_from(["a.png", "A.jpg", "a_2.png", "a_confidence.png", "a/000001.png", "é" * 125]))
)
def test_no_two_inputs_share_a_result(names):
    stems = []
    for name in names:
        stems.append(Stems(stems).new(name))
    results = [
        x for stem in stems for frame in (None, 1) for x in possible_results(frame_stem(Path(stem), frame))
    ]
    assert len({str(each).casefold() for each in results}) == len(results)
    assert all(len(os.fsencode(each.name)) <= 255 for each in results)


def halved(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    return path


def write_stack(name, **options):
    frames = [Image.fromarray(IMAGES[number % 4]) for number in range(10)]
    return save(frames[0], Path(name), save_all=True, append_images=frames[1:], **options)


CUT_SHORT = {
    "pages.tif": write_stack,
    "shaped.tif": lambda name: tifffile.imwrite(name, np.stack(IMAGES * 3)) or Path(name),
    "imagej.tif": lambda name: tifffile.imwrite(name, np.stack(IMAGES)[..., 0], imagej=True) or Path(name),
    "moving.gif": write_stack,
    "moving.png": write_stack,
    "clip.avi": lambda name: write_video(name, 40, "MJPG"),
    "clip.mkv": lambda name: write_video(name, 40, "MJPG"),
    "clip.mp4": lambda name: write_video(name, 40),
}


@pytest.mark.parametrize("name", CUT_SHORT)
def test_a_file_that_is_cut_short_is_named_every_time(name, t2s):
    write_site("in")
    path = CUT_SHORT[name](f"in/{name}")
    t2s(*PREDICT[:-1], "whole", path)
    halved(path)
    for _ in range(2):
        printed = t2s(*PREDICT, "in", status=2)
        assert "Segmented 2 of 3" in printed and name in printed.splitlines()[-1]
    if not name.startswith("clip"):
        assert name in t2s("check", "in", status=2)


def test_unread_files_are_named(t2s):
    write_site("in")
    files = {"slide.czi": b"x", "IM0001": bytes(128) + b"DICM", "odd.xyz": b"x", "notes.txt": b"x"}
    for name, content in files.items():
        Path("in", name).write_bytes(content)
    printed = t2s(*PREDICT, "in", status=2)
    assert "Segmented 2 of 4" in printed and [name in printed for name in files] == [True, True, True, False]
    assert "slide.czi" in t2s("check", "in")


def test_odd_names_are_segmented(t2s):
    save(IMAGES[0], Path("in", "a" * 247 + ".png"))
    write_video(os.fsdecode(b"in/caf\xe9.mp4"), 2)
    t2s(*PREDICT, "--confidence", "in")
    assert len(summary()) == 3 and Path(os.fsdecode(b"out/caf\xe9_overlay.mp4")).stat().st_size
