"""Every rule by which a `folder` is read without being told how, in the order in which they apply.

A rule that decides something says so with a `Guess`: the setting that gives the same result without it.
"""

import shlex
from collections.abc import Iterable
from typing import Any, NamedTuple

RULES = {
    "images by folder": "images",
    "split by list": "list",
    "labels by name": "labels",
    "values by class file": "label_map",
    "palettes by colour": "label_map",
    "two levels": "label_map",
    "spread levels": "label_map",
}
"""Each one's name, and the role's config key that overrules it. docs/data.md says what each does."""


class Guess(NamedTuple):
    rule: str
    value: Any


def as_flags(role: str, guesses: Iterable[Guess]) -> dict[str, str]:
    """Each setting as it is typed, with the last rule that decided it."""
    ordered = sorted(guesses, key=lambda guess: list(RULES).index(guess.rule))
    by_key = {RULES[guess.rule]: guess for guess in ordered}
    return {
        f"--config.{role}.{key}={shlex.quote(str(guess.value))}": guess.rule for key, guess in by_key.items()
    }


def described(flags: dict[str, str]) -> list[str]:
    return [f"guessed {flag}  ({rule})" for flag, rule in flags.items()]
