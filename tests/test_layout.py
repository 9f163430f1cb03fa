"""Imports point down the list of folders, and the method stays pure."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from itertools import pairwise

import pytest

from tests.support import PROJECT

PACKAGE = PROJECT / "t2s_jax"
LAYOUT = (PROJECT / "docs/development.md").read_text().partition("## Releases")[0]
LAYERS = [name.replace("/", ".") for name in re.findall(r"(?m)^\| `([\w/]+)(?:/|\.py)` \|", LAYOUT)]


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


def module_of(file):
    return ".".join(file.relative_to(PACKAGE).with_suffix("").parts)


def place_in(folder, name):
    """Which file or sub-folder of `folder` holds a name."""
    return name.removeprefix(f"{folder}.").partition(".")[0] if name.startswith(f"{folder}.") else None


def test_the_list_has_every_folder():
    folders = {module_of(file.parent) for file in PACKAGE.glob("*/**/__init__.py")}
    assert set(LAYERS) == folders | {"api"}


@pytest.mark.parametrize(
    "folder", ["t2s_jax", *{f"t2s_jax.{x.split('.')[0]}": 0 for x in LAYERS if "." in x}]
)
def test_imports_point_down(folder):
    """Between the listed parts of a folder. Its other files stand wherever they make no circle."""
    listed = list(dict.fromkeys(filter(None, (place_in(folder, f"t2s_jax.{each}") for each in LAYERS))))
    order = TopologicalSorter({upper: [lower] for upper, lower in pairwise(listed)})
    for file, name in imports(PACKAGE.rglob("*.py")):
        importer, imported = place_in(folder, f"t2s_jax.{module_of(file)}"), place_in(folder, name)
        if importer and imported and importer != imported:
            order.add(importer, imported)
    order.prepare()  # it names the circle that an upward import closes


def test_the_packages_own_files_are_below_every_folder():
    files = [file for file in PACKAGE.glob("*.py") if file.stem != "api"]
    assert not [
        (file, name) for file, name in imports(files) if within(name, [f"t2s_jax.{x}" for x in LAYERS])
    ]


@pytest.mark.slow
def test_predicting_does_not_import_training():
    program = "import sys, t2s_jax.commands.predict; t2s_jax.load; print('t2s_jax.training' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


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
        "zlib",
    )
    ours = (
        "method",
        "losses",
        "augment",
        "models",
        "ops",
        "config.terms",
        "constants",
        "arithmetic",
        "datasets.batching.batch",
    )
    allowed = (
        *pure,
        *(f"t2s_jax.{each}" for each in ours),
        "t2s_jax.weights.convert.select",
        "t2s_jax.weights.convert.overlay",
    )
    files = list(PACKAGE.glob("method/*.py"))
    assert files and not [(file, name) for file, name in imports(files) if not within(name, allowed)]
    assert not [file for file in files if re.search(r"\b(open|print|callback)\(", file.read_text())]
