"""The state that a new run starts from."""

from pathlib import Path
from typing import Any

import jax
from flax.traverse_util import flatten_dict, unflatten_dict
from ml_collections import ConfigDict

from t2s_jax.augment.translation import load_engines
from t2s_jax.config.own_parts import require_defined
from t2s_jax.method.method import Method
from t2s_jax.method.state import TrainState, first_parts, new_state, own_loss_params
from t2s_jax.models.encoders import ENCODERS
from t2s_jax.models.network import Variables, build_model, initial_variables, variable_shapes
from t2s_jax.ops import hardware
from t2s_jax.runtime.progress import say
from t2s_jax.weights.convert import (
    from_tensors,
    load_encoder,
    network_in_checkpoint,
    overlay,
    require_match,
    select,
)
from t2s_jax.weights.files import origin_of, read_tensors
from t2s_jax.workdir import checkpoints
from t2s_jax.workdir.bucket import fetched
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.load import NETWORK, shapes_of

MASK_TOKEN = ("params", "encoder", "mask_token")
"""Only training with masked tokens has one, so `init_from` and the new run may differ in it."""


def starting_state(method: Method) -> TrainState:
    require_defined(method.config)
    config = method.config
    terms = method.terms
    given, pretrained = _given_weights(method, variable_shapes(method.model))
    frozen: dict[str, Any] = {"encoder": pretrained} if terms.feature_distance else {}
    if engines := load_engines(terms.engines, config.translation):
        frozen["engines"] = engines
    student = overlay(_with_the_rest_drawn(method, given), own_loss_params(method))
    return new_state(student, frozen, config.seed, first_parts(method))


def starting_encoder(method: Method) -> Variables:
    """That of `starting_state`'s student, without the time that drawing a decoder takes."""
    shapes = variable_shapes(method.model)
    given, _ = _given_weights(method, shapes)
    if flatten_dict(select(shapes, "encoder")).keys() - flatten_dict(given).keys():
        given = _with_the_rest_drawn(method, given)
    return select(given, "encoder")


def pretrained_origin(config: ConfigDict) -> dict[str, str | None] | None:
    """Of the weights that a new run starts from, unless those are another run's."""
    return (
        None if config.init_from or config.model.pretrained == "none" else origin_of(config.model.pretrained)
    )


def _given_weights(method: Method, shapes: Variables) -> tuple[Variables, Variables | None]:
    """What files give of the student, and the pretrained encoder."""
    config = method.config
    terms = method.terms
    given: Variables = {}
    pretrained = None
    if config.init_from:
        with fetched(Path(config.init_from).expanduser()) as path:
            given, pretrained = _earlier_weights(method, path, shapes)
    lacks_token = MASK_TOKEN in flatten_dict(shapes).keys() - flatten_dict(given).keys()
    needs_pretrained = not config.init_from or lacks_token or (terms.feature_distance and pretrained is None)
    if needs_pretrained and config.model.pretrained != "none":
        spec = ENCODERS[config.model.encoder]
        pretrained = load_encoder(config.model.pretrained, shapes, spec.family, spec.rename)
        given = overlay(pretrained, given)
    return given, pretrained


def _with_the_rest_drawn(method: Method, given: Variables) -> Variables:
    def draw_the_rest(seed: jax.Array) -> Variables:
        drawn = flatten_dict(initial_variables(method.model, jax.random.key(seed)))
        return unflatten_dict({path: drawn[path] for path in drawn.keys() - flatten_dict(given).keys()})

    return overlay(hardware.jit(draw_the_rest)(method.config.seed), given)


def _is_classifier(path: tuple[str, ...]) -> bool:
    return path[-2].startswith("classifier") or path[-2] in ("belief", "correction")


def _earlier_weights(method: Method, path: Path, shapes: Variables) -> tuple[Variables, Variables | None]:
    """The student in `init_from`, and its frozen encoder if it has one."""
    classes = method.config.classes
    if path.is_file():
        (student, count) = _from_file(method, path, shapes)
        frozen = None
        old_classes = classes if count == len(classes) else ()
    else:
        student, frozen, old_classes = checkpoints.read_newest(Workdir(path).trained_model(), _from_step)
    wanted = flatten_dict(shapes)
    projector = select(student, "projector")
    fits = shapes_of(projector) == shapes_of(select(shapes, "projector"))
    flat = flatten_dict(overlay(select(student, *NETWORK), projector if fits else {}))
    if MASK_TOKEN not in flat.keys() & wanted.keys():
        flat, wanted = ({at: x for at, x in each.items() if at != MASK_TOKEN} for each in (flat, wanted))

    if tuple(old_classes) != classes:
        say("init_from has other classes, so the classifiers start anew.")
        flat = {at: leaf for at, leaf in flat.items() if not _is_classifier(at)}
        wanted = {at: leaf for at, leaf in wanted.items() if not _is_classifier(at)}
    given = unflatten_dict(flat)
    require_match(
        shapes_of(select(given, *NETWORK)), shapes_of(select(unflatten_dict(wanted), *NETWORK)), path
    )
    return given, frozen


def _from_step(step: Path) -> tuple[Variables, Variables | None, list[str]]:
    frozen = checkpoints.read_item(step, "training")["frozen"].get("encoder")
    return (checkpoints.read_item(step, "student"), frozen, checkpoints.read_meta(step)["config"]["classes"])


def _from_file(method: Method, path: Path, shapes: Variables) -> tuple[Variables, int]:
    """The file's network, with as many classes as its classifier has, and their number."""
    tensors = network_in_checkpoint(read_tensors(path))
    count = method.class_count
    biases = [
        v
        for k, v in tensors.items()
        if k.endswith(("conv_seg.bias", "aspp_modules.0.conv.bias")) or k == "out.weight"
    ]
    outputs = next(x.shape[-1] for at, x in flatten_dict(shapes).items() if at[-2].startswith("classifier"))
    if biases:
        count = max(len(biases[0]) * count // outputs, 1)
    its_config = ConfigDict(method.config.to_dict() | {"classes": tuple(map(str, range(count)))})
    its_config.masking.unit = "tokens" if any("mask_token" in name for name in tensors) else "pixels"
    shapes = variable_shapes(build_model(its_config))
    return from_tensors(tensors, shapes, ENCODERS[method.config.model.encoder].family, path), count
