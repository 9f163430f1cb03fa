"""Trains any config. One with a head start gets that first, and the guard at the end."""

from functools import partial
from pathlib import Path

import jax
from ml_collections import ConfigDict

from t2s_jax.adapting.features.fit import head_start
from t2s_jax.adapting.review import review
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.errors import UserError
from t2s_jax.evaluation.evaluate import score
from t2s_jax.evaluation.report.page import has_first_section
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.method.method import Method
from t2s_jax.method.state import TrainState, new_state
from t2s_jax.progress import say
from t2s_jax.training import run
from t2s_jax.training.starting import starting_state
from t2s_jax.workdir.load import open_trained
from t2s_jax.workdir.logs import EVALUATIONS, read_lines, read_verdict, set_start_scores


def train(config: ConfigDict, workdir: Path) -> None:
    if not config.head_start.steps:
        run.train(config, workdir)
        return
    if jax.process_count() > 1:
        raise UserError("A head start runs on one host. Leave out --distributed and --coordinator.")
    run.train(config, workdir, run.Stages(_started_state, partial(_finish, config)))


def _started_state(method: Method, datasets: dict[str, Dataset]) -> TrainState:
    state = starting_state(method)
    student, frozen = state.student, state.frozen
    del state  # the teacher and the moments are three quarters of it
    return new_state(head_start(method, student, datasets), frozen, method.config.seed)


def _finish(config: ConfigDict, workdir: Path, datasets: dict[str, Dataset]) -> None:
    # A finished run that is given another `val` has lost its start's scores, and its report was drawn anew.
    if "val" in datasets and all(each["step"] for each in read_lines(workdir / EVALUATIONS)):
        start = open_trained(workdir / "checkpoints" / "0")
        segmenter = Segmenter(config, start.variables)
        set_start_scores(workdir, score(segmenter, datasets["val"], 0, start.source_pixels).summary)
    verdict = read_verdict(workdir)
    if verdict is None or not has_first_section((workdir / "report.html").read_text("utf-8")):
        verdict = review(config, workdir, {role: each for role, each in datasets.items() if role != "val"})
    if config.steps:
        kept = "the fine-tuned model" if verdict["kept"] == "adapted" else "the model from before fine-tuning"
        say(f"Kept {kept}: {verdict['reason']}.")
    if verdict["worth_labelling"]:
        say(f"Most worth labelling, for --labelled: {', '.join(verdict['worth_labelling'])}")
