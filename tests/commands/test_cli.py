"""A user's mistake ends soon, with status 2 and its cure."""

import io
import re
import subprocess
import sys

import pytest

from t2s_jax.commands.cli import main, parse
from t2s_jax.commands.tables import markdown_table
from t2s_jax.config import load_config
from t2s_jax.report.recorder import Recorder
from t2s_jax.workdir.folder import Workdir
from tests.data.files import on_folder
from tests.support import CASES, STORED_RUN, flags, needs


def test_help_loads_neither_jax_nor_tensorflow():
    program = (
        "import sys; sys.modules.update(jax=None, tensorflow=None);"
        "from t2s_jax.commands.cli import main; main(['predict', '--help'])"
    )
    assert "--native" in subprocess.check_output([sys.executable, "-c", program], text=True)


def test_without_data_it_says_where_to_get_each_and_where_to_put_it(t2s, tmp_path):
    printed = t2s("--config", "configs/gta2cs_mitb5.py", status=2)
    assert all(
        word in printed for word in ("from_games", "data/gta5", "cityscapes-dataset.com", "data/cityscapes")
    )
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--config gta2cs_mitb6", "Did you mean gta2cs_mitb5"),
        ("evl --config demo", "Did you mean eval"),
        ("--config demo --config.step=2", "Did you mean steps"),
        ("--config demo --config.source.root=mine", "source.name=folder"),
        ("--config sweeps/demo", "`sweep`"),
        ("sweep --config demo", "names no runs"),
        ("eval --checkpoint nowhere", "no checkpoint nowhere"),
        ("eval --checkpoint .", "holds no checkpoint"),
        ("predict --checkpoint . --output out lost.png", "lost.png"),
        ("plan --config demo --device b200", "one of a100"),
        ("--config demo --workdir /dev/null/run", "that you may write to as --workdir"),
        (f"predict --checkpoint {STORED_RUN} --output /dev/null/out {CASES}/folder-litter", "as --output"),
        ("eval", "--predictions"),
        ("--config demo --process-id 1", "--coordinator"),
        ("--config demo --config.model.pretrained=lost.pth", "no weight file lost.pth"),
    ],
)
def test_mistakes(words, message, t2s):
    assert message in t2s(*words.split(), status=2)


def test_unpaired_files_are_found_before_compiling(t2s):
    printed = t2s("--config", "gta2cs_mitb5", *flags(on_folder(CASES / "folder-missing-label")), status=2)
    assert "00002" in printed and "Compiling" not in printed


def test_names_print_in_an_ascii_locale(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    names = "--config.classes=road,sidewalk,building,vegetation,sky,person,car,Straße"
    assert main(["check", "--config", "demo", names, "--sheet", str(tmp_path / "sheet.png")]) == 0
    assert rb"Stra\xdfe" in stream.buffer.getvalue()


def test_names_in_a_markdown_table_stay_text():
    assert markdown_table([["a|b\nc"], ["<i>*x*"]]) == "| a\\|b c |\n| --- |\n| \\<i\\>\\*x\\* |\n"


def test_a_whole_number_may_have_a_point():
    assert parse(["export", "--checkpoint=a", "--output=b", "--format=onnx", "--batch=8.0"]).batch == 8
    config = load_config("demo", {"model.output_stride": "16.0", "steps": "8.0"})
    assert repr((config.model.output_stride, config.steps)) == "(16, 8)"


@needs("tensorboardX")
def test_classes_never_share_a_curve(tmp_path):
    recorder = Recorder(Workdir(tmp_path), load_config("demo"), 0)
    recorder.log({"step": 1, "iou/a|b": 1.0, "iou/a,b": 2.0, "iou/a_b": 3.0})
    recorder.close()
    (events,) = (tmp_path / "tensorboard").iterdir()
    assert len(set(re.findall(rb"iou/a_b(?:-\w{4})?", events.read_bytes()))) == 3
