"""Text files, as editors on any system save them."""

import codecs
import unicodedata
from pathlib import Path

from t2s_jax.errors import UserError


def composed(text: str) -> str:
    """macOS stores an accent apart from its letter."""
    return unicodedata.normalize("NFC", text)


def read_lines(path: Path) -> list[str]:
    try:
        raw = path.read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if wide else "utf-8-sig")
        if "\0" in text:
            raise UnicodeError("it looks like UTF-16 without a byte-order mark")
    except (OSError, UnicodeError) as error:
        raise UserError(
            f"Cannot read the list {path}: {error}. It must be a UTF-8 text file of stems."
        ) from error
    lines = (line.strip().strip('"') for line in composed(text).replace("\x1a", "").splitlines())
    return [line for line in lines if line and not line.startswith("#")]
