"""Whether the same pixels score the same: as tiles, as one mosaic, and enlarged. It resumes.

    python -m benchmarks.zoom_study PAIRS

It starts as `label_study` does. The tiles are `val`'s images of its commonest size, repeated up to 36.
"""

import shutil
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import t2s_jax
from benchmarks.adapt_runs import pairs_in, parser_of, record, recorded, score_of
from t2s_jax.commands.tables import markdown_table
from t2s_jax.formats.sizes import centred_resize, resize_image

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
        scores = t2s_jax.evaluate(workdir, val=folder)
    return {"score": score_of(scores), "zoom": scores["zoom"]}


def found(workdir: Path, examples: list[Labelled]) -> dict[str, float]:
    return {"zoom": t2s_jax.load(workdir).zoom_for(examples[0][0])}


def _cell(figures: dict[str, float]) -> str:
    return (f"{figures['score']:.1f} " if "score" in figures else "") + f"({figures['zoom']:.2f})"


def table(results: dict[str, Any]) -> str:
    pairs = pairs_in(results)
    rows = [["score (zoom)", *pairs]]
    for form, by_pair in results.items():
        cells = (_cell(by_pair[x]["0"]) if x in by_pair else "" for x in pairs)
        rows.append([form, *cells])
    return markdown_table(rows)


def main() -> None:
    parser = parser_of(__file__, __doc__)
    parser.add_argument("--starts", type=Path, default=Path("runs/adapt_study/quick"))
    parser.add_argument("--unscored", action="store_true", help="only find the zooms, which is quick")
    arguments = parser.parse_args()
    for pair in arguments.only or sorted(each.parent.name for each in arguments.pairs.glob("*/source")):
        val = arguments.pairs / pair / "val"
        tiles = tiles_of(val)
        forms = {"tiles": tiles, "mosaic": [mosaic_of(tiles)], "enlarged": [enlarged(*x) for x in tiles]}
        for form, examples in forms.items():
            if pair not in recorded(arguments.results).get(form, {}):
                workdir = arguments.starts / pair / "0"
                figures = found(workdir, examples) if arguments.unscored else scored(workdir, val, examples)
                record(arguments.results, form, pair, 0, figures)
    print(table(recorded(arguments.results)))


if __name__ == "__main__":
    main()
