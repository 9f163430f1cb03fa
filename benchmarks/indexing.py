"""Finding, pairing and counting 25,000 and 250,000 small files, and a COCO file of 400 MB."""

import io
import json
import os
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.timing import Figures, alone, seconds_of, show
from t2s_jax.config import load_config
from t2s_jax.datasets.catalog import open_dataset


def index(root: Path) -> Figures:
    config = load_config("custom", {"source.root": root})
    return {"seconds": seconds_of(lambda: open_dataset(config, "source").census())}


def write_coco(root: Path, megabytes: int = 400, images: int = 50_000) -> None:
    """With outlines of 24 points, about as COCO's own."""
    Image.new("RGB", (64, 48)).save(picture := io.BytesIO(), "JPEG")
    (root / "images").mkdir(parents=True)
    for number in range(images):
        (root / "images" / f"{number}.jpg").write_bytes(picture.getvalue())
    turn = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    outline = (np.stack([np.cos(turn), np.sin(turn)], 1) * 15 + 24).round(2).ravel().tolist()
    entry = json.dumps({"segmentation": [outline], "area": 700.5, "bbox": [9, 9, 30, 30], "category_id": 1})
    listed = [
        {"id": number, "file_name": f"{number}.jpg", "height": 48, "width": 64} for number in range(images)
    ]
    head = json.dumps({"images": listed, "categories": [{"id": 1, "name": "object"}]})
    count = (megabytes * 10**6 - len(head)) // (len(entry) + 20)
    entries = (f'{entry[:-1]}, "image_id": {number % images}}}' for number in range(count))
    (root / "instances.json").write_text(f'{head[:-1]}, "annotations": [{",".join(entries)}]}}')


def coco_file(root: Path) -> Figures:
    write_coco(root)
    return {"megabytes": (root / "instances.json").stat().st_size / 1e6}


def main() -> None:
    Image.new("L", (32, 32), 1).save(picture := io.BytesIO(), "PNG")
    for files in (25_000, 250_000):
        with tempfile.TemporaryDirectory() as name:
            os.environ["T2S_CACHE_DIR"] = f"{name}/cache"
            root = Path(name) / "data"
            for folder in (root / "images", root / "labels"):
                folder.mkdir(parents=True)
                for number in range(files // 2):
                    (folder / f"{number}.png").write_bytes(picture.getvalue())
            for start in ("first", "second"):
                show(f"{files} files, {start} start", alone(index, root))
    with tempfile.TemporaryDirectory() as name:
        os.environ["T2S_CACHE_DIR"] = f"{name}/cache"
        root = Path(name) / "data"
        size = alone(coco_file, root)["megabytes"]
        for start in ("first", "second"):
            show(f"COCO file of {size:.0f} MB, {start} start", alone(index, root))


if __name__ == "__main__":
    main()
