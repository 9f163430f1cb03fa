"""`keep_best`: the checkpoint with the highest `val` score, in `WORKDIR/best`."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2s_jax.method.state import TrainState
from t2s_jax.workdir import checkpoints
from t2s_jax.workdir.folder import Workdir


def keep_if_best(
    workdir: Workdir,
    config: ConfigDict,
    meta: dict[str, Any],
    scores: dict[str, Any],
    state: Callable[[], TrainState],
) -> None:
    """The score is stored in the checkpoint itself, so a kill cannot part the two."""
    folder = workdir.best
    kept = _steps_in(folder)
    try:
        best = checkpoints.read_meta(kept[0]) if kept else {}
    except checkpoints.DamagedCheckpoint:
        best = {}
    same_val = best.get("val_images") == len(scores["images"]) and _val(best["config"]) == _val(
        config.to_dict()
    )
    same_val = same_val and best.get("scored_on", meta.get("scored_on")) == meta.get("scored_on")
    if same_val and best["miou"] >= scores["miou"]:
        return
    for later in (step for step in kept if int(step.name) >= scores["step"]):
        checkpoints.discard(later)
    checkpoints.save(
        folder,
        state(),
        meta | {"miou": scores["miou"], "val_images": len(scores["images"])},
        keep=sys.maxsize,
    )
    for older in _steps_in(folder)[1:]:
        checkpoints.discard(older)


def _steps_in(folder: Path) -> list[Path]:
    """The user may have a folder of this name too."""
    return [step for step in checkpoints.saved_steps(folder) if (step / "student").is_dir()]


def _val(config: dict[str, Any]) -> tuple[Any, ...]:
    """Scores on another `val` do not compare. Its folder may have moved."""
    val = config["val"]
    return val["name"], val["split"], tuple(val["size"]), Path(val["root"]).name, Path(val["list"]).name
