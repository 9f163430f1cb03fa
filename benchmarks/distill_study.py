"""`distill`'s small model beside its teacher, on `val`. It resumes.

    python -m benchmarks.distill_study PAIRS

The teachers are `adapt_study`'s runs of `quick`. Time is that of the processor, over all cores.
"""

import json
import time
from pathlib import Path
from typing import Any

import t2s_jax
from benchmarks.adapt_runs import parser_of, record, recorded, score_of
from t2s_jax.commands.tables import markdown_table


def study(teacher: Path, workdir: Path) -> dict[str, Any]:
    start = time.process_time()
    t2s_jax.distill(teacher, workdir=workdir)
    figures = {"minutes": (time.process_time() - start) / 60}
    for name, folder in (("teacher", teacher), ("small", workdir)):
        figures[name] = score_of(json.loads((folder / "eval.json").read_bytes()))
    found = json.loads((workdir / "distillation.json").read_bytes())
    return figures | {"times as fast": found["teacher_seconds_per_image"] / found["seconds_per_image"]}


def main() -> None:
    parser = parser_of(__file__, __doc__)
    parser.add_argument("--starts", type=Path, default=Path("runs/adapt_study/quick"))
    arguments = parser.parse_args()
    for pair in arguments.only or sorted(each.parent.name for each in arguments.pairs.glob("*/source")):
        if pair not in recorded(arguments.results).get("quick", {}):
            figures = study(arguments.starts / pair / "0", arguments.workdir / pair)
            record(arguments.results, "quick", pair, 0, figures)
    runs = {pair: seeds["0"] for pair, seeds in recorded(arguments.results)["quick"].items()}
    names = ("teacher", "small", "times as fast", "minutes")
    print(
        markdown_table([["", *runs], *([name, *(f"{x[name]:.1f}" for x in runs.values())] for name in names)])
    )


if __name__ == "__main__":
    main()
