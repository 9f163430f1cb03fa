"""What an image file's name says: its format, and the files that hold its other channels."""

import os
from itertools import count, takewhile
from pathlib import Path

_FIRST_CHANNEL = "_0000"


def stem_and_suffix(name: str) -> tuple[str, str]:
    """As `os.path.splitext`, but .nii.gz is one suffix."""
    return (name[:-7], name[-7:]) if name.lower().endswith(".nii.gz") else os.path.splitext(name)


def further_channels(path: Path | str) -> list[str]:
    """nnU-Net keeps an image's channels in a_0000.png, a_0001.png and so on."""
    stem, suffix = stem_and_suffix(str(path))
    if not stem.endswith(_FIRST_CHANNEL) or Path(path).absolute().parent.name not in ("imagesTr", "imagesTs"):
        return []
    return list(takewhile(os.path.isfile, (f"{stem[:-4]}{number:04}{suffix}" for number in count(1))))
