"""The student's cross-entropies: L_source + 0.005·L_fd, L_target and L_masked."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from t2s_jax.losses.cross_entropy import cross_entropy
from t2s_jax.losses.dice import dice_loss
from t2s_jax.losses.feature_distance import feature_distance, thing_cells
from t2s_jax.method.draws import Draws
from t2s_jax.method.method import Method
from t2s_jax.method.schedule.objective import Crops, Loss, Term
from t2s_jax.method.views import View
from t2s_jax.models import hrda
from t2s_jax.models.layers import INFER, TRAIN
from t2s_jax.models.network import Encoded, Network, Output, Variables


class _Truth(NamedTuple):
    label: Array
    weight: Array
    anchor: Array | None
    """For L_fd: the frozen encoder's features of the source crops."""
    things: Array | None
    """The cells where L_fd acts. Only the source's view has any."""


def view_losses(
    method: Method,
    frozen: Variables | None,
    views: dict[str, View],
    draws: Draws,
    frozen_stages: Sequence[Array] | None = None,
) -> Loss:
    """A term for each view. Pass `frozen_stages` where the frozen encoder has seen the source's already."""
    anchor = things = thing_share = None
    if frozen is not None:
        settings = method.config.feature_distance
        source = views["source"]
        anchor = (frozen_stages or method.run_in_parts(Network.encode, frozen, source.image, INFER)[0])[-1]
        things = thing_cells(source.label, anchor.shape[1:3], settings.classes, settings.min_share)
        thing_share = things.mean()
    terms = {}
    keys = jax.random.split(draws.keys.view_dropout, len(views))
    for i, (name, view) in enumerate(views.items()):
        corner = None if draws.corners is None else draws.corners[i]
        truth = _Truth(
            view.label, view.weight, anchor, None if things is None else things & (name == "source")
        )
        weight = jnp.float32(method.view_weights[name])
        has_dice = jnp.float32(name == "source") if method.config.source_loss.dice_weight else None
        shared = weight, thing_share, has_dice
        terms[name] = Term(Crops(view.image, view.kept, corner, keys[i]), truth, shared)
    return Loss(partial(view_loss, method), terms)


def view_loss(method: Method, student: Variables, term: Term, encoded: Encoded | None) -> tuple[Array, Any]:
    """The view's weighted cross-entropy, plus 0.005·L_fd."""
    (image, kept, corner, key), truth, (weight, thing_share, has_dice) = term
    output, batch_stats = method.run(
        Network.__call__, student, image, TRAIN, corner, key=key, kept=kept, encoded=encoded
    )
    entropy = _cross_entropy_of(output, truth, corner)
    value = weight * entropy
    metrics = {"loss/{}": entropy}
    if has_dice is not None:
        metrics["loss/dice"] = has_dice * dice_loss(output.logits, truth.label)
        value += method.config.source_loss.dice_weight * metrics["loss/dice"]
    if truth.anchor is not None:
        distance = feature_distance(output.stages[-1], truth.anchor, truth.things)
        # Its mean is over the whole batch's things, of which these crops may be a part.
        distance *= truth.things.mean() / jnp.where(thing_share > 0, thing_share, 1)
        value += method.config.feature_distance.weight * distance
        metrics["loss/feature_distance"] = distance
    return value, (batch_stats, metrics)


def unmasked_crops(method: Method, image: Array, draws: Draws, key: Array) -> Crops:
    """For a term that is no view. All terms' crops have one form, so that they can be stacked."""
    masks_tokens = method.terms.masking and method.config.masking.unit == "tokens"
    kept = jnp.ones_like(draws.kept_blocks) if masks_tokens else None
    return Crops(image, kept, None if draws.corners is None else draws.corners[0], key)


def encode_crops(method: Method, student: Variables, crops: Crops) -> Encoded:
    """The encoder's share of any term's pass."""
    image, kept, corner, key = crops
    return method.run(Network.encode_crops, student, image, TRAIN, corner, key=key, kept=kept)[0]


def _cross_entropy_of(output: Output, truth: _Truth, corner: Array | None) -> Array:
    fused = cross_entropy(output.logits, truth.label, truth.weight)
    if corner is None or output.detail_logits is None:
        return fused
    label = hrda.window(truth.label, corner)
    weight = hrda.window(truth.weight, corner)
    detail = cross_entropy(output.detail_logits, label, weight)
    return (1 - hrda.DETAIL_LOSS_WEIGHT) * fused + hrda.DETAIL_LOSS_WEIGHT * detail
