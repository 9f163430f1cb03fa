"""Looks at the folders, refuses what cannot work, and makes the config."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from t2s_jax.adapting.duplicates import has_no_other_images, shared_images
from t2s_jax.adapting.fingerprint import Fingerprint, take_fingerprint
from t2s_jax.adapting.rules import BUDGETS, SMALLEST_SIZE, Choice, choose, settings_of
from t2s_jax.adapting.tiling import FEWEST_IMAGES, tilings_for
from t2s_jax.config import defaults
from t2s_jax.config.loading import with_changes
from t2s_jax.config.resolving import resolve
from t2s_jax.constants import ROLES
from t2s_jax.datasets.catalog import open_datasets, usable_census
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.errors import UserError, abridge
from t2s_jax.features.store import FeatureStore
from t2s_jax.method.method import Method
from t2s_jax.ops.hardware import current
from t2s_jax.runtime.progress import warn
from t2s_jax.training.scales import with_measured_scales
from t2s_jax.training.starting import starting_encoder

FEW_IMAGES = 10
_LARGEST_SIZE = 4096
EFFORTS = tuple(dict.fromkeys(effort for effort, _ in BUDGETS))
Folders = Mapping[str, str | Path | None]
"""By role. Further sources are `source 2` and so on."""


class Proposal(NamedTuple):
    config: ConfigDict
    fingerprint: Fingerprint
    choices: list[Choice]
    datasets: dict[str, Dataset]
    configured: Callable[[list[Choice]], ConfigDict]
    """Gives the config of other choices, with the same data and overrides."""

    def with_choices(self, choices: list[Choice]) -> "Proposal":
        """The data sets, which proposals share, take its sizes. For other tiles they are opened anew."""
        config = self.configured(choices)
        datasets = dict(self.datasets)
        if recut := [role for role in datasets if config[role].tile != self.config[role].tile]:
            datasets |= open_datasets(config, recut)
            with_measured_scales(config, datasets)
        for role, dataset in datasets.items():
            dataset.size = config[role].size
        return self._replace(config=config, choices=choices, datasets=datasets)


def propose(folders: Folders, effort: str, overrides: Mapping[str, Any], size: int | None = None) -> Proposal:
    """`overrides` are new values for dotted config keys, and outrank the rules."""
    if effort not in EFFORTS:
        raise UserError(f"The effort must be one of {', '.join(EFFORTS)}, not {effort!r}.")
    if size is not None and not SMALLEST_SIZE <= size <= _LARGEST_SIZE:
        raise UserError(f"--size must be from {SMALLEST_SIZE} to {_LARGEST_SIZE} pixels, not {size}.")
    data: dict[str, Any] = {"classes": "auto", "source.name": "folder"}
    for role in ("source", "target", "val", "labelled"):
        folder = folders.get(role)
        if folder is not None and not Path(folder).expanduser().exists():
            raise UserError(f"There is no folder {folder}, which was given as the {role}.")
        root = "none" if folder is None else str(Path(folder).expanduser().absolute())
        data |= {f"{role}.name": "folder", f"{role}.root": root}
    if more := [
        Path(path).expanduser().absolute() for role, path in folders.items() if role not in ROLES and path
    ]:
        data["more_sources"] = [{"root": str(path)} for path in more]
    about_data = {key: value for key, value in overrides.items() if _describes_data(key)}
    with_changes(defaults(), overrides)  # a mistyped key is refused before any file is read
    looking = resolve(with_changes(defaults(), data | about_data))
    roles = [role for role in ("source", "target", "val", "labelled") if looking[role].name != "none"]
    datasets = open_datasets(looking, roles)
    with_measured_scales(looking, datasets)
    pixels = {
        role: usable_census(looking, role, datasets[role]).pixels.sum(0, dtype=int)
        for role in roles
        if role != "target"
    }
    taught = pixels["source"] + pixels.get("labelled", 0)
    _require_usable(
        datasets, [name for name, count in zip(looking.classes, taught, strict=True) if not count], looking
    )
    _require_unseen_val(datasets)

    fingerprint = take_fingerprint(datasets, looking.classes, taught)
    following = _following_size(overrides, "target" if "target" in datasets else "source")
    if "steps" in overrides:
        following |= _following_steps(with_changes(looking, {"steps": overrides["steps"]}).steps)
    if "head_start.zooms" in overrides:
        following["augment.source_zooms"] = overrides["head_start.zooms"]
    if "augment.flip_probability" in overrides:
        mirrors = with_changes(looking, overrides).augment.flip_probability > 0
        following |= {"inference.sided": False} if mirrors else {"inference.mirror": False}
    found = {"classes": looking.classes} | {f"{role}.label_map": looking[role].label_map for role in ROLES}

    def configured(choices: list[Choice]) -> ConfigDict:
        changes = data | settings_of(choices) | following | dict(overrides) | found
        return resolve(with_changes(defaults(), changes))

    def chosen_for(proposal: Proposal) -> Proposal:
        return proposal.with_choices(choose(proposal.fingerprint, effort, current().platform != "cpu", size))

    proposal = chosen_for(Proposal(looking, fingerprint, [], datasets, configured))
    has_given_sizes = size is not None or any(key.endswith((".size", ".tile")) for key in overrides)
    store = partial(starting_store, proposal.config)
    if not has_given_sizes and (
        tilings := tilings_for(fingerprint, datasets, proposal.config.source.size, store)
    ):
        proposal = chosen_for(proposal._replace(fingerprint=fingerprint._replace(tilings=tilings)))
        of_tiles = take_fingerprint(proposal.datasets, looking.classes, taught)
        proposal = chosen_for(proposal._replace(fingerprint=of_tiles._replace(tilings=tilings)))
    _require_enough(proposal.datasets)
    return proposal


def starting_store(config: ConfigDict) -> FeatureStore:
    return FeatureStore.of(config, starting_encoder(Method.of(config)))


def by_role(
    sources: Sequence[str | Path],
    target: str | Path | None,
    val: str | Path | None,
    labelled: str | Path | None,
) -> Folders:
    more = {f"source {number}": path for number, path in enumerate(sources[1:], 2)}
    return {"source": sources[0], "target": target, "val": val, "labelled": labelled} | more


def default_workdir(folders: Folders, effort: str, command: str = "adapt") -> Path:
    """The same for the same folders, so that the same command resumes."""
    places = sorted((role, str(Path(path).expanduser().resolve())) for role, path in folders.items() if path)
    return Path(
        "runs",
        "-".join(filter(None, (command, effort, hashlib.sha256(ascii(places).encode()).hexdigest()[:6]))),
    )


def _describes_data(key: str) -> bool:
    return key.partition(".")[0] in (
        "classes",
        "more_sources",
        "source",
        "target",
        "val",
        "labelled",
        "input",
    )


def _following_size(overrides: Mapping[str, Any], role: str) -> dict[str, Any]:
    """Images are segmented at the size at which their kind was trained on."""
    size = overrides.get(f"{role}.size")
    return {} if size is None else {"val.size": size, "labelled.size": size}


def _following_steps(steps: int) -> dict[str, Any]:
    return {
        "optimizer.warmup_steps": steps // 10,
        "eval_every": max(steps, 1),
        "checkpoint_every": max(steps // 8, 10),
    }


def _require_usable(datasets: dict[str, Dataset], unseen: list[str], config: ConfigDict) -> None:
    source = datasets["source"]
    target = datasets.get("target")
    if len(config.classes) - len(unseen) < 2:
        raise UserError(
            f"No pixel is labelled {abridge(unseen)}, which leaves fewer than two classes to tell apart. "
            f"See how the labels are read: t2s check {config.source.root}"
        )
    if target is not None and has_no_other_images(target, source):
        raise UserError(
            "The target holds the same images as the source, so there is nothing to adapt to. Give the new "
            "images as the target, or leave it out to train on the source alone."
        )
    if unseen:
        warn(f"No pixel is labelled {abridge(unseen)}, so the model cannot learn it. Label some, or drop it.")


def _require_enough(datasets: dict[str, Dataset]) -> None:
    if len(source := datasets["source"]) < FEWEST_IMAGES:
        raise UserError(
            f"The source has too few labelled images: {len(source)}. At least {FEWEST_IMAGES} are needed, "
            "or one large one, and 20 or more work far better."
        )
    for role, dataset in (("source", source), ("target", datasets.get("target"))):
        if dataset is not None and len(dataset) < FEW_IMAGES:
            warn(
                f"The {role} has few images, only {len(dataset)}. Expect a weaker model than from 20 or more."
            )


def _require_unseen_val(datasets: dict[str, Dataset]) -> None:
    for role, called in (("source", "the source"), ("labelled", "--labelled")):
        if {role, "val"} <= datasets.keys() and (shared := shared_images(datasets["val"], datasets[role])):
            pairs = abridge((name if name == twin else f"{name} (as {twin})" for name, twin in shared), 20)
            raise UserError(
                f"{len(shared)} images of --val are also in {called}: {pairs}. Their labels would be "
                "trained on, and the score too high. Keep each in one of the two, or set --config.val.list "
                "to the rest."
            )
