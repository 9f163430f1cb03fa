"""L_pull of T2S-DA: queries are pulled to their class's prototype, away from other classes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from t2s_jax.constants import IGNORE
from t2s_jax.losses import sampling
from t2s_jax.losses.sampling import Pairs
from t2s_jax.ops.gather import gather_rows
from t2s_jax.ops.resize import resize_nearest

_Gather = Callable[[Sequence[Array], Array], Array]


@dataclass(frozen=True)
class PullSettings:
    """The settings of `pull_loss`, with the paper's values. Each is the config key `pull.<name>`.

    Args:
        objective: "infonce" or "mse".
        temperature: τ of InfoNCE.
        queries: n, the queries for each class.
        negatives: m, the negative keys for each query.
        percentile: α; only target pixels below this percentile of confidence may be negatives.
        balance_queries: draw each class's queries in proportion to its pixels (CBQS).
        equalise_negatives: draw half of the negatives from each domain (DENPS).
        reduction: "mean" over queries, "class_mean" over classes, or "sum" as the paper prints it.

    Example:
        >>> t2s_jax.PullSettings(queries=16, negatives=64).temperature
        0.2
    """

    objective: str = "infonce"
    temperature: float = 0.2
    queries: int = 128
    negatives: int = 1024
    percentile: float = 50.0
    balance_queries: bool = True
    equalise_negatives: bool = True
    reduction: str = "mean"


class Pixels(NamedTuple):
    """Features with their classes.

    Args:
        features: [..., D], not yet normalised.
        label: class indices [...]; 255 is left out.
        confidence: for the target, the teacher's largest softmax values [...].

    Example:
        >>> t2s_jax.Pixels.on_grid(jnp.ones((2, 16, 16, 32)), jnp.zeros((2, 64, 64), int)).label.shape
        (2, 16, 16)
    """

    features: Array
    label: Array
    confidence: Array | None = None

    @staticmethod
    def on_grid(features: Array, label: Array, confidence: Array | None = None) -> "Pixels":
        """Brings full-size maps [B, H, W] to the resolution of features [B, h, w, D]."""
        grid = features.shape[1:3]
        small = None if confidence is None else resize_nearest(confidence, grid)
        return Pixels(features, resize_nearest(label, grid), small)

    def flat(self) -> "Pixels":
        confidence = None if self.confidence is None else self.confidence.ravel()
        features = self.features.reshape(-1, self.features.shape[-1])
        return Pixels(features, self.label.ravel(), confidence)


def unit(x: Array) -> Array:
    """L2-normalises the last axis in float32. A zero vector stays zero, with a zero gradient."""
    x = x.astype(jnp.float32)
    squared = jnp.square(x).sum(-1, keepdims=True)
    vanishes = squared < 1e-12
    return jnp.where(vanishes, 0, x * lax.rsqrt(jnp.where(vanishes, 1, squared)))


def prototypes(pixels: Pixels, class_count: int) -> Array:
    """[C, D]: each class's mean feature, normalised; zero for an absent class."""
    features, label, _ = pixels.flat()
    members = (label == jnp.arange(class_count)[:, None]).astype(features.dtype)
    return unit(jnp.matmul(members, features, preferred_element_type=jnp.float32))


def class_weights(label: Array, confidence: Array, class_count: int, power: float = 0.5) -> Array:
    """Dynamic re-weighting: w_c = ((1 - conf_c) / max(1 - conf)) ** power, scaled to sum to 1.

    Args:
        label: the teacher's classes on the target, [B, H, W]; 255 is left out.
        confidence: its largest softmax values, [B, H, W]. conf_c is their mean over class c.
        class_count: C.
        power: the paper's β.

    Returns:
        float32 [C]. A class that is predicted nowhere counts as the least confident.

    Example:
        >>> t2s_jax.class_weights(jnp.array([[[0, 1]]]), jnp.array([[[0.9, 0.1]]]), 2).round(2).tolist()
        [0.25, 0.75]
    """
    members = label.ravel() == jnp.arange(class_count)[:, None]
    pixels = members.sum(1)
    doubt = jnp.where(members, 1 - confidence.ravel(), 0).sum(1) / jnp.maximum(pixels, 1)
    relative = jnp.where((pixels > 0) & (doubt.max() > 0), doubt / doubt.max(), 1)
    return relative**power / (relative**power).sum()


def info_nce(query: Array, positive: Array, negatives: Array, temperature: float) -> Array:
    """[G, n] from unit queries [G, n, D], positive keys [G, D] and negative keys [G, m, D]."""
    pull = (query * positive[:, None]).sum(-1) / temperature
    push = jnp.einsum("gnd,gmd->gnm", query, negatives, precision="highest") / temperature
    return jnp.logaddexp(pull, jax.nn.logsumexp(push, axis=-1)) - pull


