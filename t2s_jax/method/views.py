"""The labelled images on which the student's cross-entropies are computed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from t2s_jax.augment.colour import distort
from t2s_jax.augment.mixes import MIXES, MixInputs
from t2s_jax.augment.strong import blank_outside, jitter_and_blur, mask_blocks
from t2s_jax.constants import IGNORE
from t2s_jax.datasets.batching.batch import Batch
from t2s_jax.losses.cross_entropy import class_weight_of
from t2s_jax.method.draws import Draws
from t2s_jax.method.method import Method
from t2s_jax.method.teacher import TargetPrediction

_MIX_STREAM = 100
"""A key that is folded with a small number equals one that is split off."""


class View(NamedTuple):
    image: Array
    label: Array
    weight: Array
    kept: Array | None = None
    """With token masking: the tokens that stay."""


def make_views(
    method: Method, batch: Batch, images: dict[str, Array], target: TargetPrediction | None, draws: Draws
) -> dict[str, View]:
    """One for each of `method.view_weights`. `images` has the source and pseudo-target crops."""
    settings = method.config.source_loss
    source = View(
        images["source"], batch.source_label, class_weight_of(batch.source_label, settings.class_weights)
    )
    image = source_view_image(method, batch, images, draws)
    views = {"source": source._replace(image=image)}
    if settings.mean == "labelled":
        share = jnp.maximum((source.label != IGNORE).sum(), 1) / source.label.size
        views["source"] = View(image, source.label, source.weight / share)
    if target is not None and method.terms.self_training:
        pasted = source._replace(image=image) if method.config.self_training.mix_translated else source
        views["target"] = _mixed_view(method, pasted, _distorted(method, target, batch, draws), draws)
    if target is not None and method.terms.masking:
        views["masked"] = _masked_view(method, source, target, draws)
        if (kept := views["masked"].kept) is not None:
            views = {name: each._replace(kept=kept | (name != "masked")) for name, each in views.items()}
    return views


def source_view_image(method: Method, batch: Batch, images: dict[str, Array], draws: Draws) -> Array:
    """The crops of L_source and L_fd."""
    if (chosen := method.config.source_loss.images) == "both":
        translated = jax.random.bernoulli(
            jax.random.fold_in(draws.keys.translation, 1),
            method.config.source_loss.translated_share,
            (len(batch.source),),
        )
        image = jnp.where(translated[:, None, None, None], images["pseudo_target"], images["source"])
    else:
        image = images[chosen]
    if method.config.augment.distort:
        image = distort(draws.keys.distortion, image, method.config.augment.distort_strength)
        image = blank_outside(image, batch.source_inside)
    return image


def _distorted(method: Method, target: TargetPrediction, batch: Batch, draws: Draws) -> TargetPrediction:
    if not method.config.augment.distort_target:
        return target
    image = distort(
        jax.random.fold_in(draws.keys.distortion, 2), target.image, method.config.augment.distort_strength
    )
    return target._replace(image=blank_outside(image, batch.target_inside))


def _mixed_view(method: Method, source: View, target: TargetPrediction, draws: Draws) -> View:
    """ClassMix, then jitter and blur."""
    weight = target.weight
    if method.config.self_training.reweight:
        is_class = target.label[..., None] == jnp.arange(method.class_count)
        weight *= method.class_count * (is_class * target.class_weights).sum(-1)
    mixed = View(target.image, target.label, weight)
    if method.config.self_training.mix:
        name = method.config.self_training.mix_by
        settings = method.settings_of("mixes", name)
        inputs = MixInputs(source.label, target.label, draws.mix_classes, method.class_count, settings)
        pasted = MIXES[name].function(jax.random.fold_in(draws.keys.mixed_jitter, _MIX_STREAM), inputs)
        mixed = _select(pasted, source, mixed)
    return mixed._replace(image=_perturbed(method, draws.keys.mixed_jitter, mixed.image))


def _masked_view(method: Method, source: View, target: TargetPrediction, draws: Draws) -> View:
    """MIC."""
    view = View(target.image, target.label, target.weight)
    if method.config.masking.images == "both":
        first_half = jnp.arange(len(view.image)) < len(view.image) // 2
        view = _select(first_half[:, None, None], source, view)
    else:
        view = view._replace(image=_perturbed(method, draws.keys.masked_jitter, view.image))
    if method.config.masking.unit == "tokens":
        return view._replace(kept=draws.kept_blocks)
    return view._replace(image=mask_blocks(view.image, draws.kept_blocks, method.config.masking.block))


def _select(mask: Array, inside: View, outside: View) -> View:
    return View(
        jnp.where(mask[..., None], inside.image, outside.image),
        jnp.where(mask, inside.label, outside.label),
        jnp.where(mask, inside.weight, outside.weight),
    )


def _perturbed(method: Method, key: Array, image: Array) -> Array:
    settings = method.config.augment
    return jitter_and_blur(
        key, image, settings.jitter_strength, settings.jitter_probability, settings.blur_probability
    )
