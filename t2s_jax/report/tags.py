"""The names of curves."""

import re
import zlib


def plain_tag(name: str) -> str:
    """Trackers turn odd signs into `_` or refuse them, so that two classes could share a curve."""
    cleaned = re.sub(r"[^-/\w.]", "_", name)
    return name if cleaned == name else f"{cleaned}-{zlib.crc32(name.encode(errors='replace')) % 16**4:04x}"
