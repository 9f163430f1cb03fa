"""Fixes the scale of images of more than 8 bits before a run, so that the model keeps it."""

from ml_collections import ConfigDict

from t2s_jax.config.loading import with_changes
from t2s_jax.config.resolving import resolve
from t2s_jax.config.stored import from_json
from t2s_jax.constants import ROLES
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.joined import first_part
from t2s_jax.datasets.reading.on_disk import FileDataset
from t2s_jax.datasets.records import RecordDataset
from t2s_jax.formats.images.intensity import measured_scale, suits
from t2s_jax.workdir.folder import Workdir


def with_stored_scales(config: ConfigDict, workdir: Workdir) -> ConfigDict:
    """A run that resumes keeps its scales: those of its images, and that of its pull loss."""
    if (meta := workdir.newest_meta()) is None:
        return config
    stored = from_json(meta["config"])
    roles = [role for role in ROLES if config[role].scale == "auto" and "scale" in stored.get(role, ())]
    kept = {f"{role}.scale": stored[role].scale for role in roles}
    if config.pull.reduction == "auto":
        kept["pull.reduction"] = stored.pull.reduction
    return resolve(with_changes(config, kept))


def with_measured_scales(config: ConfigDict, datasets: dict[str, Dataset]) -> ConfigDict:
    """Domains share a scale that suits them all, so equal values look alike. `val` has no say in it.

    The data sets are given the scales too.
    """
    datasets = {role: first_part(each) for role, each in datasets.items()}
    files = {role: each.images for role, each in datasets.items() if isinstance(each, FileDataset)}
    for role, images in files.items():
        images.scale = config[role].scale
    samples = {
        role: some for role, images in files.items() if images.scale == "auto" and (some := images.samples())
    }
    scales = {r: d.scale for r, d in datasets.items() if isinstance(d, RecordDataset) and d.scale is not None}
    pooled = [each for role, some in samples.items() if role != "val" for each in some]
    shared = measured_scale(pooled) if pooled else None
    if shared and not all(suits(shared, some) for role, some in samples.items() if role != "val"):
        shared = None
    for role in (role for role in ROLES if role in samples):
        earlier = (scales.get(other, config[other].scale) for other in ("target", "source") if other != role)
        options = [shared] if role in ("source", "target") else []
        fitting = (s for s in (*options, *earlier) if isinstance(s, tuple) and suits(s, samples[role]))
        scales[role] = files[role].scale = next(fitting, measured_scale(samples[role]))
    return (
        resolve(with_changes(config, {f"{role}.scale": scale for role, scale in scales.items()}))
        if scales
        else config
    )
