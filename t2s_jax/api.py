"""`adapt`, `label` and `train`, for Python and for the command line."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2s_jax.adapting.choices import Request
from t2s_jax.adapting.fitting import run_config
from t2s_jax.adapting.proposal import by_role, default_workdir
from t2s_jax.adapting.run import adapt_folders
from t2s_jax.config import load_config
from t2s_jax.config.resolving import resolve
from t2s_jax.distilling import run as distilling
from t2s_jax.errors import UserError
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.labelling.labeller import Labeller, relearn
from t2s_jax.labelling.opening import start_without_source
from t2s_jax.report.recorder import Callback
from t2s_jax.runtime import process
from t2s_jax.training.run import Start
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.load import load


def adapt(
    source: str | Path | Sequence[str | Path],
    target: str | Path | None = None,
    *,
    val: str | Path | None = None,
    labelled: str | Path | None = None,
    effort: str | None = None,
    workdir: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    minutes: float | None = None,
    size: int | None = None,
) -> Segmenter:
    """Makes a model for the target's images, with settings chosen from the data. A second call resumes.

    Args:
        source: a folder of labelled images, or a list of such folders. The first names the classes.
        target: a folder of the images to adapt to. Without it, the source alone is used.
        val: labelled images of the target's kind, which are scored and never trained on.
        labelled: a few labelled images of the target's kind, which are trained on.
        effort: "quick", "standard" or "thorough". By default it is the workdir's own, or else "quick" on a
            CPU and "standard" on an accelerator.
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
    sources = [source] if isinstance(source, str | Path) else source
    folders = by_role(sources, target, val, labelled)
    workdir = adapt_folders(folders, Request(effort, minutes, size), workdir, overrides or {}, overwrite)
    if target is not None:
        relearn(workdir, has_val=val is not None)
    return load(workdir)


def train(
    config: ConfigDict | str | Path,
    workdir: str | Path,
    overwrite: bool = False,
    *,
    stop_at: int | None = None,
    accept_changed_data: bool = False,
    callbacks: Sequence[Callback] = (),
) -> Segmenter:
    """Trains a config, or resumes what is in `workdir`.

    Args:
        config: a config, its file, or a shipped one's name.
        workdir: where the run is kept.
        overwrite: also replace files in the workdir that no run wrote, or that have been edited.
        stop_at: save at this step, and return. The schedule stays that of the config's `steps`.
        accept_changed_data: let an unfinished run go on, though its images or labels have changed.
        callbacks: each is called with the step, and each line of metrics.jsonl or each evaluation's scores.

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
    run_config(
        config,
        Path(workdir).expanduser(),
        Start(overwrite, stop_at, accept_changed_data, callbacks=callbacks),
    )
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
    process.configure(shares_gpu=True)
    if classes is None:
        if (path is None) == (workdir is None):
            raise UserError("Give a workdir, or a folder of images with --classes and perhaps --workdir.")
        return Labeller(path or workdir or "", seed, overrides)
    if path is None:
        raise UserError("Give the folder of images that these classes are in.")
    workdir = Path(workdir or default_workdir({"target": path}, "", "label")).expanduser()
    start_without_source(Path(path).expanduser(), classes, Workdir(workdir), overrides or {})
    return Labeller(workdir, seed, overrides)


def distill(
    teacher: str | Path,
    workdir: str | Path | None = None,
    *,
    minutes: float | None = None,
    images: str | Path | None = None,
    val: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Segmenter:
    """Teaches a small and fast network the masks of a workdir's model. A second call resumes.

    Args:
        teacher: the workdir of `adapt`, `label` or `train`.
        workdir: where the small model is kept; by default `teacher` with the ending -small.
        minutes: end in about this time.
        images: a folder of more unlabelled images and videos.
        val: labelled images to score it on, in place of the teacher's `val`.
        overrides: new values for the small model's config keys.
        overwrite: also replace files in the workdir that no run wrote, or that have been edited.

    Returns:
        The small model. Its workdir's distillation.json says how well it agrees with the teacher.

    Example:
        >>> tiny = {"model.encoder": "small_tiny", "steps": 2}
        >>> t2s_jax.distill("runs/demo", minutes=0.1, overrides=tiny).classes[:2]
        ('road', 'sidewalk')
    """
    process.configure()
    process.warn_if_no_gpu()
    request = distilling.Request(minutes, images, val, overrides or {}, overwrite)
    folder = Path(workdir).expanduser() if workdir else None
    return load(distilling.distill_workdir(Path(teacher).expanduser(), folder, request))
