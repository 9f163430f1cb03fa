"""Whether a workdir's model and scores still belong to the data, and what to do if they do not."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2s_jax.config.loading import from_json
from t2s_jax.config.resolving import resolve
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.subset import hold_out
from t2s_jax.progress import say
from t2s_jax.training.resuming import differences, fingerprints, scored_alike
from t2s_jax.workdir import checkpoints
from t2s_jax.workdir.logs import EVALUATIONS, outdate_scores, read_lines
from t2s_jax.workdir.provenance import Contents, changes, read_provenance, write_provenance


def changed_training_data(
    workdir: Path, config: ConfigDict, datasets: dict[str, Dataset], data: Mapping[str, Contents]
) -> list[str]:
    """In words, since the workdir's model was trained. Empty if it has no model."""
    if (meta := _newest_meta(workdir)) is None:
        return []
    provenance = read_provenance(workdir)
    if provenance is None or not provenance.data:
        return _by_names_and_counts(meta, config, datasets)
    roles = sorted((provenance.data.keys() | data.keys()) - {"val"})
    return [
        line for role in roles for line in changes(role, provenance.data.get(role, {}), data.get(role, {}))
    ]


def has_finished(workdir: Path, config: ConfigDict) -> bool:
    meta = _newest_meta(workdir)
    return meta is not None and meta["step"] == config.steps and not differences(_config_in(meta), config)


def record_data(workdir: Path, config: ConfigDict, data: Mapping[str, Contents]) -> None:
    """Scores that no longer hold are marked first, so that a kill leaves none that looks fresh."""
    earlier, latest = read_provenance(workdir), config.to_dict()
    if read_lines(workdir / EVALUATIONS) and not scored_alike(workdir, config, data.get("val")):
        if earlier and "val" in earlier.data and "val" in data:
            for line in changes("val", earlier.data["val"], data["val"]):
                say(f"{line}. The model is scored again.")
        outdate_scores(workdir)
    if earlier and "val" not in data:
        stored = resolve(earlier.config)
        if stored.classes == config.classes and stored.val.name != "none":
            latest["val"] = stored.val.to_dict() | {"size": config.val.size}
            data = {**data, "val": earlier.data.get("val", {})}
    write_provenance(workdir, latest, data)


def _newest_meta(workdir: Path) -> dict[str, Any] | None:
    for step in checkpoints.saved_steps(workdir / "checkpoints"):
        try:
            return checkpoints.read_meta(step)
        except checkpoints.DamagedCheckpoint:
            continue
    return None


def _config_in(meta: dict[str, Any]) -> ConfigDict:
    return resolve(from_json(meta["config"]))


def _by_names_and_counts(meta: dict[str, Any], config: ConfigDict, datasets: dict[str, Dataset]) -> list[str]:
    """All that a workdir of an earlier release knows of its data."""
    names, stored, source = fingerprints(datasets), _config_in(meta), datasets["source"]
    if others := [role for role in names if names[role] != meta["data"].get(role)]:
        return [f"{role}: the images have other names" for role in others]
    census = source.census()
    if census.problems or source.digests() is None or stored.source.label_map != config.source.label_map:
        return []
    trained_on = hold_out(source, census, stored.guard.held_out if stored.head_start.steps else 0)[0]
    if census.pixels[trained_on.indices].sum(0, dtype=int).tolist() != meta["source_pixels"]:
        return ["source: the labels have changed"]
    if stored.head_start.steps and stored.source_loss.class_weights != config.source_loss.class_weights:
        return ["the labels' class shares have changed"]
    return []
