"""`adapt` from top to bottom: it looks at the data, chooses, fits a head, fine-tunes, and judges."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from t2s_jax.adapting.choices import Request, as_record, resumed, stored_record
from t2s_jax.adapting.describing import candidates_table, choice_lines, describe
from t2s_jax.adapting.estimate import expected_seconds, within_minutes
from t2s_jax.adapting.fitting import run_config
from t2s_jax.adapting.proposal import EFFORTS, Folders, Proposal, default_workdir, propose, starting_store
from t2s_jax.adapting.rules import Choice, choose, mirroring, settings_of
from t2s_jax.adapting.translations import find_translations
from t2s_jax.datasets.palettes import colours_for
from t2s_jax.datasets.sides import twin_classes
from t2s_jax.features.mirroring import sided_classes
from t2s_jax.inference.pictures import background_of
from t2s_jax.ops.hardware import current
from t2s_jax.runtime import buckets
from t2s_jax.runtime.progress import say
from t2s_jax.runtime.stopping import stopping_at_once
from t2s_jax.training.run import Start
from t2s_jax.weights.files import locate, require_weights
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.ownership import require_room


def adapt_folders(
    folders: Folders,
    request: Request,
    workdir: str | Path | None,
    overrides: Mapping[str, Any],
    overwrite: bool,
) -> Path:
    """Returns the workdir."""
    effort = request.effort or _usual_effort(request, workdir)
    is_cut_short = effort == "quick" and request.effort is None
    request = request._replace(effort=effort)
    proposal = propose(folders, effort, overrides, request.size)
    workdir = Path(workdir).expanduser() if workdir else default_workdir(folders, request.name)
    record = stored_record(Workdir(workdir))
    is_other_request = record is not None and record["asked"] != request._asdict()
    if record and not is_other_request and (stored := resumed(proposal, record, Workdir(workdir))):
        proposal = stored
        say(describe(proposal, overrides))
    else:
        if request.minutes is not None:
            proposal = within_minutes(proposal, request.minutes, request.size)
        say(describe(proposal, overrides))
        _announce(proposal, workdir, overwrite)
        with stopping_at_once():
            proposal, candidates = _searched(proposal, overrides)
        record = as_record(proposal, request, candidates)
    start = Start(overwrite, anew=is_other_request, datasets=proposal.datasets, choices=record)
    run_config(proposal.config, workdir, start)
    if is_cut_short:
        _offer_standard(proposal, request.size)
    return workdir


def _usual_effort(request: Request, workdir: str | Path | None) -> str:
    """A workdir keeps its own, so that the same command resumes on another machine."""
    if request.minutes is not None:
        return "standard"
    record = stored_record(Workdir(Path(workdir).expanduser())) if workdir else None
    if record and record["asked"]["effort"] in EFFORTS:
        return record["asked"]["effort"]
    return "quick" if current().platform == "cpu" else "standard"


def _offer_standard(proposal: Proposal, size: int | None) -> None:
    config = proposal.configured(choose(proposal.fingerprint, "standard", current().platform != "cpu", size))
    minutes = max(round(expected_seconds(config, proposal.datasets) / 60), 1)
    say(
        f"--effort standard also fine-tunes, in about {minutes} min. On our data sets that adds a point or "
        "two of mIoU."
    )


def _announce(proposal: Proposal, workdir: Path, overwrite: bool) -> None:
    """Finds the last mistakes that can be found at once, and says how long the work will take."""
    config = proposal.config
    if config.model.pretrained != "none" and not config.init_from:
        require_weights(locate(config.model.pretrained))
    if not buckets.url_of(workdir):
        require_room(Workdir(workdir), overwrite)
    minutes = max(round(expected_seconds(config, proposal.datasets) / 60), 1)
    say(f"Expected time: about {minutes} min. The same command resumes in {buckets.name_of(workdir)}.\n")


def _searched(proposal: Proposal, overrides: Mapping[str, Any]) -> tuple[Proposal, dict[str, Any]]:
    """With the choices that need the encoder's features, and what each candidate translation measured."""
    config = proposal.config
    store = starting_store(config)
    source = proposal.datasets["source"]
    twins = {index for pair in twin_classes(source, len(config.classes)) for index in pair}
    sided = sorted(twins) or sided_classes(store, source, config.seed)
    choices = [mirroring([config.classes[index] for index in sided]), _palette(proposal)]
    candidates: dict[str, Any] = {}
    if "target" in proposal.datasets and config.head_start.steps:
        mirrored = proposal.with_choices([*proposal.choices, *choices])
        tries_zooms = "head_start.zooms" not in settings_of(proposal.choices)
        translations, candidates = find_translations(mirrored.config, store, proposal.datasets, tries_zooms)
        choices += translations
        say(candidates_table(candidates))
    say("\n".join(["Chosen", *choice_lines(choices, overrides), ""]))
    return proposal.with_choices([*proposal.choices, *choices]), candidates


def _palette(proposal: Proposal) -> Choice:
    classes = proposal.config.classes
    background = background_of(classes, np.array(list(proposal.fingerprint.class_shares.values())))
    colours = colours_for(
        proposal.datasets.get("target") or proposal.datasets["source"], len(classes), background
    )
    return Choice(
        "the classes' colours",
        "they are far from the images' own, also for colour-blind users",
        {"palette": colours},
    )
