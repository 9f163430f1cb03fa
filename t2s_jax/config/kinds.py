"""Kinds of setting. Each returns a value in its one canonical form, or raises `ValueError`."""

import math
import os
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

Kind = Callable[[Any], Any]


def _require(holds: bool, wanted: str) -> None:
    if not holds:
        raise ValueError(wanted)


def whole(low: int, high: int = 2**31 - 1) -> Kind:
    def check(value: Any) -> int:
        is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
        span = f"of at least {low}" if high == 2**31 - 1 else f"from {low} to {high}"
        _require(is_whole and not isinstance(value, bool) and low <= value <= high, f"a whole number {span}")
        return int(value)

    return check


def number(low: float = 0, high: float = math.inf, open_low: bool = False, open_high: bool = False) -> Kind:
    def check(value: Any) -> float:
        wanted = f"a number {'above' if open_low else 'of at least'} {low}"
        if high < math.inf:
            wanted += f" and {'below' if open_high else 'at most'} {high}"
        _require(isinstance(value, Real) and not isinstance(value, bool), wanted)
        on_open_end = (open_low and value == low) or (open_high and value == high)
        _require(math.isfinite(value) and low <= value <= high and not on_open_end, wanted)
        return float(value)

    return check


def flag(value: Any) -> bool:
    word = str(value).lower().removesuffix(".0")
    _require(word in ("true", "false", "1", "0"), "true or false")
    return word in ("true", "1")


def text(value: Any) -> str:
    _require(isinstance(value, str | os.PathLike) and str(value) != "", "text")
    return str(value)


def text_or_none(value: Any) -> str:
    return "none" if value is None or str(value).lower() in ("", "none") else text(value)


def optional_path(value: Any) -> str:
    return "" if text_or_none(value) == "none" else text(value)


def one_of(choices: Collection[Any]) -> Kind:
    def check(value: Any) -> Any:
        value = "none" if value is None else value
        value = int(value) if isinstance(value, float) and value.is_integer() else value
        _require(isinstance(value, str | int) and value in choices, "one of " + ", ".join(map(str, choices)))
        return value

    return check


def several(kind: Kind, fewest: int = 0, most: float = math.inf, distinct: bool = False) -> Kind:
    def check(value: Any) -> tuple[Any, ...]:
        if isinstance(value, str):  # a command line's a,b,c
            value = [part.strip() for part in value.strip("()[]").split(",") if part.strip()]
        values = value if isinstance(value, list | tuple | range) else [value]
        count = f"{fewest} to {most}" if most < math.inf else f"{fewest} or more"
        _require(fewest <= len(values) <= most, f"a tuple of {fewest if fewest == most else count} items")
        try:
            items = tuple(map(kind, values))
        except ValueError as error:
            raise ValueError(f"a tuple in which each item is {error}") from None
        _require(not distinct or len(set(items)) == len(items), "a tuple with no item twice")
        return items

    return check


def or_auto(kind: Kind) -> Kind:
    return lambda value: value if isinstance(value, str) and value == "auto" else kind(value)


def label_map(value: Any) -> tuple[tuple[Any, int], ...]:
    colour = several(whole(0, 255), 3, 3)
    stored_id = whole(-(2**31))

    def stored_key(key: Any) -> Any:
        return (
            key if isinstance(key, str) else colour(key) if isinstance(key, list | tuple) else stored_id(key)
        )

    try:
        pairs = tuple(
            (stored_key(key), whole(0, 255)(index))
            for key, index in (value.items() if hasattr(value, "items") else value)
        )
    except (TypeError, ValueError):
        raise ValueError(
            "pairs of a stored id, colour or name and a class index or 255, "
            "as ((0, 0), (255, 1)) or (((128, 64, 128), 0),)"
        ) from None
    _require(len(dict(pairs)) == len(set(pairs)), "pairs that give each id or colour one class")
    return pairs


def scale(value: Any) -> str | tuple[Any, ...]:
    if isinstance(value, str) and value in ("auto", "type"):
        return value
    wanted = "auto, type, or the values of black and white: (0, 4095), or by band ((0, 0), (255, 4095))"
    by_band = isinstance(value, list | tuple) and all(isinstance(each, list | tuple) for each in value)
    try:
        black, white = several(several(number(-math.inf), 2, 3) if by_band else number(-math.inf), 2, 2)(
            value
        )
        _require(bool(np.less(black, white).all()), wanted)
    except ValueError:
        raise ValueError(wanted) from None
    return black, white


def bands(value: Any) -> tuple[int, ...]:
    chosen = several(whole(1))(value)
    _require(len(chosen) <= 3, "up to three bands, counted from 1, as (3, 2, 1)")
    return chosen


def classes(value: Any) -> str | tuple[str, ...]:
    """`auto` and a file's path stay text."""
    if isinstance(value, str | os.PathLike) and ("," not in str(value) or os.path.isfile(value)):
        return text(value)
    return several(text, 2, 254, distinct=True)(value)


def sections(value: Any) -> tuple[tuple[tuple[str, Any], ...], ...]:
    """Dictionaries of config keys. They are kept as sorted pairs, which read back from JSON as they were."""
    try:
        return tuple(tuple(sorted((key, _as_tuples(x)) for key, x in dict(each).items())) for each in value)
    except (TypeError, ValueError):
        raise ValueError("a list of dictionaries, as [{'name': 'synthia', 'share': 0.3}]") from None


def _as_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        value = list(value.items())
    return (
        tuple(map(_as_tuples, value))
        if isinstance(value, list | tuple)
        else os.fspath(value)
        if isinstance(value, os.PathLike)
        else value
    )
