"""`distill`'s small model beside its teacher, on `val`. It resumes.

    python -m benchmarks.distill_study PAIRS

The teachers are `adapt_study`'s runs of `quick`. Time is that of the processor, over all cores. With
`--answers`, each is first corrected as in `label_study`.
"""

import json
import time
from pathlib import Path
from typing import Any

import t2s_jax
from benchmarks.adapt_runs import parser_of, record, recorded, score_of
from benchmarks.label_study import answer_truly, opened_copy
from t2s_jax.commands.tables import markdown_table
from t2s_jax.runtime.files import write_json


def corrected(start: Path, pair: Path, answers: int, folder: Path) -> Path:
    if not (made := sorted(folder.glob("*/run/corrected"))):
        folder.mkdir(parents=True, exist_ok=True)
        labeller = opened_copy(start, str(folder), 0, pair / "target/images")
        answer_truly(labeller, answers)
        labeller.save()
        made = sorted(folder.glob("*/run/corrected"))
    if not (scores := folder / "scores.json").exists():
        write_json(scores, t2s_jax.evaluate(made[0].parent))
    return made[0].parent


def study(teacher: Path, workdir: Path) -> dict[str, Any]:
    start = time.process_time()
    t2s_jax.distill(teacher, workdir=workdir)
    figures = {"minutes": (time.process_time() - start) / 60}
    for name, folder in (("teacher", teacher), ("small", workdir)):
        scores = (
            folder.parents[1] / "scores.json" if (folder / "corrected").exists() else folder / "eval.json"
        )
        figures[name] = score_of(json.loads(scores.read_bytes()))
    found = json.loads((workdir / "distillation.json").read_bytes())
    return figures | {"times as fast": found["teacher_seconds_per_image"] / found["seconds_per_image"]}


def main() -> None:
    parser = parser_of(__file__, __doc__)
    parser.add_argument("--starts", type=Path, default=Path("runs/adapt_study/quick"))
    parser.add_argument("--answers", type=int, default=0)
    arguments = parser.parse_args()
    arm = f"after {arguments.answers} answers" if arguments.answers else "quick"
    for pair in arguments.only or sorted(each.parent.name for each in arguments.pairs.glob("*/source")):
        if pair not in recorded(arguments.results).get(arm, {}):
            teacher = arguments.starts / pair / "0"
            folder = arguments.workdir / arm / pair
            if arguments.answers:
                teacher = corrected(teacher, arguments.pairs / pair, arguments.answers, folder / "teacher")
            record(arguments.results, arm, pair, 0, study(teacher, folder / "small"))
    runs = {pair: seeds["0"] for pair, seeds in recorded(arguments.results)[arm].items()}
    names = ("teacher", "small", "times as fast", "minutes")
    print(
        markdown_table([["", *runs], *([name, *(f"{x[name]:.1f}" for x in runs.values())] for name in names)])
    )


if __name__ == "__main__":
    main()
