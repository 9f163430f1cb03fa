"""Prints docs/config.md."""

from itertools import groupby

from t2s_jax.config.settings import SETTINGS
from t2s_jax.constants import ROLES
from t2s_jax.datasets.label_spaces import CLASSES

INTRODUCTION = """\
# Config keys

A config is a Python file with a function `get_config()`. It starts from `defaults()`, which are the paper's,
or from `shipped("name")`. On the command line, `--config.KEY=VALUE` changes any key. `auto` is worked out
after all changes, and a workdir's `config.json` has the results.

When a run resumes, only the keys marked * may change. A list, a folder of pictures, `model.pretrained` and
`init_from` may move, but must keep their names. `python -m t2s_jax.config.reference` prints this page.
"""
_ROLES = (
    "These keys exist for `source`, `target`, `val` and `labelled`, whose names are by default `gta5`, "
    "`cityscapes`, `cityscapes` and `none`. All of `val`'s may change.\n"
)


def reference() -> str:
    lines = [INTRODUCTION]
    for section, keys in groupby(filter(_is_listed, SETTINGS), _section_of):
        lines += [f"## {section}\n", *[_ROLES] * (section == "Data")]
        lines += ["| key | default | meaning |", "|---|---|---|"]
        for key in keys:
            default, _, meaning, free = SETTINGS[key]
            shown = "Cityscapes' 19" if default == CLASSES else "" if default == "" else f"`{default}`"
            lines.append(f"| `{key}`{'*' if free else ''} | {shown} | {meaning} |")
        lines.append("")
    return "\n".join(lines).rstrip()


def _is_listed(key: str) -> bool:
    role, _, leaf = key.partition(".")
    return role == "source" or role not in ROLES or f"source.{leaf}" not in SETTINGS


def _section_of(key: str) -> str:
    section = key.rpartition(".")[0]
    return "Data" if section in ROLES else section or "The run"


if __name__ == "__main__":
    print(reference())
