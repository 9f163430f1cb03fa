"""The manual stays true to the code."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from t2s_jax.commands.cli import build_parser, parse
from t2s_jax.config import load_config
from t2s_jax.config.loading import read_config, with_changes
from t2s_jax.method.method import Method
from t2s_jax.runtime.devices import Devices
from t2s_jax.training.compiling import trace_step
from tests.support import PROJECT, STORED_RUN, examples

DOCS = PROJECT / "docs"
PAGES = [PROJECT / "README.md", PROJECT / "data" / "README.md", *sorted(DOCS.glob("*.md"))]


def test_the_config_reference_is_current():
    command = [sys.executable, "-m", "t2s_jax.config.reference"]  # other tests register encoders here
    assert (DOCS / "config.md").read_text() == subprocess.check_output(command, text=True)


@pytest.mark.parametrize("number", [0, 1])
def test_the_apis_examples(number, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs").mkdir()
    Path("runs/demo").symlink_to(STORED_RUN)
    example = examples("api.md")[number]
    assert "assert" in example
    exec(example, {})


@pytest.mark.slow
@pytest.mark.parametrize("page", ["data.md", "extending.md"])
def test_the_example_configs_trace(page, tmp_path):
    (path := tmp_path / "mine.py").write_text(examples(page)[-1])
    assert "loss/pull" in trace_step(Method.of(load_config(path)), Devices(1)).out_info[1]


def test_commands_parse():
    text = "".join(page.read_text() for page in PAGES).replace("\\\n", " ")
    commands = re.findall(r"(?m)^    +(?:python launch\.py|t2s) (.*)", text)
    assert len(commands) > 10
    for command in commands:
        arguments = parse(shlex.split(command, comments=True))
        if getattr(arguments, "config", None) not in (None, "entropy.py"):
            with_changes(
                read_config(arguments.config),
                {k: v for k, v in arguments.changes.items() if "sweep" not in k},
            )


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_links_and_functions_exist():
    for page in PAGES:
        for link, heading in re.findall(r"\]\(([^):#]*)(?:#([^)]+))?\)", page.read_text()):
            linked = page.parent / link if link else page
            assert linked.exists() and (not heading or heading in anchors(linked)), (page, link, heading)
    functions = re.findall(r"`(\S+\.py): (\w+)`", (DOCS / "method.md").read_text())
    assert functions
    for file, name in functions:
        assert f"def {name}(" in (PROJECT / "t2s_jax" / file).read_text()


def test_the_command_reference_has_every_option():
    rows = dict(re.findall(r"(?m)^\| `(\w+)(.*)", (DOCS / "commands.md").read_text()))
    listed = {command: set(re.findall(r"`(--[\w-]+)`", row)) for command, row in rows.items()}
    (commands,) = (action for action in build_parser()._actions if action.dest == "command")
    assert listed == {
        command: {name for action in parser._actions for name in action.option_strings} - {"-h", "--help"}
        for command, parser in commands.choices.items()
    }
