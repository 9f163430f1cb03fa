"""Runs a config: its head start if it has one, its steps, and then the guard."""

from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from t2s_jax.adapting.review import review
from t2s_jax.errors import UserError
from t2s_jax.features.fit import head_start
from t2s_jax.method.state import TrainState, first_parts, new_state
from t2s_jax.report.recorder import lacks_adaptation
from t2s_jax.runtime.progress import say
from t2s_jax.runtime.stopping import stopping_at_once
from t2s_jax.training.run import Run, Start, fit, prepare
from t2s_jax.training.starting import starting_state


def run_config(config: ConfigDict, workdir: Path, start: Start) -> None:
    """Trains or resumes a resolved config."""
    if config.head_start.steps and jax.process_count() > 1:
        raise UserError("A head start runs on one host. Leave out --distributed and --coordinator.")
    with prepare(config, workdir, start) as run:
        if run.state is None:
            with stopping_at_once():
                state = _head_start(run)
            run.start_from(state)
            del state
        if not fit(run, start) or not config.head_start.steps:
            return
        verdict = run.folder.read_verdict()
        if verdict is None or lacks_adaptation(run.folder):
            with stopping_at_once():
                verdict = review(run.method.config, run.folder, run.datasets)
        _conclude(verdict, fine_tuned=config.steps > 0)


def _conclude(verdict: dict[str, Any], fine_tuned: bool) -> None:
    if fine_tuned:
        kept = "the fine-tuned model" if verdict["kept"] == "adapted" else "the model from before fine-tuning"
        say(f"Kept {kept}: {verdict['reason']}.")
    if verdict["worth_labelling"]:
        say(f"Most worth labelling, for --labelled: {', '.join(verdict['worth_labelling'])}")
    if trust := verdict.get("trust"):
        say("\n  ".join([f"Trust: {trust['level']}", *trust["reasons"]]))


def _head_start(run: Run) -> TrainState:
    state = starting_state(run.method)
    student = state.student
    frozen = state.frozen
    del state  # the teacher and the moments are three quarters of it
    return new_state(
        head_start(run.method, student, run.datasets), frozen, run.method.config.seed, first_parts(run.method)
    )
