"""World files, such as .tfw: an image's georeference, in small files beside it."""

from pathlib import Path


def sidecars(image: Path, suffix: str) -> dict[str, Path]:
    """The image's world file and projection, by the endings that they take beside a file of `suffix`."""
    worlds = (_world_ending(image.suffix), f"{image.suffix}w", ".wld")
    if (world := _beside(image, *worlds)) is None:
        return {}
    projection = _beside(image, ".prj")
    return {_world_ending(suffix): world} | ({".prj": projection} if projection else {})


def _world_ending(suffix: str) -> str:
    return f"{suffix[:2]}{suffix[-1:]}w".lower()


def _beside(image: Path, *endings: str) -> Path | None:
    paths = (image.with_name(image.stem + case(each)) for each in endings for case in (str.lower, str.upper))
    return next((path for path in paths if path.is_file()), None)
