"""Whether a workdir's model and scores still belong to the data, and what to do if they do not."""

from collections.abc import Mapping

from ml_collections import ConfigDict

from t2s_jax.config.resolving import resolve
from t2s_jax.config.stored import from_json
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.runtime.lines import read_lines
from t2s_jax.runtime.progress import say
from t2s_jax.training.resuming import differences, scored_alike
from t2s_jax.training.starting import pretrained_origin
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.logs import outdate_scores
from t2s_jax.workdir.migrate import changes_without_provenance
from t2s_jax.workdir.provenance import (
    Contents,
    Provenance,
    changed_names,
    changes,
    read_provenance,
    write_provenance,
)


def changed_training_data(
    workdir: Workdir, config: ConfigDict, datasets: dict[str, Dataset], data: Mapping[str, Contents]
) -> list[str]:
    """In words, since the workdir's model was trained. Empty if it has no model."""
    if (meta := workdir.newest_meta()) is None:
        return []
    provenance = read_provenance(workdir)
    if provenance is None or not provenance.data:
        return changes_without_provenance(meta, config, datasets)
    roles = sorted((provenance.data.keys() | data.keys()) - {"val"})
    return [
        line for role in roles for line in changes(role, provenance.data.get(role, {}), data.get(role, {}))
    ]


def has_finished(workdir: Workdir, config: ConfigDict) -> bool:
    meta = workdir.newest_meta()
    return (
        meta is not None
        and meta["step"] == config.steps
        and not differences(resolve(from_json(meta["config"])), config)
    )


def is_repair(workdir: Workdir, data: Mapping[str, Contents]) -> bool:
    """Whether the training data differs only in images that could not be read."""
    provenance = read_provenance(workdir)
    if provenance is None or not provenance.unreadable:
        return False
    mendable = set(map(tuple, provenance.unreadable))
    return all(
        (role, name) in mendable for role, names in _changed(provenance, data).items() for name in names
    )


def record_unreadable(workdir: Workdir, datasets: Mapping[str, Dataset], message: str) -> None:
    """Notes the images whose files the message of an error names."""
    if (provenance := read_provenance(workdir)) is None:
        return
    named = [
        (role, name)
        for role, dataset in datasets.items()
        for index, name in enumerate(dataset.names)
        if any(file in message for file in dataset.files_of(index))
    ]
    unreadable = sorted({*map(tuple, provenance.unreadable), *named})
    write_provenance(workdir, provenance._replace(unreadable=unreadable))


def record_data(workdir: Workdir, config: ConfigDict, data: Mapping[str, Contents], step: int | None) -> None:
    """`step` is the one from which the run resumes, or None for a new run.

    Scores that no longer hold are marked first, so that a kill leaves none that looks fresh.
    """
    earlier = read_provenance(workdir)
    if read_lines(workdir.evaluations) and not scored_alike(workdir, config, data.get("val")):
        if earlier and "val" in earlier.data and "val" in data:
            for line in changes("val", earlier.data["val"], data["val"]):
                say(f"{line}. The model is scored again.")
        outdate_scores(workdir)
    latest = Provenance(ConfigDict(config.to_dict(), type_safe=False), dict(data))
    if earlier and "val" not in data:
        stored = resolve(earlier.config)
        if stored.classes == config.classes and stored.val.name != "none":
            latest.config.val = stored.val.to_dict() | {"size": config.val.size}
            latest.data["val"] = earlier.data.get("val", {})
    if step is None:
        latest = latest._replace(pretrained=pretrained_origin(config))
    elif earlier:
        latest = _carried_on(earlier, latest, step)
    write_provenance(workdir, latest)


def _carried_on(earlier: Provenance, latest: Provenance, step: int) -> Provenance:
    history = list(earlier.history)
    changed = _changed(earlier, latest.data) if earlier.data else {}
    if changed:
        lines = [
            x
            for role in changed
            for x in changes(role, earlier.data.get(role, {}), latest.data.get(role, {}))
        ]
        digests = {
            role: {name: earlier.data.get(role, {}).get(name) for name in changed[role]} for role in changed
        }
        history.append({"step": step, "changes": lines, "earlier": digests})
    unreadable = [(role, name) for role, name in earlier.unreadable if name not in changed.get(role, ())]
    return latest._replace(pretrained=earlier.pretrained, history=history, unreadable=unreadable)


def _changed(provenance: Provenance, data: Mapping[str, Contents]) -> dict[str, list[str]]:
    """By role, the names of the training images that are not as they were."""
    roles = sorted((provenance.data.keys() | data.keys()) - {"val"})
    found = {role: changed_names(provenance.data.get(role, {}), data.get(role, {})) for role in roles}
    return {
        role: sorted({x for names in some.values() for x in names}) for role, some in found.items() if some
    }
