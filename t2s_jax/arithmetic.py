"""Counting and sampling with whole numbers."""

from collections.abc import Sequence
from typing import Any, TypeVar

_Item = TypeVar("_Item")


def ceil_div(dividend: Any, divisor: int) -> Any:
    """Divides a whole number, or an array of them, and rounds up."""
    return -(-dividend // divisor)


def thinned(items: Sequence[_Item], most: int) -> Sequence[_Item]:
    """Every nth item, with the smallest n that leaves at most `most`."""
    return items[:: max(ceil_div(len(items), most), 1)]
