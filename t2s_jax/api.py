"""`adapt`, `label` and `train`, for Python and for the command line."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2s_jax import buckets
from t2s_jax.adapting.choices import Request, as_record, resumed, stored_record, was_asked
from t2s_jax.adapting.estimate import expected_seconds, within_minutes
from t2s_jax.adapting.proposal import Folders, Proposal, default_workdir, propose
from t2s_jax.adapting.rules import Choice, settings_of
from t2s_jax.adapting.run import run_adaptation
from t2s_jax.adapting.translations import candidates_table, find_translations
from t2s_jax.config import load_config
from t2s_jax.config.resolving import resolve
from t2s_jax.datasets.guesses import as_flags, described
from t2s_jax.errors import UserError, abridge
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.labelling.labeller import Labeller
from t2s_jax.labelling.opening import start_without_source
from t2s_jax.progress import say
from t2s_jax.runtime import process
from t2s_jax.runtime.stopping import stopping_at_once
from t2s_jax.training.run import fit, prepare
from t2s_jax.weights.files import locate, require_weights
from t2s_jax.workdir.load import load
from t2s_jax.workdir.logs import ANSWERS, read_correction
from t2s_jax.workdir.ownership import require_room


def adapt(
    source: str | Path,
    target: str | Path | None = None,
    *,
    val: str | Path | None = None,
    labelled: str | Path | None = None,
    effort: str = "standard",
    workdir: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    minutes: float | None = None,
    size: int | None = None,
) -> Segmenter:
    """Makes a model for the target's images, with settings chosen from the data. A second call resumes.

    Args:
        source: a folder of labelled images.
        target: a folder of the images to adapt to. Without it, the source alone is used.
        val: labelled images of the target's kind, which are scored and never trained on.
        labelled: a few labelled images of the target's kind, which are trained on.
        effort: "quick", "standard" or "thorough".
        workdir: where the run is kept; by default a folder under `runs/`.
        overrides: new values for config keys, such as `{"seed": 1}`.
        overwrite: also replace files in the workdir that no run wrote, or that have been edited.
        minutes: in place of an effort, choose sizes and steps that end in about this time.
        size: the images' longer side, for every role and for inference.

    Returns:
        The model that the guard kept.

    Raises:
        UserError: the data or a setting cannot be used. The message says why, and what to do.

    Example:
        >>> segmenter = t2s_jax.adapt("labelled", "new_site", effort="quick")
        >>> segmenter.segment(np.zeros((64, 128, 3), np.uint8)).shape
        (64, 128)
    """
    process.configure()
    process.warn_if_no_gpu()
    folders = {"source": source, "target": target, "val": val, "labelled": labelled}
    return load(adapt_folders(folders, effort, workdir, overrides or {}, overwrite, minutes, size))


def train(config: ConfigDict | str | Path, workdir: str | Path, overwrite: bool = False) -> Segmenter:
    """Trains a config, or resumes what is in `workdir`.

    Args:
        config: a config, its file, or a shipped one's name.
        workdir: where the run is kept.
        overwrite: also replace files in the workdir that no run wrote, or that have been edited.

    Returns:
        The trained student.

    Example:
        >>> config = t2s_jax.load_config("runs/demo/config.json")
        >>> t2s_jax.train(config, "runs/demo").classes[:2]
        ('road', 'sidewalk')
    """
    config = resolve(config) if isinstance(config, ConfigDict) else load_config(config)
    process.configure(config.deterministic)
    process.warn_if_no_gpu()
    run_config(config, Path(workdir).expanduser(), overwrite)
    return load(workdir)


def label(
    path: str | Path | None = None,
    *,
    classes: Sequence[str] | str | None = None,
    workdir: str | Path | None = None,
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
) -> Labeller:
    """Opens a run for questions about single pixels, which correct its model and measure it.

    Args:
        path: the workdir of a finished run or, with `classes`, a folder of images.
        classes: their names, to start with no model and no source.
        workdir: where the answers and the model are then kept; by default a folder under `runs/`.
        seed: decides the random points from which questions are taken.
        overrides: new values for config keys, such as `{"target.root": "moved/images"}`.

    Returns:
        The loop, with the answers that the workdir already has.

    Raises:
        UserError: the workdir has no finished model, or its target images cannot be found.

    Example:
        >>> labeller = t2s_jax.label("new_site", classes=["sky", "ground"], workdir="runs/site")
        >>> for kind in ["train"] * 4 + ["test"] * 2:
        ...     question = labeller.ask(kind)
        ...     labeller.answer(question, "sky" if question.y < 32 else "ground")
        >>> labeller.estimate()["points"]
        2
    """
    process.configure()
    if classes is None:
        if (path is None) == (workdir is None):
            raise UserError("Give a workdir, or a folder of images with --classes and perhaps --workdir.")
        return Labeller(path or workdir or "", seed, overrides)
    if path is None:
        raise UserError("Give the folder of images that these classes are in.")
    workdir = Path(workdir or default_workdir({"target": path}, "", "label")).expanduser()
    start_without_source(Path(path).expanduser(), classes, workdir, overrides or {})
    return Labeller(workdir, seed, overrides)


def run_config(
    config: ConfigDict,
    workdir: Path,
    overwrite: bool = False,
    choices: dict[str, Any] | None = None,
    anew: bool = False,
) -> None:
    """Trains or resumes a resolved config, with or without a head start."""
    if config.head_start.steps:
        run_adaptation(config, workdir, overwrite, choices, anew)
    else:
        with prepare(config, workdir, overwrite=overwrite, choices=choices, anew=anew) as run:
            fit(run)


def adapt_folders(
    folders: Folders,
    effort: str,
    workdir: str | Path | None,
    overrides: Mapping[str, Any],
    overwrite: bool = False,
    minutes: float | None = None,
    size: int | None = None,
) -> Path:
    """Returns the workdir."""
    request, proposal = Request(effort, minutes, size), propose(folders, effort, overrides, size)
    workdir = Path(workdir).expanduser() if workdir else default_workdir(folders, _name_of(request))
    name, record = buckets.name_of(workdir), stored_record(workdir)
    anew = record is not None and not was_asked(record, request)
    if record and not anew and (stored := resumed(proposal, record, workdir)):
        proposal = stored
        say(describe(proposal, overrides))
    else:
        proposal, record = _chosen_anew(proposal, request, overrides, workdir, overwrite)
    run_config(proposal.config, workdir, overwrite, record, anew)
    if folders.get("target") and not buckets.url_of(workdir) and (workdir / ANSWERS).exists():
        _learn_from_answers(workdir, has_val="val" in proposal.datasets)
    masks = Path(workdir.name if buckets.url_of(workdir) else workdir, "masks")
    words = ["t2s", "predict", "--checkpoint", name, "--output", masks, folders.get("target") or "IMAGES"]
    say(f"Next: {shlex.join(map(str, words))}")
    if folders.get("target") and not buckets.url_of(workdir):
        say(f"To correct the masks and measure them, in a few minutes: {shlex.join(['t2s', 'label', name])}")
    return workdir


def _learn_from_answers(workdir: Path, has_val: bool) -> None:
    labeller, saved = Labeller(workdir), read_correction(workdir)
    if not labeller.is_saved() or (has_val and saved and not saved["scores"]):
        say(f"Learning from the {len(labeller.said().teaching)} answers in {workdir / ANSWERS}.")
        with stopping_at_once():
            labeller.save()


def _name_of(request: Request) -> str:
    effort = request.effort if request.minutes is None else f"{request.minutes:g}min"
    return effort if request.size is None else f"{effort}-{request.size}px"


def _chosen_anew(
    proposal: Proposal, request: Request, overrides: Mapping[str, Any], workdir: Path, overwrite: bool
) -> tuple[Proposal, dict[str, Any]]:
    """With its translations, and the content of choices.json."""
    if request.minutes is not None:
        proposal = within_minutes(proposal, request.minutes, request.size)
    say(describe(proposal, overrides))
    config = proposal.config
    if config.model.pretrained != "none" and not config.init_from:
        require_weights(locate(config.model.pretrained))
    if not buckets.url_of(workdir):
        require_room(workdir, overwrite)
    minutes = max(round(expected_seconds(config, proposal.datasets) / 60), 1)
    say(f"Expected time: about {minutes} min. The same command resumes in {buckets.name_of(workdir)}.\n")
    candidates: dict[str, Any] = {}
    if "target" in proposal.datasets and config.head_start.steps:
        with stopping_at_once():
            choices, candidates = find_translations(
                config, "head_start.zooms" not in settings_of(proposal.choices)
            )
        say("\n".join([candidates_table(candidates), "Chosen", *_lines_of(choices, overrides), ""]))
        proposal = proposal.with_choices([*proposal.choices, *choices])
    return proposal, as_record(proposal, request, candidates)


def describe(proposal: Proposal, overrides: Mapping[str, Any]) -> str:
    found, lines = proposal.fingerprint, ["Found"]
    for role, dataset in proposal.datasets.items():
        size = " of about {1}x{0}".format(*found.domains[role].size) if role in found.domains else ""
        lines.append(f"  {role}: " + "; ".join([f"{len(dataset)} images{size}", *dataset.notes]))
        lines += (f"    {line}" for line in described(as_flags(role, dataset.guesses)))
    shares = (f"{name} {share:.1%}" for name, share in found.class_shares.items())
    lines += [f"  classes: {abridge(shares, most=20)}", "Chosen"]
    return "\n".join([*lines, *_lines_of(proposal.choices, overrides)])


def _lines_of(choices: list[Choice], overrides: Mapping[str, Any]) -> Iterator[str]:
    for choice in choices:
        changed = [f"{key}={overrides[key]}" for key in choice.settings if key in overrides]
        yield f"  {choice.what}: {choice.why}" + (f" (overridden: {', '.join(changed)})" if changed else "")
