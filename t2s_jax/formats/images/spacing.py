"""The real size of a pixel."""

from typing import NamedTuple

METRES = {"m": 1.0, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9}


class Spacing(NamedTuple):
    down: float
    across: float
    unit: str
    """One of `METRES`."""
    through: float = 0.0
    """From one slice to the next, or 0 if that is not known."""

    @property
    def metres(self) -> float:
        """The side of a square pixel of the same area."""
        return (self.down * self.across) ** 0.5 * METRES[self.unit]

    @property
    def area_unit(self) -> str:
        return f"{self.unit}²"

    def pixel_areas(self, rows: range, columns: range) -> float:
        """As a `Georeference` gives them."""
        return self.down * self.across
