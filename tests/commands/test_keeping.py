"""No command replaces a file that is not its own unedited result, or takes its results for inputs."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from t2s_jax.datasets.demo import draw_scene
from t2s_jax.runtime.ledger import LEDGER, Ledger
from tests.data.files import save
from tests.data.test_layouts import opened
from tests.support import MICRO, STORED_RUN

IMAGE, LABEL = draw_scene("day_val", 0, dusk=False)
PREDICT = ("predict", "--checkpoint", STORED_RUN, "--output")


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("[!.]*") if path.is_file()}


@given(st.lists(st.tuples(st.sampled_from(["write", "edit", "overwrite", "tear"]), st.integers(0, 3))))
def test_an_edit_outlives_all_but_overwriting(tmp_path_factory, actions):
    path, edit = tmp_path_factory.mktemp("ledger") / "résultat 1.txt", None
    for action, number in actions:
        if action == "edit":
            path.write_text(edit := f"mine {number}")
        elif action == "tear":
            with path.with_name(LEDGER).open("a") as record:
                record.write('\n["r')
        else:
            edit = edit if action == "write" else None
            (ledger := Ledger(action == "overwrite")).write_text(path, str(number))
            assert (path.read_text(), ledger.kept) == ((edit, [path]) if edit else (str(number), []))


def test_predict_keeps_the_users_files(t2s):
    for name in "abc":
        save(IMAGE, Path(f"in/{name}.jpg"))
    save(IMAGE, Path("in/d.tif"), save_all=True, append_images=[Image.fromarray(IMAGE)])
    t2s(*PREDICT, "first", "in/a.jpg", "in/b.jpg")
    shutil.move("first", "out")
    theirs = [save(LABEL, Path("out", name)) for name in ("a.png", "c.png", "c_overlay.jpg", "d/000001.png")]
    np.save("out/b.npy", LABEL)
    before = contents("out")
    printed = t2s(*PREDICT, "out", "in", "--logits", "--submission", status=2)
    kept = {path for path, content in contents("out").items() if before.get(path) == content}
    assert kept == {*theirs, Path("out/b.npy"), Path("out/a_overlay.jpg"), Path("out/b_overlay.jpg")}
    assert all(str(path) in printed for path in theirs) and "b.png" not in printed
    t2s(*PREDICT, "out", "in", "--logits", "--overwrite")
    assert all(path.read_bytes() != before[path] for path in theirs)
    Path("out", LEDGER).unlink()  # as an earlier release left it: nothing is lost where nothing differs
    t2s(*PREDICT, "out", "in", "--logits")


def test_results_and_masks_are_no_inputs(t2s):
    for name in "ab":
        save(IMAGE, Path(f"data/images/{name}.jpg"))
        save(LABEL, Path(f"data/labels/{name}.png"))
    t2s(*PREDICT, "data/images", "data/images")
    save(LABEL, Path("data/images/a.png"))  # corrected
    t2s("check", "data", "--sheet", "data/images/sheet.png")
    assert opened("data/images", "target").names == opened("data", classes="auto").names == ["a", "b"]
    assert "7 files are masks or earlier results" in t2s(*PREDICT, "out", "data")
    assert sorted(path.name for path in Path("out").rglob("*.png")) == ["a.png", "b.png"]
    assert "Segmented 2 of 2" in t2s(*PREDICT, "out", *Path("data/images").glob("*.jpg"))
    classes = json.loads((STORED_RUN / "config.json").read_text())["classes"]
    assert (opened("data/images", classes=classes).stored(0).label == LABEL).all()


COMMANDS = {
    "mine.json": [
        ("eval", "--checkpoint", STORED_RUN, "--output", "mine.json"),
        ("check", "--config", "demo", "--sheet", "mine.json"),
        ("doctor", "--output", "mine.json"),
        ("bench", "--output", "mine.json"),
        ("plan", "--config", "demo", "--device", "h100", "--hlo", "mine.json"),
        ("export", "--checkpoint", STORED_RUN, "--format", "stablehlo", "--output", "mine"),
    ],
    "tsne.pdf": [("analyze", "--checkpoint", STORED_RUN, "--output", ".")],
    "results.md": [("sweep", "--config", "sweeps/demo", "--workdir", ".")],
    **{
        name: [("--config", MICRO, "--workdir", ".")]
        for name in ("config.json", "eval.json", "report.html", "metrics.jsonl", "pictures/val.png")
    },
}


@pytest.mark.parametrize(("name", "words"), [(name, words) for name in COMMANDS for words in COMMANDS[name]])
def test_a_file_in_the_way_is_named_before_the_work(name, words, t2s):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("mine")
    printed = t2s(*words, status=2)
    assert name in printed and "--overwrite" in printed and contents(".") == {Path(name): b"mine"}


def test_our_own_result_is_replaced_and_an_empty_file_too(t2s):
    export = ("export", "--checkpoint", STORED_RUN, "--format", "safetensors", "--output", "model")
    Path("model").touch()
    t2s(*export)
    student = Path("model").read_bytes()
    t2s(*export, "--teacher")
    assert Path("model").read_bytes() != student


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs Linux's /dev/full")
@pytest.mark.parametrize(
    "words",
    [("export", "--format", "safetensors"), ("eval", "--config.val.size=(32,64)")],
)
def test_a_full_disk_names_the_file(words, t2s):
    Path("result").symlink_to("/dev/full")
    printed = t2s(*words, "--checkpoint", STORED_RUN, "--output", "result", status=2)
    assert "Cannot write result: No space" in printed
