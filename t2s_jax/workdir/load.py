"""Opens what `--checkpoint` or `init_from` names: a workdir, a step in it, or a weight file."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from flax.traverse_util import flatten_dict
from ml_collections import ConfigDict

from t2s_jax.config.loading import load_config, with_changes
from t2s_jax.config.resolving import resolve
from t2s_jax.config.stored import from_json
from t2s_jax.errors import UserError, abridge
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.inference.zoom import TargetMemory
from t2s_jax.models.encoders import ENCODERS
from t2s_jax.models.network import Variables, build_model, variable_shapes
from t2s_jax.runtime.progress import say, warn
from t2s_jax.weights import vfm_uda
from t2s_jax.weights.convert import NETWORK, from_tensors, network_in_checkpoint, require_match, select
from t2s_jax.weights.files import config_in, read_tensors
from t2s_jax.workdir import checkpoints
from t2s_jax.workdir.bucket import fetched
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.migrate import memory_in
from t2s_jax.workdir.provenance import read_provenance


class Trained(NamedTuple):
    config: ConfigDict
    variables: Variables
    step: int | None
    """None for a weight file."""
    source_pixels: np.ndarray | None
    """[C]: each class's pixels in the source, where the checkpoint knows them."""
    memory: Callable[[], TargetMemory | None] = lambda: None
    """It gives what the model remembers of its target."""

    def segmenter(self) -> Segmenter:
        return Segmenter(self.config, self.variables, memory=self.memory)


def shapes_of(variables: Variables) -> dict[str, tuple[int, ...]]:
    return {name: leaf.shape for name, leaf in flatten_dict(variables, sep="/").items()}


def open_trained(
    checkpoint: str | Path,
    config_name: str | Path | None = None,
    changes: Mapping[str, Any] | None = None,
    teacher: bool = False,
) -> Trained:
    """The network without its projector. A workdir brings its own config if none is named."""
    with fetched(Path(checkpoint).expanduser()) as path:
        return _open_local(path, config_name, changes, teacher)


def _open_local(
    path: Path, config_name: str | Path | None, changes: Mapping[str, Any] | None, teacher: bool
) -> Trained:
    given = None if config_name is None else load_config(config_name, changes)

    def read_step(step: Path) -> Trained:
        meta = checkpoints.read_meta(step)
        stored = resolve(from_json(meta["config"]))
        own = stored if given else _with_later_settings(stored, step)
        config = given or resolve(with_changes(own, changes or {}))
        variables = select(checkpoints.read_item(step, "teacher" if teacher else "student"), *NETWORK)
        require_match(shapes_of(variables), shapes_of(variable_shapes(build_model(config))), step)
        _check_meaning(stored, config)
        number = meta.get("corrects_step", meta["step"])
        return Trained(
            config, variables, number, np.array(meta["source_pixels"]), partial(memory_in, meta, config, own)
        )

    if not path.is_file():
        return checkpoints.read_newest(Workdir(path).opened_model(), read_step)
    tensors = network_in_checkpoint(read_tensors(path), teacher)
    if not tensors:
        raise UserError(f"{path} holds no teacher (ema_model.* or network_ema.*). Leave out --teacher.")
    if given is None and (stored := config_in(path)):
        given = resolve(with_changes(from_json(stored), changes or {}))
    encoder = vfm_uda.encoder_in(tensors)
    if encoder and (given is None or (given.model.decoder == "vfm" and given.model.encoder != encoder)):
        say(f"{path} holds VFM-UDA with {encoder}.")
        given = load_config(config_name or "gta2cs_vfm", {"model.encoder": encoder} | dict(changes or {}))
    if given is None:
        raise UserError(f"{path} holds only weights. Say which model they are for with --config.")
    family = ENCODERS[given.model.encoder].family
    return Trained(
        given, from_tensors(tensors, variable_shapes(build_model(given)), family, path), None, None
    )


def _with_later_settings(stored: ConfigDict, step: Path) -> ConfigDict:
    """A run may have been given another `val` or `inference`, or its data's new place, since it saved."""
    workdir = Workdir(step.absolute().parent.parent)
    provenance = read_provenance(workdir) if step.absolute().parent in workdir.model_folders else None
    trained = stored.classes[: len(stored.classes) - stored.correction.added_classes]
    if provenance is None or tuple(provenance.config.get("classes", ())) != trained:
        return stored
    later = provenance.config.to_dict()
    config = stored.to_dict()
    for section in later.keys() & {"val", "inference"}:
        config[section] |= later[section]
    for role in later.keys() & {"source", "target", "labelled"}:
        config[role] |= {key: later[role][key] for key in ("root", "list") if key in later[role]}
    return resolve(from_json(config))


def load(
    checkpoint: str | Path,
    config: str | Path | None = None,
    changes: Mapping[str, Any] | None = None,
    teacher: bool = False,
) -> Segmenter:
    """A trained network, ready to segment NumPy images.

    Args:
        checkpoint: a workdir, one step in it, or a weight file with the reference's tensor names.
        config: a config's name or file. A workdir brings its own.
        changes: new values for config keys, such as `{"val.size": (720, 1280)}`.
        teacher: take the teacher in place of the student.

    Returns:
        The model. A workdir gives its latest step, or its head start if `adapt`'s guard kept that, or what
        `label` last saved.

    Raises:
        UserError: the checkpoint is missing or damaged, or does not fit the config.

    Example:
        >>> t2s_jax.load("runs/demo", changes={"val.size": (720, 1280)}).size
        (720, 1280)
    """
    return open_trained(checkpoint, config, changes, teacher).segmenter()


def _check_meaning(stored: ConfigDict, config: ConfigDict) -> None:
    """These change what the weights compute without changing any shape."""
    if any(
        name in stored.classes and stored.classes.index(name) != i for i, name in enumerate(config.classes)
    ):
        raise UserError(
            f"The checkpoint has its classes in another order: {abridge(stored.classes, 20)}. Set `classes` "
            "so."
        )
    pairs = {"classes": (stored.classes, config.classes)}
    pairs |= {
        f"model.{k}": (stored.model[k], config.model[k])
        for k in ("output_stride", "aspp_dilations", "input_scale", "position_offset")
    }
    for key, (then, now) in pairs.items():
        if then != now:
            warn(f"The checkpoint was trained with {key} = {then}, not {now}.")
