"""Finds fonts for names in any script."""

from collections.abc import Iterable
from contextlib import suppress

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

USUAL = "DejaVu Sans"


def families_for(texts: Iterable[str]) -> tuple[list[str], set[str]]:
    """The font families that the texts need, and the letters that no installed font has."""
    lacking = _without(
        {letter for text in texts for letter in text if letter.isprintable()}, font_manager.findfont(USUAL)
    )
    families = [USUAL]
    # Matplotlib's own list lacks the fonts that were installed after its first run.
    for path in (
        sorted(font_manager.findSystemFonts(), key=lambda p: ("Sans" not in p, "Bold" in p, p))
        if lacking
        else ()
    ):
        with suppress(OSError, RuntimeError):
            if (left := _without(lacking, path)) != lacking:
                font_manager.fontManager.addfont(path)
                families, lacking = [*families, FT2Font(path).family_name], left
    return families, lacking


def _without(letters: set[str], path: str) -> set[str]:
    font = FT2Font(path) if letters else None
    return {letter for letter in letters if font is not None and not font.get_char_index(ord(letter))}
