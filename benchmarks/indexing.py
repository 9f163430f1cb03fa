"""Finding, pairing and counting 25,000 and 250,000 small files: at a first start and at a second."""

import io
import os
import tempfile
from pathlib import Path

from PIL import Image

from benchmarks.timing import Figures, alone, seconds_of, show
from t2s_jax.config import load_config
from t2s_jax.datasets.catalog import open_dataset


def index(root: Path) -> Figures:
    config = load_config("custom", {"source.root": root})
    return {"seconds": seconds_of(lambda: open_dataset(config, "source").census())}


def main() -> None:
    Image.new("L", (32, 32), 1).save(picture := io.BytesIO(), "PNG")
    for files in (25_000, 250_000):
        with tempfile.TemporaryDirectory() as name:
            os.environ["T2S_CACHE_DIR"], root = f"{name}/cache", Path(name) / "data"
            for folder in (root / "images", root / "labels"):
                folder.mkdir(parents=True)
                for number in range(files // 2):
                    (folder / f"{number}.png").write_bytes(picture.getvalue())
            for start in ("first", "second"):
                show(f"{files} files, {start} start", alone(index, root))


if __name__ == "__main__":
    main()
