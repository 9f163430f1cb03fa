"""Prints docs/config.md."""

from itertools import groupby

from t2s_jax.config.settings import SETTINGS
from t2s_jax.datasets.label_spaces import CLASSES

INTRODUCTION = """\
# Config keys

A config is a Python file with a function `get_config()`. It starts from `defaults()`, which are the paper's,
or from `shipped("name")`, and changes what it needs. On the command line, `--config.KEY=VALUE` changes
any key. A mistyped key or an impossible value is refused at once.

A value of `auto` is worked out after all changes. A workdir's `config.json` has the results, and is itself
a config.

A run resumes only with the settings that it started with. The keys marked *free* are the exception. Among
those, a list, a folder of pictures, `model.pretrained` and `init_from` may move, but must keep their names.

A [loss of your own](extending.md#a-loss) adds the keys `losses.NAME.*`.

This page is the output of `python -m t2s_jax.config.reference`.
"""


def reference() -> str:
    lines = [INTRODUCTION]
    for section, keys in groupby(SETTINGS, lambda key: key.rpartition(".")[0] or "The run"):
        lines += [f"## {section}\n", "| key | default | meaning |", "|---|---|---|"]
        for key in keys:
            default, _, meaning, free = SETTINGS[key]
            shown = "Cityscapes' 19" if default == CLASSES else "" if default == "" else f"`{default}`"
            mark = " (*free*)" if free else ""
            lines.append(f"| `{key}` | {shown} | {meaning}{mark} |")
        lines.append("")
    return "\n".join(lines).rstrip()


if __name__ == "__main__":
    print(reference())