def squared_error(query: Array, positive: Array) -> Array:
    return jnp.square(query - positive[:, None]).sum(-1)


def reduce_pairs(losses: Array, draw: Pairs, weights: Array, reduction: str) -> Array:
    """One number from the queries' losses [G, n] and the class weights [C]."""
    members = draw.group_class == jnp.arange(len(weights))[:, None]
    total = jnp.where(members, jnp.where(draw.in_use, losses, 0).sum(1), 0).sum(1)
    count = jnp.where(members, draw.in_use.sum(1), 0).sum(1)
    if reduction == "sum":
        return (weights * total).sum() / len(weights)
    if reduction == "class_mean":
        total = total / jnp.maximum(count, 1)
        count = count > 0
    divisor = (weights * count).sum()
    return (weights * total).sum() / jnp.where(divisor > 0, divisor, 1)


def draw_pairs(
    key: Array, query_label: Array, source: Pixels, target: Pixels, class_count: int, settings: PullSettings
) -> Pairs:
    """Class-balanced queries (CBQS) and domain-equalised negatives (DENPS), from flat pixels."""
    query_key, negative_key = jax.random.split(key)
    classes, query_index, in_use = sampling.draw_queries(
        query_key, query_label, class_count, settings.queries, settings.balance_queries
    )
    if target.confidence is None:
        raise ValueError("The target's pixels need the teacher's confidence.")
    candidates = sampling.negative_candidates(
        classes, source.label, target.label, target.confidence, settings.percentile
    )
    negative_index = sampling.draw_negatives(
        negative_key, *candidates, settings.negatives, settings.equalise_negatives
    )
    if settings.objective == "infonce":
        in_use &= (candidates[0].any(1) | candidates[1].any(1))[:, None]
    return Pairs(classes, query_index, in_use, negative_index)


def loss_of_draw(
    draw: Pairs,
    queries: Array,
    positives: Array,
    keys: Array | Sequence[Array],
    weights: Array,
    settings: PullSettings,
    gather: _Gather = gather_rows,
) -> Array:
    """L_pull for flat query features [N, D], prototypes [C, D] and candidate keys [K, D].

    The keys may come in pieces, which count as joined.
    """
    # Widened first, so that the gradients of a pixel drawn many times add up in float32.
    query = unit(gather([queries.astype(jnp.float32)], draw.query_index))
    positive = positives[draw.group_class]
    if settings.objective == "mse":
        losses = squared_error(query, positive)
    else:
        candidates = [each.reshape(-1, each.shape[-1]) for each in jax.tree.leaves(keys)]
        losses = info_nce(
            query, positive, unit(gather(candidates, draw.negative_index)), settings.temperature
        )
    has_prototype = (positive != 0).any(-1, keepdims=True)
    draw = draw._replace(in_use=draw.in_use & has_prototype)
    return reduce_pairs(losses, draw, weights, settings.reduction)


def pull_loss(
    key: Array,
    queries: Pixels,
    source: Pixels,
    target: Pixels | None,
    weights: Array,
    settings: PullSettings = PullSettings(),
    positives: Pixels | None = None,
    gather: _Gather = gather_rows,
) -> Array:
    """L_pull. Only `queries` gets a gradient. All features have one width, D.

    Args:
        key: for the draws.
        queries: the student's features of the pseudo-target images, with the source's labels.
        source: the teacher's features of the source images.
        target: the teacher's features, labels and confidence on the target; None if it is unseen.
        weights: [C], from `class_weights`.
        settings: see `PullSettings`.
        positives: the pixels whose class means are the positive keys; by default `source`.
        gather: `gather(tables, index)` gives `concatenate(tables)[index]`.

    Returns:
        A float32 scalar: the weighted mean of -log(e^(q·k⁺/τ) / (e^(q·k⁺/τ) + Σ e^(q·k⁻/τ))).

    Example:
        >>> pixels = t2s_jax.Pixels(features=jnp.eye(2), label=jnp.array([0, 1]))
        >>> settings = t2s_jax.PullSettings(temperature=1.0, queries=1, negatives=2)
        >>> loss = jax.jit(t2s_jax.pull_loss, static_argnames="settings")
        >>> round(float(loss(jax.random.key(0), pixels, pixels, None, jnp.ones(2), settings=settings)), 3)
        0.551
    """
    queries = queries.flat()
    source = source.flat()
    if target is None:
        keys = [source.features]
        target = Pixels(source.features[:1], jnp.full(1, IGNORE), jnp.ones(1))  # one that is never drawn
    else:
        target = target.flat()
        keys = [source.features, target.features]
    draw = draw_pairs(key, queries.label, source, target, len(weights), settings)
    positive_keys = prototypes(positives or source, len(weights))
    positive_keys, keys, weights = lax.stop_gradient((positive_keys, keys, weights))
    return loss_of_draw(draw, queries.features, positive_keys, keys, weights, settings, gather)
