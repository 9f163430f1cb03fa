"""Whether the same pixels score the same: as tiles, as one mosaic, and enlarged. It resumes.

    python -m benchmarks.zoom_study PAIRS

It starts as `label_study` does. The tiles are `val`'s images of its commonest size, repeated up to 36.
No mask is averaged with its mirror image's, which halves the time.
"""

import shutil
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.adapt_runs import pairs_in, parser_of, record, recorded, score_of
from t2s_jax.commands.tables import markdown_table
from t2s_jax.evaluation.evaluate import other_val, score_trained
from t2s_jax.formats.sizes import centred_resize, resize_image
from t2s_jax.runtime import process
from t2s_jax.workdir.load import open_trained

SIDE = 6
ENLARGED = 3
Labelled = tuple[np.ndarray, np.ndarray]


def tiles_of(val: Path) -> list[Labelled]:
    pairs = [
        (np.asarray(Image.open(path).convert("RGB")), np.asarray(Image.open(val / f"labels/{path.stem}.png")))
        for path in sorted((val / "images").iterdir())
    ]
    ((size, _),) = Counter(label.shape for _, label in pairs).most_common(1)
    alike = [each for each in pairs if each[1].shape == size]
    return [alike[number % len(alike)] for number in range(SIDE**2)]


def mosaic_of(tiles: list[Labelled]) -> Labelled:
    image, label = (
        np.vstack([np.hstack(some[row * SIDE : (row + 1) * SIDE]) for row in range(SIDE)])
        for some in zip(*tiles, strict=True)
    )
    return image, label


def enlarged(image: np.ndarray, label: np.ndarray) -> Labelled:
    size = tuple(ENLARGED * side for side in label.shape)
    return resize_image(image, size), centred_resize(label, size)


def scored(workdir: Path, val: Path, examples: list[Labelled]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(val / "classes.txt", folder)
        for number, example in enumerate(examples):
            for name, pixels in zip(("images", "labels"), example, strict=True):
                Path(folder, name).mkdir(exist_ok=True)
                Image.fromarray(pixels).save(Path(folder, name, f"{number}.png"), compress_level=1)
        scores = score_trained(open_trained(workdir, changes=other_val(folder) | {"inference.mirror": False}))
    return {"score": score_of(scores), "zoom": scores["zoom"]}


def table(results: dict[str, Any]) -> str:
    pairs = pairs_in(results)
    rows = [["score (zoom)", *pairs]]
    for form, by_pair in results.items():
        runs = (by_pair.get(pair, {}).get("0") for pair in pairs)
        cells = (f"{run['score']:.1f} ({run['zoom']:.2f})" if run else "" for run in runs)
        rows.append([form, *cells])
    return markdown_table(rows)


def main() -> None:
    parser = parser_of(__file__, __doc__)
    parser.add_argument("--starts", type=Path, default=Path("runs/adapt_study/quick"))
    arguments = parser.parse_args()
    process.configure()
    for pair in arguments.only or sorted(each.parent.name for each in arguments.pairs.glob("*/source")):
        val = arguments.pairs / pair / "val"
        tiles = tiles_of(val)
        forms = {"tiles": tiles, "mosaic": [mosaic_of(tiles)], "enlarged": [enlarged(*x) for x in tiles]}
        for form, examples in forms.items():
            if pair not in recorded(arguments.results).get(form, {}):
                figures = scored(arguments.starts / pair / "0", val, examples)
                record(arguments.results, form, pair, 0, figures)
    print(table(recorded(arguments.results)))


if __name__ == "__main__":
    main()
