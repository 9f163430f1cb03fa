"""Prints docs/config.md."""

from itertools import groupby

from t2s_jax.config.settings import SETTINGS
from t2s_jax.datasets.label_spaces import CLASSES

INTRODUCTION = """\
# Config keys

A config is a Python file whose `get_config()` changes `defaults()` or `shipped("name")`. Change any key on
the command line with `--config.KEY=VALUE`. A mistyped key or an impossible value is refused at once.
The defaults are the paper's. `auto` values are resolved after all changes; a workdir's `config.json` has
the result, with the precision in use under `environment`, and is a config too. Keys marked *free* may change
when a run resumes, but lists, picture folders, `model.pretrained` and `init_from` must keep their file names.

This page is the output of `python -m t2s_jax.config.reference`.
"""


def reference() -> str:
    lines = [INTRODUCTION]
    for section, keys in groupby(SETTINGS, lambda key: key.rpartition(".")[0] or "The run"):
        lines += [f"## {section}\n", "| key | default | meaning |", "|---|---|---|"]
        for key in keys:
            default, _, meaning, free = SETTINGS[key]
            shown = "Cityscapes' 19" if default == CLASSES else "" if default == "" else f"`{default}`"
            lines.append(f"| `{key}` | {shown} | {meaning}{' (*free*)' * free} |")
        lines.append("")
    return "\n".join(lines).rstrip()


if __name__ == "__main__":
    print(reference())
