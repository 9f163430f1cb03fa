"""`distill` from top to bottom: the teacher labels images, the small model trains on them, and is judged."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from t2s_jax.adapting.estimate import product_rate, require_minutes
from t2s_jax.adapting.fitting import run_config
from t2s_jax.config import defaults
from t2s_jax.config.loading import with_changes
from t2s_jax.config.presets import SUPERVISED
from t2s_jax.config.resolving import flat_settings, resolve
from t2s_jax.datasets.catalog import open_dataset, open_datasets
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.palettes import palette_of
from t2s_jax.datasets.reading.digests import file_digests, joined
from t2s_jax.distilling.examples import (
    Unlabelled,
    of_dataset,
    of_folder,
    write_examples,
    write_source,
)
from t2s_jax.distilling.fitting import fitted_to
from t2s_jax.distilling.review import estimate_by_test_points, in_words, review
from t2s_jax.errors import UserError
from t2s_jax.evaluation.evaluate import open_val, other_val
from t2s_jax.features.viewing import FEW_CLASSES
from t2s_jax.inference.predict.inputs import find_inputs
from t2s_jax.labelling.answers import AnswerLog
from t2s_jax.labelling.status import require_taught
from t2s_jax.labelling.target import Standing, Target
from t2s_jax.ops.hardware import current
from t2s_jax.runtime import buckets
from t2s_jax.runtime.progress import say
from t2s_jax.runtime.stopping import stopping_at_once
from t2s_jax.training.run import Start
from t2s_jax.weights.digest import digest_of
from t2s_jax.weights.files import locate, require_weights
from t2s_jax.workdir import ownership
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.load import Trained, open_trained
from t2s_jax.workdir.logs import results
from t2s_jax.workdir.provenance import contents_of


class _Budget(NamedTuple):
    steps: int
    batch_size: int
    crop_size: int
    """As the network sees it, once it has reduced it."""
    images: int


_BUDGETS = {False: _Budget(1000, 6, 128, 120), True: _Budget(8000, 16, 256, 2000)}
"""By whether there is an accelerator."""
_FLOP_A_PIXEL = 2.3e5
"""Of a training crop, as the step's time counts them."""
_TRAINING_SHARE = 0.65
_SOURCE_SHARE = 0.35
"""Of the crops. Its true labels add variety, and outvote some of the teacher's false objects."""
_VIEWS_AN_IMAGE = 4
"""Of the source, for each image that the teacher labels."""
_FEWEST_STEPS = 20
_FEWEST_IMAGES = 2
_USUAL_MINUTES = 6
_KEPT = (
    "classes", "target.", "val.", "labelled.", "inference.sided", "inference.smallest_",
    "augment.flip_probability",
)  # fmt: skip


class Request(NamedTuple):
    minutes: float | None = None
    images: str | Path | None = None
    val: str | Path | None = None
    overrides: Mapping[str, Any] = {}
    overwrite: bool = False


def distill_workdir(teachers: Path, workdir: Path | None, request: Request) -> Path:
    """Returns the new workdir."""
    folder = Workdir(workdir or teachers.parent / f"{teachers.absolute().name}-small")
    if buckets.url_of(folder.path):
        raise UserError("`distill` needs a local --workdir. Copy it to the bucket afterwards.")
    if folder.path.resolve() == teachers.resolve() or (folder.steps() and not folder.taught.is_dir()):
        raise UserError(f"{folder} holds another model. Choose another --workdir.")
    teacher = open_trained(teachers, changes=other_val(request.val) | _about_data(request.overrides))
    require_taught(teacher, str(teachers))
    budget = _budget(teacher.config, folder, request.minutes)
    config = _student_config(teacher, folder, budget, request.overrides)
    if config.model.pretrained != "none":
        require_weights(locate(config.model.pretrained))
    if config.val.name != "none":
        open_val(config)
    ownership.require_room(folder, request.overwrite)
    if folder.taught.is_dir() and not (folder.taught / "origin.json").exists():
        raise UserError(
            f"{folder.taught} is not the work of `distill`. Move it, or choose another --workdir."
        )

    role = "source" if teacher.config.target.name == "none" else "target"
    dataset = open_datasets(teacher.config, [role])[role]
    standing = _standing(Workdir(teachers), teacher.config)
    segmenter = teacher.segmenter()
    count, images = _images(teacher, dataset, standing, budget.images, request.images, folder)
    say(
        f"The teacher labels {count} images, and the small model takes {config.steps} steps. The same "
        f"command resumes in {folder}."
    )
    with folder.locked(), stopping_at_once():
        write_examples(
            folder.taught, segmenter, count, images, _origin(teacher, dataset, standing, request, folder)
        )
        fitted = fitted_to(config)
        views = min(_VIEWS_AN_IMAGE * count, budget.images)
        if _uses_the_source(teacher) and write_source(folder.taught, teacher.config, dataset, views):
            fitted["more_sources"] = [{"root": config.source.root, "split": "source", "share": _SOURCE_SHARE}]

    config = resolve(with_changes(config, fitted | dict(request.overrides)))
    meta = folder.newest_meta()
    is_other_length = meta is not None and meta["config"]["steps"] != config.steps
    start = Start(
        request.overwrite,
        accepts_changed_data=True,
        anew=is_other_length,
        meta={"memory": teacher.memory(), "asked": request.minutes},
    )
    run_config(config, folder.path, start)

    student = open_trained(folder.path)
    held_out = open_dataset(with_changes(config, {"source.split": "val", "more_sources": ()}), "source")
    found = review(student, segmenter, held_out) | {"teacher": str(teachers)}
    if standing and standing.tests:
        found["estimate"] = estimate_by_test_points(student.segmenter(), dataset, standing.tests)
    results().write_json(folder.distillation, found)
    say(in_words(found))
    return folder.path


