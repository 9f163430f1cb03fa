"""What the studies of `adapt` share: their options, their score, and the file of their figures."""

import argparse
import json
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

from t2s_jax.runtime.files import write_json
from t2s_jax.runtime.locks import taking_turns

WAYS = {"as it is": ("source", "target"), "turned round": ("target", "source")}


def parser_of(script: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("pairs", type=Path)
    parser.add_argument("--only", nargs="+", metavar="PAIR")
    parser.add_argument("--workdir", type=Path, default=Path("runs", Path(script).stem))
    parser.add_argument("--results", type=Path, default=Path(script).with_suffix(".json"))
    return parser


def score_of(scores: dict[str, Any]) -> float:
    """mIoU, or the object's IoU where there are two classes."""
    by_class = list(scores["iou"].values())
    return by_class[1] if len(by_class) == 2 else scores["miou"]


def recorded(results: Path) -> dict[str, Any]:
    """Figures by arm, pair and seed."""
    return json.loads(results.read_text()) if results.exists() else {}


def pairs_in(results: dict[str, Any]) -> list[str]:
    return sorted({pair for by_pair in results.values() for pair in by_pair})


def still_to_run(arguments: argparse.Namespace, arms: Iterable[str]) -> Iterator[tuple[str, str, int]]:
    """Each arm, pair and seed that has no figures when its turn comes."""
    pairs = arguments.only or sorted(each.parent.name for each in arguments.pairs.glob("*/source"))
    for seed, pair, arm in product(arguments.seeds, pairs, arms):
        if str(seed) not in recorded(arguments.results).get(arm, {}).get(pair, {}):
            yield arm, pair, seed


def record(results: Path, arm: str, pair: str, seed: int, figures: dict[str, Any]) -> None:
    with taking_turns(results.parent):  # studies may run side by side
        known = recorded(results)
        rounded = {key: round(x, 3) if isinstance(x, float) else x for key, x in figures.items()}
        known.setdefault(arm, {}).setdefault(pair, {})[str(seed)] = rounded
        write_json(results, known)
