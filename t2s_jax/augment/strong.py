"""The student's harder views of the target: ClassMix, jitter and blur, and MIC's masking."""

import jax
import jax.numpy as jnp
from jax import Array

from t2s_jax.arithmetic import ceil_div
from t2s_jax.augment.blur import random_blur
from t2s_jax.augment.colour import jitter
from t2s_jax.constants import IGNORE, MEAN


def draw_mix_classes(key: Array, label: Array, class_count: int) -> Array:
    """[B, 256]: for each image, half (rounded up) of the ids in the batch. IGNORE is an id too."""
    ids = jnp.append(jnp.arange(class_count), IGNORE)
    present = (label.ravel() == ids[:, None]).any(1)
    priority = jax.vmap(lambda key: jax.random.permutation(key, len(ids)))(jax.random.split(key, len(label)))
    rank = (present & (priority[:, None, :] < priority[:, :, None])).sum(-1)
    chosen = present & (rank < (present.sum() + 1) // 2)
    unused = jnp.zeros((len(label), IGNORE - class_count), bool)
    return jnp.concatenate([chosen[:, :-1], unused, chosen[:, -1:]], axis=1)


def pasted_pixels(label: Array, mix_classes: Array, class_count: int) -> Array:
    """[B, H, W]: the source pixels whose ids ClassMix chose."""
    ids = jnp.append(jnp.arange(class_count), IGNORE)
    # Comparisons, because a lookup for each pixel is slow on a TPU.
    return ((label[..., None] == ids) & mix_classes[:, None, None, ids]).any(-1)


def jitter_and_blur(
    key: Array, images: Array, strength: float, jitter_probability: float, blur_probability: float
) -> Array:
    """The two coins are tossed once a batch, and the amounts drawn once an image."""
    jitter_coin, jitter_key, blur_coin, blur_key = jax.random.split(key, 4)
    if jitter_probability > 0:
        tossed = jax.random.bernoulli(jitter_coin, jitter_probability)
        images = jnp.where(tossed, jitter(jitter_key, images, strength), images)
    if blur_probability > 0:
        tossed = jax.random.bernoulli(blur_coin, blur_probability)
        images = jnp.where(tossed, random_blur(blur_key, images, 0.15, 1.15), images)
    return images


def draw_kept_blocks(key: Array, shape: tuple[int, ...], block: int, ratio: float) -> Array:
    """For images of `shape` [B, H, W]: which blocks MIC leaves visible."""
    return ~jax.random.bernoulli(key, ratio, (shape[0], ceil_div(shape[1], block), ceil_div(shape[2], block)))


def mask_blocks(images: Array, kept: Array, block: int) -> Array:
    visible = kept.repeat(block, 1).repeat(block, 2)[:, : images.shape[1], : images.shape[2]]
    return blank_outside(images, visible)


def blank_outside(images: Array, visible: Array) -> Array:
    """Float images that are 0 once normalised wherever `visible` [B, H, W] is false."""
    return jnp.where(visible[..., None], images.astype(jnp.float32), jnp.array(MEAN))
