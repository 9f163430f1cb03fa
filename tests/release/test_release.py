"""Programs written against the releases keep working. Never remake a `surface` file."""

import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import jax
import pytest
from flax.traverse_util import unflatten_dict

from t2s_jax.config import load_config
from t2s_jax.config.loading import lacking_keys
from t2s_jax.models.network import build_model, initial_variables
from tests.release.surface import flags, members, parameters, resolved_configs
from tests.support import STORED_RUN

FILES = {"16ec83d": "surface.json", "3df5461": "surface-3df5461.json"}
RELEASES = {commit: json.loads(Path(__file__).with_name(name).read_text()) for commit, name in FILES.items()}
pytestmark = pytest.mark.filterwarnings("ignore:t2s_jax.* is now:DeprecationWarning")
RELEASED = RELEASES["16ec83d"]
NEED = {"t2s_jax.datasets.builders": "tensorflow_datasets", "t2s_jax.evaluation.onnx_graph": "onnx"}
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def of_each_release(part):
    return [(commit, name) for commit, surface in RELEASES.items() for name in surface[part]]


def broken_calls(then, now):
    """How a call that fitted the parameters `then` could fail, or mean something else, `now`."""
    places = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(then):
        new_place, new_kind, new_default = places.pop(name, (None, None, None))
        if new_kind != kind or (kind in BY_POSITION and new_place != place):
            yield f"{name} is gone or has moved"
        elif default not in ("required", new_default):
            yield f"{name} has another default"
    for name, (_, kind, default) in places.items():
        if default == "required" and not kind.startswith("VAR"):
            yield f"{name} is new and required"


def faults(value, then):
    if then.get("parameters") is not None:
        yield from broken_calls(then["parameters"], parameters(value))
    yield from (f"lacks the key {key}" for key in then.get("keys", ()) if key not in value)
    for name, member in then.get("members", {}).items():
        if name not in members(value):
            yield f"lacks {name}"
        else:
            yield from (f"{name}: {fault}" for fault in faults(getattr(value, name, None), member))


@pytest.mark.parametrize(("commit", "name"), of_each_release("modules"))
def test_modules_functions_and_classes(commit, name):
    if name in NEED:
        pytest.importorskip(NEED[name])
    module = import_module(name)
    found = {
        each: list(faults(getattr(module, each), then))
        for each, then in RELEASES[commit]["modules"][name].items()
        if each not in ("Counter", "NamedTuple")  # the standard library's, which one module had imported
    }
    assert not {each: broken for each, broken in found.items() if broken}


@pytest.mark.parametrize(
    ("now", "breaks"),
    [
        (lambda a, b=1, c=2: 0, False),
        (lambda a=0, b=1: 0, False),
        (lambda a, c=2, b=1: 0, True),
        (lambda a, b=2: 0, True),
        (lambda x, b=1: 0, True),
        (lambda a, *, b=1: 0, True),
        (lambda a, b=1, *, c: 0, True),
    ],
)
def test_the_comparison_sees_a_break(now, breaks):
    assert any(broken_calls(parameters(lambda a, b=1: 0), parameters(now))) == breaks


@pytest.mark.parametrize(("commit", "command"), of_each_release("flags"))
def test_flags(commit, command):
    then, now = RELEASES[commit]["flags"][command], flags()[command]
    for name, flag in then.items():
        assert (now[name]["takes_value"], now[name]["default"]) == (flag["takes_value"], flag["default"]), (
            name
        )
        assert not now[name]["choices"] or set(now[name]["choices"]) >= set(flag["choices"] or [None]), name
    assert all(then.get(name, {}).get("required") for name, flag in now.items() if flag["required"])


@pytest.mark.parametrize("commit", RELEASES)
def test_config_keys_and_shipped_configs(commit):
    then, now = RELEASES[commit], json.loads(json.dumps(resolved_configs()))
    assert set(now["shipped"]) >= set(then["shipped"])
    assert {key: now["defaults"][key] for key in then["defaults"]} == then["defaults"]
    for name, changes in then["configs"].items():
        assert {k: v for k, v in now["configs"][name].items() if k in then["defaults"]} == changes, name


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.slow
def test_the_apis_examples(number, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs").mkdir()
    Path("runs/demo").symlink_to(STORED_RUN)
    exec(RELEASED["examples"]["models.md"][number], {})  # each has assertions of its own


@pytest.mark.slow
def test_the_example_configs_trace_in_a_fresh_process(tmp_path):
    paths = [tmp_path / f"{page}.py" for page in ("data", "extending")]
    for path in paths:
        path.write_text(*RELEASED["examples"][f"{path.stem}.md"])
    program = """
import sys
from t2s_jax.training.step import trace_step
from t2s_jax.training.method import Method
from t2s_jax.training.devices import Devices
from t2s_jax.config import load_config
for path in sys.argv[1:]:
    print("loss/pull" in trace_step(Method.of(load_config(path)), Devices(1)).out_info[1])
"""
    assert subprocess.check_output([sys.executable, "-c", program, *paths], text=True).split() == ["True"] * 2


@pytest.mark.parametrize("commit", RELEASES)
def test_a_released_config_lacks_only_keys_that_came_later(commit):
    assert not lacking_keys(unflatten_dict(RELEASES[commit]["defaults"], sep="."))


def test_a_seed_draws_the_released_weights():
    model = build_model(load_config("demo", {}))

    def first_values(key):
        blocks = initial_variables(model, key)["params"]["encoder"]["stage1"]["blocks"]
        return blocks["attn"]["kv"]["kernel"][0, 0, :3]

    drawn = jax.jit(first_values)(jax.random.key(0)).tolist()
    assert drawn == pytest.approx([-0.02306779, 0.00409302, 0.00056343], abs=1e-7)
