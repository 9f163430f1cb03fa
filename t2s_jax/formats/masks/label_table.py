"""What the values in a label file mean."""

from collections.abc import Mapping
from dataclasses import dataclass, field

Colour = tuple[int, ...]


@dataclass(frozen=True)
class LabelTable:
    class_count: int
    ids: Mapping[int, int]
    colours: Mapping[Colour, int] = field(default_factory=dict)
    palette: Mapping[int, Colour] = field(default_factory=dict)
    """The colour that each id has as published."""
    first_channel: bool = False
    listed: frozenset[int | Colour] = frozenset()
    """What `label_map` names."""
    assumed: frozenset[int] = frozenset()
    """Ids that count as class indices only because a renumbering `label_map` leaves them out."""
    foreground: int | Colour | None = None
    """In masks of two levels, the one that is not black. Soft edges and alpha are rounded to it."""
    by_colour: bool = False
    """Whether a palette's colours count, and not its indices."""
    numbers_objects: bool = False
    """Whether every value but 0 is what 1 is."""