def _about_data(overrides: Mapping[str, Any]) -> dict[str, Any]:
    return {key: x for key, x in overrides.items() if key.startswith(("target.", "val.", "labelled."))}


def _budget(config: ConfigDict, folder: Workdir, minutes: float | None) -> _Budget:
    usual = _BUDGETS[current().platform != "cpu"]
    if minutes is None:  # of many classes, some are rare, and are learnt last
        return usual._replace(steps=usual.steps * (1 if len(config.classes) <= FEW_CLASSES else 2))
    require_minutes(minutes)
    pixels = usual.batch_size * usual.crop_size**2
    steps = max(
        round(_TRAINING_SHARE * 60 * minutes * product_rate(config) / (_FLOP_A_PIXEL * pixels)), _FEWEST_STEPS
    )
    if (meta := folder.newest_meta()) and meta.get("asked") == minutes:  # a second measurement would differ
        steps = meta["config"]["steps"]
    return usual._replace(
        steps=steps, images=max(round(usual.images * (minutes / _USUAL_MINUTES) ** 0.5), 16)
    )


def _student_config(
    teacher: Trained, folder: Workdir, budget: _Budget, overrides: Mapping[str, Any]
) -> ConfigDict:
    """It keeps the teacher's classes, colours, size, clean-up, and ways to read the target."""
    config = teacher.config
    kept = {key: x for key, x in flat_settings(config).items() if key.startswith(_KEPT)}
    settings = {
        "palette": palette_of(config)[: len(config.classes)].tolist(),
        "source.name": "folder",
        "source.root": str(folder.taught.absolute()),
        "source.size": config.val.size,
        "source.tile": config.val.size,
        "source.label_map": tuple((index, index) for index in range(len(config.classes))),
        "model.encoder": "small",
        "model.decoder": "light",
        "steps": budget.steps,
        "batch_size": budget.batch_size,
        "crop_size": budget.crop_size,
        "model.frozen_stages": int(current().platform == "cpu"),
        "optimizer.learning_rate": 3e-4,
        "optimizer.head_multiplier": 24,
        "optimizer.muon_step": 0.04,
        "source_loss.dice_weight": 1.0,
        "optimizer.warmup_steps": budget.steps // 20,
        "augment.distort_strength": 0.5,  # colour often tells the classes apart
        "augment.scale_jitter": 0.25,
        "augment.centred_labels": True,
        "augment.max_class_share": 0.95,
        "rare_classes.enabled": True,
        "rare_classes.temperature": 1.0,
        "log_every": 20,
        "checkpoint_every": max(budget.steps // 8, 10),
        "eval_every": budget.steps,
    }
    config = with_changes(defaults(), kept)
    return resolve(with_changes(config, SUPERVISED | settings | dict(overrides)))


def _standing(teachers: Workdir, config: ConfigDict) -> Standing | None:
    """The answers that name one of the model's classes."""
    if buckets.url_of(teachers.path) or not teachers.answers.is_file():
        return None
    known = [each for each in AnswerLog(teachers.answers).standing() if each.name in (*config.classes, None)]
    return Target(config).standing(known, config.classes)


def _images(
    teacher: Trained,
    dataset: Dataset,
    standing: Standing | None,
    most: int,
    more: str | Path | None,
    folder: Workdir,
) -> tuple[int, Iterator[Unlabelled]]:
    answers = defaultdict(list)
    for index, answer in standing.teaching if standing else ():
        if answer.name is not None:
            answers[index].append((teacher.config.classes.index(answer.name), answer))
    dataset.size = teacher.config.val.size
    count, images = of_dataset(dataset, answers, most)
    if more is not None:
        further, others = of_folder(Path(more).expanduser(), folder.path, teacher.segmenter(), 2 * most)
        count += further
        images = chain(images, others)
    if count < _FEWEST_IMAGES:
        raise UserError("One image is too few to teach with, and to check on. Give more as --images.")
    return count, images


def _uses_the_source(teacher: Trained) -> bool:
    """Its labels would contradict a class that `label` has added."""
    has_source = teacher.source_pixels is not None and bool(teacher.source_pixels.any())
    return has_source and teacher.config.target.name != "none" and not teacher.config.correction.added_classes


def _origin(
    teacher: Trained, dataset: Dataset, standing: Standing | None, request: Request, folder: Workdir
) -> str:
    """A digest of all that decides the examples."""
    more = find_inputs([Path(request.images).expanduser()], folder.path).names if request.images else {}
    files = sorted(file_digests(map(str, more), str(folder.path.absolute())).values())
    settings = teacher.config.val.size, teacher.config.inference.to_dict(), request.minutes
    return joined(
        digest_of(teacher.variables),
        ascii((contents_of(dataset), standing and standing.teaching, files, settings)),
    )
