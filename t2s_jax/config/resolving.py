"""Checks a config, and replaces `auto` by what it stands for."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flax.traverse_util import flatten_dict
from ml_collections import ConfigDict

from t2s_jax.augment.translation import lacking_files
from t2s_jax.config.own_parts import is_of_unknown_part, losses_in_use
from t2s_jax.config.settings import SETTINGS, all_settings, as_config
from t2s_jax.config.terms import terms_of
from t2s_jax.constants import IGNORE
from t2s_jax.datasets import demo
from t2s_jax.datasets.auto_classes import classes_in_file, own_classes
from t2s_jax.datasets.label_spaces import CLASSES, THINGS
from t2s_jax.datasets.layouts import LAYOUTS
from t2s_jax.errors import UserError, suggestion
from t2s_jax.formats.sizes import fitted_size
from t2s_jax.models.encoders import ENCODERS, further_settings
from t2s_jax.models.network import DECODERS

DEMO_SPLITS = {"source": "day", "target": "dusk", "val": "dusk_val", "labelled": "dusk"}
_INHERITED = ("size", "tile", "label_map", "bands")
_OF_TABLES = ("model.encoder", "model.decoder", "translation.engines")


def flat_settings(config: ConfigDict) -> dict[str, Any]:
    return flatten_dict(config.to_dict(), is_leaf=lambda path, _: "label_map" in path, sep=".")


def checked(key: str, value: Any) -> Any:
    if key not in (settings := all_settings()):
        raise UserError(f"There is no config key {key}.{suggestion(key, settings)}")
    try:
        return settings[key].kind(value)
    except ValueError as error:
        hint = " If a config file adds it, give that file as --config." if key in _OF_TABLES else ""
        raise UserError(f"{key} must be {error}, not {value!r}.{hint}") from None


def resolve(config: ConfigDict) -> ConfigDict:
    """A complete and consistent copy. Keys that `config` lacks take their defaults."""
    flat = {key: setting.default for key, setting in all_settings().items()} | flat_settings(config)
    config = as_config({key: x if is_of_unknown_part(key) else checked(key, x) for key, x in flat.items()})
    has_target = "none" not in (config.target.name, config.target.root)
    trained_at = config["target" if has_target else "source"].size
    for role in DEMO_SPLITS:
        if role == "labelled":
            _fill(config.labelled, size=config.target.size)
        if role == "val" and config.val.name in (config.target.name, "folder", "none"):
            _fill(config.val, size=trained_at)
        _resolve_data(config[role], role, config.model.hrda)
    if config.labelled.name == "none":  # it follows the target's once there is such data
        config.labelled.size = "auto"
    if isinstance(config.classes, str):
        _find_classes(config)
    model = config.model
    spec = ENCODERS[config.model.encoder]
    _fill(config.target, margins=_margins(config))
    _fill(
        model,
        pretrained=spec.pretrained,
        projector_stages=(4,) if model.decoder in ("deeplabv2", "vfm") else (1, 2, 3, 4),
    )
    _fill(config.masking, block=64 if model.hrda else 32)
    _fill(
        config.feature_distance,
        weight=spec.feature_distance,
        classes=THINGS if config.classes == CLASSES else (),
    )
    _fill(config.rare_classes, min_crop_pixels=round(1500 * (config.crop_size / 512) ** 2))
    config.more_sources = checked(
        "more_sources", [_resolved_source(config, dict(x)) for x in config.more_sources]
    )
    if conflicts := list(_conflicts(config)):
        raise UserError("\n".join(conflicts))
    return config


def _resolved_source(config: ConfigDict, given: dict[str, Any]) -> dict[str, Any]:
    """One of `more_sources`, with all its keys. Beside a source of its kind, it is read and sized alike."""
    name = given.get("name", "folder")
    inherited = _INHERITED if name == config.source.name else ()
    own = {
        key: config.source[key] if key in inherited else SETTINGS[f"source.{key}"].default
        for key in config.source
    }
    own |= {"name": name} | {key: x for key, x in given.items() if key != "share" and "." not in key}
    data = ConfigDict({key: checked(f"source.{key}", value) for key, value in own.items()}, type_safe=False)
    _resolve_data(data, "source", config.model.hrda)
    sampling = {key: checked(key, x) for key, x in given.items() if key.startswith("rare_classes.")}
    if unknown := given.keys() - {*own, *sampling, "share"}:
        raise UserError(f"more_sources cannot set {min(unknown)}.")
    share = {"share": checked("labelled.share", given["share"])} if "share" in given else {}
    return data.to_dict() | sampling | share


def _fill(section: ConfigDict, **values: Any) -> None:
    for key, value in values.items():
        if section[key] == "auto":
            section[key] = value


def _find_classes(config: ConfigDict) -> None:
    if config.classes != "auto":
        if not (path := Path(config.classes).expanduser()).is_file():
            raise UserError(f"classes must be 2 to 254 names, auto, or a file, and there is no file {path}.")
        config.classes = checked("classes", classes_in_file(path))
        return
    config.classes, label_map = own_classes(config.source, "source")
    for role in ("source", "val", "labelled") if label_map else ():
        if role == "source" or not config[role].label_map:
            config[role].label_map = checked(f"{role}.label_map", label_map)


def _resolve_data(data: ConfigDict, role: str, hrda: bool) -> None:
    if data.name == "demo":
        _fill(data, split=DEMO_SPLITS[role], size=demo.SIZE, root="none")
        return
    if data.root == "none":
        data.name = "none"
    elif role == "labelled" and data.name == "none" and data.root not in ("auto", "data/none"):
        data.name = "folder"
    size = LAYOUTS.get(data.name, LAYOUTS["folder"]).size
    size = (2 * size[0], 2 * size[1]) if hrda else size
    _fill(data, root=f"data/{data.name}", split="val" if role == "val" else "train", size=size)


def forget_data_set(config: ConfigDict, role: str, new_name: str) -> None:
    """Sets back to `auto` what the role's old name had filled in, as in a workdir's config."""
    data = config[role]
    usual = ConfigDict({"name": data.name, "root": "auto", "split": "auto", "size": "auto"}, type_safe=False)
    _resolve_data(usual, role, config.model.hrda)
    if role == "target" and data.size != "auto" and tuple(data.margins) == _margins(config):
        data.margins = "auto"
    for key in ("root", "split", *(() if new_name == "folder" else ("size",))):
        if checked(f"{role}.{key}", data[key]) == usual[key]:
            data[key] = "auto"


def _margins(config: ConfigDict) -> tuple[int, ...]:
    """Cityscapes' rectification artefacts and bonnet, in proportion to the resized image."""
    if config.target.name != "cityscapes":
        return (0, 0, 0, 0)
    scale = fitted_size((1024, 2048), config.target.size)[0] / 1024
    side = 30 if config.model.hrda else 0
    return tuple(round(margin * scale) for margin in (30, 240, side, side))


