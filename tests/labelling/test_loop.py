"""The labelling loop, through its Python API."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import t2s_jax
from t2s_jax.datasets.demo import CLASSES, draw_scene
from t2s_jax.labelling import estimate
from t2s_jax.labelling.answers import Answer, AnswerLog
from t2s_jax.labelling.questions import choose_points
from tests.data.files import save
from tests.support import STORED_ANSWERS, STORED_RUN, error, flags, needs

pytestmark = pytest.mark.xdist_group("label")
IMAGE = draw_scene("dusk", 0, dusk=True)[0]
TINY = {"model.encoder": "dinov2_tiny", "target.size": (56, 112)}


def answer_truly(labeller, count, kind="train"):
    questions = []
    for _ in range(count):
        questions.append(question := labeller.ask(kind))
        label = draw_scene("dusk", int(question.image.stem), dusk=True)[1]
        labeller.answer(question, CLASSES[label[question.y, question.x]])
    return questions


@pytest.mark.slow
def test_answers_give_a_better_and_ordinary_model(run, t2s):
    before, labeller = t2s_jax.evaluate(run)["miou"], t2s_jax.label(run)
    answer_truly(labeller, 120)
    taught = labeller.taught(labeller.standing())
    answer_truly(labeller, 100, "test")
    assert labeller.taught(labeller.standing()) == taught  # test points teach nothing
    segmenter, estimated = labeller.save(), labeller.estimate()

    scores = json.loads((run / "eval.json").read_text())
    assert scores["miou"] == t2s_jax.evaluate(run)["miou"] > before + 10
    assert t2s_jax.evaluate(run / "checkpoints/0")["miou"] == before
    truth = t2s_jax.evaluate(run, "scenes/target")["miou"]
    assert estimated["points"] == 100 and estimated["miou"]["low"] < truth < estimated["miou"]["high"]
    assert f"about <b>{estimated['miou']['value']:.0f} (between" in (run / "report.html").read_text()
    fitted = labeller.loop.scenes.scene(0).pixels
    assert (
        error(labeller.loop.scenes.logits(0, labeller.loop.correction(taught)), segmenter.logits(fitted))
        < 0.02
    )

    t2s("predict", "--checkpoint", run, "--output", "masks", "scenes/target/images/0.png")
    np.testing.assert_array_equal(Image.open("masks/0.png"), segmenter.segment(IMAGE))
    t2s("export", "--checkpoint", run, "--format", "stablehlo", "--output", "model")
    exported = jax.export.deserialize(Path("model").read_bytes()).call(fitted[None])[0]
    assert error(exported, t2s_jax.load(run, changes={"precision": "float32"}).logits(fitted)) < 1e-3


@pytest.mark.slow
def test_the_same_answers_give_the_same_questions_and_model(run):
    first, copy = t2s_jax.label(run), shutil.copytree(run, "copy")
    questions = answer_truly(first, 9)
    interrupted = t2s_jax.label(copy)
    assert answer_truly(interrupted, 7) == questions[:7]
    interrupted.answer(interrupted.ask(), None)
    interrupted.undo()
    interrupted.undo()
    with open("copy/answers.jsonl", "a") as file:
        file.write('{"format": 1, "kind": "tr')
    second = t2s_jax.label(copy)
    assert answer_truly(second, 3) == questions[6:] and len(set(questions)) == 9
    assert "1 lines" in second.notices()[0]
    np.testing.assert_equal(*(each.loop.correction(each.taught(each.standing())) for each in (first, second)))


@pytest.mark.slow
@needs("jax2onnx")
def test_an_added_class_is_painted_predicted_and_exported(run, t2s):
    labeller = t2s_jax.label(run)
    with pytest.raises(t2s_jax.UserError, match="no class 'cloud'"):
        labeller.paint(0, [(5, 3)], "cloud")
    labeller.add_class("cloud")
    labeller.paint("scenes/target/images/0.png", [(5, 3), (40, 3)], "cloud", radius=2)
    labeller.paint(0, [(5, 60), (120, 60)], "road", radius=2)
    mask = labeller.save().segment(IMAGE)
    assert (mask[3, 5:40] == len(CLASSES)).all() and len(CLASSES) not in mask[60]
    assert t2s_jax.load(run).classes == (*CLASSES, "cloud") and "cloud" in t2s_jax.evaluate(run)["iou"]
    t2s("export", "--checkpoint", run, "--format", "safetensors", "--output", "model.safetensors")
    again = t2s_jax.load("model.safetensors", run / "corrected/config.json")
    np.testing.assert_array_equal(again.segment(IMAGE), mask)
    t2s("export", "--checkpoint", run, "--format", "onnx", "--output", "model.onnx")
    session, fitted = (
        pytest.importorskip("onnxruntime").InferenceSession("model.onnx"),
        labeller.loop.scenes.scene(0).pixels,
    )
    exact = t2s_jax.load(run, changes={"precision": "float32"})
    assert error(session.run(None, {"image": fitted[None]})[0][0], exact.logits(fitted)) < 1e-3


@pytest.mark.slow
def test_answers_follow_a_renamed_image_and_leave_a_changed_one(run, capsys):
    labeller = t2s_jax.label(run)
    for index in (0, 1):
        labeller.paint(index, [(5, 5)], "sky")
    Path("scenes/target/images/0.png").rename("scenes/target/images/renamed.png")
    original = Path("scenes/target/images/1.png").read_bytes()
    save(IMAGE[::-1], Path("scenes/target/images/1.png"))
    again = t2s_jax.label(run)
    assert [again.images[index].name for index, _ in again.standing().teaching] == ["renamed.png"]
    assert "1 answers are set aside" in capsys.readouterr().err
    Path("scenes/target/images/1.png").write_bytes(original)
    assert len(t2s_jax.label(run).standing().teaching) == 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rotated", "deep"])
def test_places_are_those_of_the_upright_image(kind, tmp_path):
    upright = np.random.RandomState(0).randint(30, 60, (40, 80)).astype("u1")
    upright[:, 50:] += 150
    if kind == "deep":
        save(upright.astype("u2") * 12 + 500, path := tmp_path / "in/a.png")
    else:
        (exif := Image.Exif())[0x0112] = 6
        save(np.rot90(upright), path := tmp_path / "in/a.jpg", exif=exif, quality=95)
    labeller = t2s_jax.label(tmp_path / "in", classes="dark,bright", workdir=tmp_path / "run", overrides=TINY)
    for _ in range(30):
        question = labeller.ask()
        assert question.image == path and question.x < 80 and question.y < 40
        labeller.answer(question, "bright" if question.x >= 50 else "dark")
    assert (labeller.save().segment(path) == (upright > 100)).mean() > 0.97


@pytest.mark.slow
def test_a_later_adapt_keeps_the_answers_and_learns_from_them(run, t2s):
    labeller = t2s_jax.label(run)
    labeller.add_class("cloud")
    labeller.paint(0, [(5, 3), (40, 3)], "cloud")
    labeller.save()
    answers = (run / "answers.jsonl").read_bytes()
    small = TINY | {
        "source.size": (56, 112),
        "head_start.steps": 20,
        "model.detail_width": 0,
        "head_start.views": 8,
    }
    printed = t2s(
        "adapt",
        "scenes/source",
        "scenes/target/images",
        "--workdir",
        run,
        "--size",
        112,
        "--effort",
        "quick",
        *flags(small),
    )
    assert "Learning from the 1 answers" in printed and (run / "answers.jsonl").read_bytes() == answers
    assert t2s_jax.load(run).size == (56, 112) and t2s_jax.load(run).segment(IMAGE)[3, 20] == len(CLASSES)
    assert t2s_jax.load(next((run / "earlier").iterdir())).classes[-1] == "cloud"
    with pytest.raises(t2s_jax.UserError, match="has a new model"):
        labeller.save()


@pytest.mark.slow
def test_a_model_of_train_is_corrected_too(run):
    shutil.copytree(STORED_RUN, "mit")
    on_files = {"target.name": "folder", "target.root": "scenes/target/images"}
    with pytest.raises(t2s_jax.UserError, match="has not finished"):
        t2s_jax.label("mit", overrides=on_files)
    labeller = t2s_jax.label("mit", overrides=on_files | {"steps": 298})
    labeller.paint(0, [(5, 3), (40, 3)], "car")
    assert (
        labeller.save().segment(IMAGE)[3, 20]
        == CLASSES.index("car")
        != t2s_jax.load(STORED_RUN).segment(IMAGE)[3, 20]
    )


@pytest.mark.slow
def test_stored_answers_and_their_model_open_whole(run):
    shutil.copytree(STORED_ANSWERS, ".", dirs_exist_ok=True)
    then = json.loads((run / "correction.json").read_text())
    assert t2s_jax.evaluate(run)["iou"] == pytest.approx(then["scores"]["iou"], abs=0.05)
    labeller = t2s_jax.label(run)
    standing = labeller.standing()
    assert (len(standing.teaching), len(standing.tests), standing.classes[-1]) == (
        then["answers"],
        then["estimate"]["points"],
        "cloud",
    )
    assert labeller.is_saved() and not labeller.notices()


def test_mistakes_are_named(run):
    with pytest.raises(t2s_jax.UserError, match="add --classes"):
        t2s_jax.label("scenes/target/images")
    with pytest.raises(t2s_jax.UserError, match="other classes or images"):
        t2s_jax.label("scenes/target/images", classes="a,b", workdir=run)
    labeller = t2s_jax.label(run)
    for wrong in (
        lambda: labeller.ask("exam"),
        lambda: labeller.add_class("Sky"),
        lambda: labeller.paint(0, [(500, 1)], "sky"),
    ):
        with pytest.raises(t2s_jax.UserError):
            wrong()
    assert not (run / "answers.jsonl").exists() and labeller.estimate()["miou"]["value"] is None


@given(st.lists(st.sampled_from(["answer", "undo", "tear", "reopen"])))
def test_the_log_loses_nothing_and_is_only_appended_to(tmp_path_factory, actions):
    path = tmp_path_factory.mktemp("log") / "answers.jsonl"
    path.touch()
    log, expected = AnswerLog(path), []
    for number, action in enumerate(actions):
        before = path.read_bytes()
        if action == "answer":
            expected.append(Answer("test", "é\n", "a.png", "0f", ((number, 2),), weight=0.5, id=str(number)))
            log.append(expected[-1])
        elif action == "undo" and expected:
            log.append(Answer("undo", id=expected.pop().id))
        elif action == "tear":
            path.write_bytes(before + b'{"format": 1, "ki')
        else:
            log = AnswerLog(path)
        assert list(log.standing()) == expected and path.read_bytes().startswith(before)


def test_questions_are_doubtful_and_unlike_those_asked():
    features = np.repeat(np.eye(3), 100, axis=0)
    probabilities = np.tile([[0.5, 0.5], [1, 0]], (150, 1))
    rngs = map(np.random.default_rng, range(20))
    chosen = np.array([choose_points(probabilities, features, features[:1], 2, rng) for rng in rngs])
    assert (np.sort(chosen // 100) == [1, 2]).all() and (chosen % 2 == 0).mean() > 0.9


@pytest.mark.parametrize("changed", [False, True])
def test_the_interval_holds_the_truth(changed):
    rng, count = np.random.default_rng(0), 6000
    truth = rng.choice(3, count, p=[0.7, 0.2, 0.1])
    frames = [
        estimate.Frame(
            np.asarray(jax.nn.softmax(2 * (skill * np.eye(3)[truth] + rng.normal(size=(count, 3))))),
            np.ones(count),
            truth * 0,
            1.0,
        )
        for skill in (2.5, 1.0)
    ]
    guess = frames[0].probabilities.argmax(-1)
    miou = 100 * np.mean(
        [((guess == c) & (truth == c)).sum() / ((guess == c) | (truth == c)).sum() for c in range(3)]
    )
    intervals = []
    for seed in range(40):
        rows, weights = map(
            np.array, zip(*estimate.draw_test_points(frames[changed], range(150), seed), strict=True)
        )
        tested = estimate.Tested(frames[0].probabilities[rows], truth[rows], weights)
        intervals.append(estimate.estimate_of(frames[0], tested, "abc")["miou"])
    assert np.mean([each["low"] <= miou <= each["high"] for each in intervals]) >= 0.85
    assert np.mean([each["high"] - each["low"] for each in intervals]) < 20
    assert estimate.estimate_of(frames[0], estimate.Tested(*(x[:4] for x in tested)), "abc")["too_few"] == [
        *"abc"
    ]


@pytest.mark.slow
def test_a_stored_model_keeps_its_strokes(run):
    stored = STORED_ANSWERS.with_name("strokes-format-1")
    shutil.copytree(stored / "run", run, dirs_exist_ok=True)
    segmenter = t2s_jax.load(run)
    mask = segmenter.segment(draw_scene("dusk", 0, dusk=True)[0])
    assert (mask == np.asarray(Image.open(stored / "mask.png"))).mean() > 0.999
    assert segmenter.classes[mask[6, 30]] == "car"
