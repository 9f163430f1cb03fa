"""Imports point down the list of folders, and the method stays pure."""

import ast
import re
from importlib import import_module

import pytest

from t2s_jax import moved
from tests.support import PROJECT

PACKAGE = PROJECT / "t2s_jax"
FOLDERS = re.findall(r"(?m)^\| `(\w+)/` \|", (PROJECT / "docs/extending.md").read_text().split("## An")[0])


def imports(files):
    """Each file with each dotted name that it imports."""
    for file in files:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{file} has a relative import"
                parent = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((file, parent + each.name) for each in node.names)


def within(name, modules):
    return any(f"{name}.".startswith(f"{module}.") for module in modules)


def test_the_list_has_every_folder():
    assert set(FOLDERS) == {file.parent.name for file in PACKAGE.glob("*/__init__.py")}


@pytest.mark.parametrize("folder", [*FOLDERS, ""])
def test_imports_point_down(folder):
    files = (PACKAGE / folder).rglob("*.py") if folder else PACKAGE.glob("*.py")
    above = [f"t2s_jax.{each}" for each in FOLDERS[: FOLDERS.index(folder) if folder else None]]
    assert not [(file, name) for file, name in imports(files) if within(name, above)]


def test_the_method_touches_no_file_clock_or_signal():
    pure = (
        "jax",
        "optax",
        "flax",
        "numpy",
        "ml_collections",
        "typing",
        "collections",
        "dataclasses",
        "functools",
    )
    ours = ("method", "losses", "augment", "models", "ops", "config.terms", "constants", "datasets.batch")
    allowed = (*pure, *(f"t2s_jax.{each}" for each in ours), "t2s_jax.weights.convert.select")
    files = list(PACKAGE.glob("method/*.py"))
    assert files and not [(file, name) for file, name in imports(files) if not within(name, allowed)]
    assert not [file for file in files if re.search(r"\b(open|print|callback)\(", file.read_text())]


def test_released_names_serve_users_alone():
    released = [f"t2s_jax.{name}" for name in moved.MODULES]
    released += [f"t2s_jax.{module}.{name}" for module, names in moved.NAMES.items() for name in names]
    assert not [(file, name) for file, name in imports(PACKAGE.rglob("*.py")) if within(name, released)]


def test_a_moved_module_is_the_same_module():
    assert import_module("t2s_jax.models.segmentor") is import_module("t2s_jax.models.network")
    namespace = {}
    exec("from t2s_jax.training.step import *", namespace)
    assert {"train_step", "jit_step"} <= namespace.keys()
    assert not hasattr(import_module("t2s_jax.progress"), "serial_map")