def _conflicts(config: ConfigDict) -> Iterator[str]:
    model = config.model
    class_count = len(config.classes)
    terms = terms_of(config)
    for role in DEMO_SPLITS:
        if config[role].name == "demo" and (config[role].root != "none" or config[role].list):
            yield f"{role}.name is demo, which reads no root and no list. For files, set {role}.name=folder."
        for _, index in config[role].label_map:
            if class_count <= index != IGNORE:
                yield f"{role}.label_map gives class {index}, but `classes` has only {class_count}."
    if any(index >= class_count for index in config.feature_distance.classes):
        yield f"feature_distance.classes must be below the number of classes, {class_count}."
    if len(config.source_loss.class_weights) not in (0, class_count):
        yield f"source_loss.class_weights must have a weight for each of the {class_count} classes."
    if config.inference.sided and (config.inference.mirror or config.teacher.mirror):
        yield (
            "This model's classes have a left and a right, so inference.mirror and teacher.mirror must be "
            "off."
        )
    if config.keep_best and config.val.name == "none":
        yield "keep_best needs `val` data to score. Set val.name and val.root."
    if not config.steps and not config.head_start.steps:
        yield "steps must be a whole number of at least 1, unless there is a head start."
    if config.head_start.steps and model.decoder != "patch":
        yield "A head start needs model.decoder=patch. For another decoder, set head_start.steps=0."
    taken = () if model.hrda else ENCODERS[model.encoder].further_fields
    if any(value and name not in taken for name, value in further_settings(config).items()):
        yield (
            "model.frozen_stages, model.input_scale, model.position_offset and masking.unit=tokens are for "
            "DINOv2, without HRDA. The encoder `small` takes the first two, and model.training_scale."
        )
    if model.input_scale and model.decoder == "patch":
        yield "model.input_scale does not work with model.decoder=patch. Enlarge the data's `size` instead."
    if config.optimizer.muon_step and model.decoder != "light":
        yield "optimizer.muon_step needs model.decoder=light."
    if config.batch_size % config.accumulate:
        yield f"accumulate must divide batch_size, which is {config.batch_size}."
    if model.hrda and model.decoder in ("patch", "vfm", "light"):
        yield "model.hrda needs the decoder daformer or deeplabv2."
    elif model.hrda:
        encoder = ENCODERS[model.encoder].build(output_stride=model.output_stride)
        multiple = 4 * DECODERS[model.decoder].build(config, encoder)[1]
        if config.crop_size % multiple or config.crop_size < 64:
            yield f"With model.hrda, crop_size must be a multiple of {multiple}, and at least 64."
    if config.optimizer.layer_decay != 1 and ENCODERS[model.encoder].blocks_above is None:
        able = ", ".join(name for name, spec in ENCODERS.items() if spec.blocks_above)
        yield f"optimizer.layer_decay is for {able}. Set it to 1."
    if config.generalisation and terms.self_training:
        yield "generalisation sees no target. Set self_training.weight to 0."
    if config.generalisation and "target" in (config.pull.queries_from, config.pull.positives_from):
        yield "generalisation sees no target. Take pull.queries_from and positives_from elsewhere."
    for name, loss in losses_in_use(config).items():
        if config.generalisation and loss.images in ("target", "both"):
            yield f"generalisation sees no target. Set losses.{name}.images to source or pseudo_target."
        if loss.get("images") == "both" and config.batch_size < 2 * config.accumulate:
            yield f"losses.{name}.images=both needs a batch_size of at least 2 in each part."
    if sum(dict(each).get("share", 0) for each in config.more_sources) >= 1:
        yield "The shares of more_sources must leave some for the source."
    if terms.masking and config.masking.images == "both" and config.batch_size < 2:
        yield "masking.images=both needs a batch_size of at least 2."
    top, bottom, left, right = config.target.margins
    if top + bottom >= config.target.size[0] or left + right >= config.target.size[1]:
        yield f"target.margins leave nothing of an image of target.size {config.target.size}."
    for name in config.translation.engines if terms.engines else ():
        if lacking := lacking_files(name, config.translation):
            yield f"The translation engine {name} needs {' and '.join(lacking)}."
