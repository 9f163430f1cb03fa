"""Whether the same pixels score the same: as tiles, as one mosaic, and enlarged. It resumes.

    python -m benchmarks.zoom_study PAIRS

It starts as `label_study` does. The tiles are `val`'s images of its commonest size, repeated up to 36.
No mask is averaged with its mirror image's, which halves the time. With `--adapt`, the source and the
target take each form too, and `quick` makes a new model from them.
"""

import shutil
import tempfile
from collections import Counter
from collections.abc import Callable
from itertools import cycle, islice, product
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import t2s_jax
from benchmarks.adapt_runs import pairs_in, parser_of, record, recorded, score_of
from t2s_jax.commands.tables import markdown_table
from t2s_jax.evaluation.evaluate import other_val, score_trained
from t2s_jax.formats.sizes import Size, centred_resize, resize_image
from t2s_jax.runtime import process
from t2s_jax.workdir.load import open_trained

SIDE = 6
ENLARGED = 3
Labelled = tuple[np.ndarray, np.ndarray]


def examples_in(folder: Path) -> list[Labelled]:
    return [
        (np.asarray(Image.open(x).convert("RGB")), np.asarray(Image.open(folder / f"labels/{x.stem}.png")))
        for x in sorted((folder / "images").iterdir())
    ]


def commonest_size(examples: list[Labelled]) -> Size:
    return Counter(label.shape for _, label in examples).most_common(1)[0][0]


def tiles_of(val: Path) -> list[Labelled]:
    examples = examples_in(val)
    size = commonest_size(examples)
    return list(islice(cycle(each for each in examples if each[1].shape == size), SIDE**2))


def resized(example: Labelled, size: Size) -> Labelled:
    return resize_image(example[0], size), centred_resize(example[1], size)


def as_mosaics(examples: list[Labelled]) -> list[Labelled]:
    """The last is filled up with the first images."""
    size = commonest_size(examples)
    tiles = cycle(resized(each, size) for each in examples)

    def mosaic() -> Labelled:
        rows = [list(islice(tiles, SIDE)) for _ in range(SIDE)]
        image, label = (np.vstack([np.hstack([x[part] for x in row]) for row in rows]) for part in (0, 1))
        return image, label

    return [mosaic() for _ in range(0, len(examples), SIDE**2)]


def enlarged(examples: list[Labelled]) -> list[Labelled]:
    return [resized(each, tuple(ENLARGED * side for side in each[1].shape)) for each in examples]


FORMS: dict[str, Callable[[list[Labelled]], list[Labelled]]] = {
    "tiles": list,
    "mosaic": as_mosaics,
    "enlarged": enlarged,
}


def write(folder: Path, examples: list[Labelled], classes: Path) -> Path:
    for number, example in enumerate(examples):
        for name, pixels in zip(("images", "labels"), example, strict=True):
            (folder / name).mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(folder / name / f"{number}.png", compress_level=1)
    shutil.copy(classes, folder)
    return folder


def adapted(pair: Path, form: str, folder: Path) -> Path:
    source, target = (
        write(folder / role, FORMS[form](examples_in(pair / role)), pair / "source/classes.txt")
        for role in ("source", "target")
    )
    t2s_jax.adapt(source, target / "images", workdir=folder / "run", effort="quick")
    return folder / "run"


def scored(workdir: Path, val: Path, form: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), FORMS[form](tiles_of(val)), val / "classes.txt")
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
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument("--adapt", action="store_true")
    arguments = parser.parse_args()
    process.configure()
    pairs = arguments.only or sorted(each.parent.name for each in arguments.pairs.glob("*/source"))
    for pair, form in product(pairs, arguments.forms):
        row = f"adapt on {form}" if arguments.adapt else form
        if pair not in recorded(arguments.results).get(row, {}):
            workdir = arguments.starts / pair / "0"
            if arguments.adapt:
                workdir = adapted(arguments.pairs / pair, form, arguments.workdir / pair / form)
            record(arguments.results, row, pair, 0, scored(workdir, arguments.pairs / pair / "val", form))
    print(table(recorded(arguments.results)))


if __name__ == "__main__":
    main()
