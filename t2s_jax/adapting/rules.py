"""From a fingerprint to settings. Each rule gives its reason, and none knows a data set."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from t2s_jax.adapting.fingerprint import Fingerprint
from t2s_jax.errors import abridge
from t2s_jax.features.viewing import FEW_CLASSES
from t2s_jax.formats.sizes import Size, fitted_size
from t2s_jax.models.dinov2 import PATCH

FEWEST_CELLS, USUAL_CELLS, MOST_CELLS = 784, 1800, 3600
"""Of an image, in the encoder's grid. Its time grows faster than their number."""
CLASS_WEIGHT_POWER, HEAVIEST_CLASS = 0.3, 1e-4
"""A class that has less than this share of the pixels is weighted as if it had it."""
SMALLEST_SIZE = 3 * PATCH
BROAD_CELLS = 2
"""ClassMix is left out if every class is this thick. It helps thin objects, but speckles broad ones."""
_MOST_TARGET_VIEWS = 40
_THIN_CELLS = 1 / 3
_LEAST_SMOOTHING, _LARGEST_SMOOTHING = 4, 12


class Budget(NamedTuple):
    encoder: str
    copies: float
    """Views of each source image in the head start, as far as `cached_cells` allows."""
    cached_cells: int
    head_steps: int
    steps: int = 0
    batch_size: int = 2
    crop_cells: int = 18
    """A side of the training crops."""
    most_cells: int = MOST_CELLS
    target_cells: int = 45_000
    """Of the target's features, on which the head is self-trained."""


BUDGETS = {
    ("quick", False): Budget("dinov2_small", 0.6, 170_000, 800, target_cells=22_000),
    ("standard", False): Budget("dinov2_small", 2, 450_000, 2000, 240),
    ("thorough", False): Budget("dinov2_small", 4, 700_000, 3000, 1000, 2, 22),
    ("quick", True): Budget("dinov2_base", 2, 350_000, 2000),
    ("standard", True): Budget("dinov2_base", 4, 350_000, 2000, 2000, 4, 32),
    ("thorough", True): Budget("dinov2_base", 4, 350_000, 2000, 10_000, 4, 37),
}
"""By effort, and by whether there is an accelerator."""


class Choice(NamedTuple):
    what: str
    why: str
    settings: dict[str, Any]


def mirroring(sided: Sequence[str]) -> Choice:
    """`sided` are the classes that a mirror turns into something else."""
    if not sided:
        why = "no class has a left or a right; they are a little better, for twice the time"
        return Choice("masks averaged with those of the mirror image", why, {"inference.mirror": True})
    settings = {"augment.flip_probability": 0.0, "inference.mirror": False, "inference.sided": True}
    return Choice("no mirroring", f"in a mirror, {abridge(sided)} would be taken for another class", settings)


def choose(
    found: Fingerprint, effort: str, accelerated: bool, size: int | None = None, budget: Budget | None = None
) -> list[Choice]:
    """`size` is the images' longer side. `budget` takes the place of the effort's."""
    budget = budget or BUDGETS[effort, accelerated]
    device = "an accelerator" if accelerated else "a CPU"
    sizes = _sizes(found, budget) if size is None else _given_size(found, size)
    sizes = _in_tiles(found, sizes) if found.tilings else sizes
    return [
        Choice(budget.encoder, f"it suits {device}", {"model.encoder": budget.encoder}),
        sizes,
        _head(found),
        _smoothing(found, sizes.settings["source.size"]),
        class_weights(found),
        _views(found, budget, sizes.settings),
        _fine_tuning(found, budget, effort, sizes.settings),
    ]


def settings_of(choices: list[Choice]) -> dict[str, Any]:
    return {key: value for choice in choices for key, value in choice.settings.items()}


def cells_of(size: Size) -> int:
    return round(size[0] / PATCH) * round(size[1] / PATCH)


def _sizes(found: Fingerprint, budget: Budget) -> Choice:
    """Both domains get the same number of cells, so that their objects are about equally large."""
    name, thickness = found.thinnest()
    stored = math.prod(found.domains["source"].size) / PATCH**2
    fills_a_cell = 1 / thickness**2
    three_pixels = (3 / PATCH / thickness) ** 2
    cells = max(min(fills_a_cell, USUAL_CELLS, 1.5**2 * stored), min(FEWEST_CELLS, 3**2 * stored), 16)
    cells = min(max(cells, min(three_pixels, stored)), budget.most_cells)
    source, target = (
        _with_cells(found.domains.get(r, found.domains["source"]).size, cells) for r in ("source", "target")
    )
    pixels = thickness * PATCH * math.sqrt(cells)
    why = f"the thinnest class, {name}, is then about {pixels:.0f} pixels thick, and a cell is {PATCH}"
    if pixels < 2:
        why += ". That is too thin to be found well"
    return _size_choice(source, target, why)


def _in_tiles(found: Fingerprint, whole: Choice) -> Choice:
    """`val` is not cut up, since it is segmented as `predict` would."""
    settings = dict(whole.settings)
    shown = []
    for role, (tile, size) in found.tilings.items():
        settings |= {f"{role}.tile": tile, f"{role}.size": size}
        shown.append(f"the {role} in tiles of {tile[1]}x{tile[0]}, at a zoom of {size[0] / tile[0]:.2g}")
    if seen := found.tilings.get("target" if "target" in found.domains else "source"):
        settings |= {"labelled.tile": seen.tile, "labelled.size": seen.size, "val.size": seen.size}
    return Choice(", and ".join(shown), "resized whole, the images would lose their objects", settings)


def size_without_labels(stored: Size) -> Size:
    """For `label`, which cannot know how thin the objects are."""
    cells = math.prod(stored) / PATCH**2
    return _with_cells(stored, max(min(1.5**2 * cells, USUAL_CELLS), min(3**2 * cells, FEWEST_CELLS)))


def _with_cells(size: Size, cells: float) -> Size:
    scale = math.sqrt(cells / math.prod(size))
    return tuple(PATCH * max(round(side * scale), 3) for side in size)


def _given_size(found: Fingerprint, longer_side: int) -> Choice:
    stored = (found.domains.get(role, found.domains["source"]).size for role in ("source", "target"))
    source, target = (
        tuple(max(side, SMALLEST_SIZE) for side in fitted_size(size, (longer_side,) * 2)) for size in stored
    )
    return _size_choice(source, target, f"--size is {longer_side}")


def _size_choice(source: Size, target: Size, why: str) -> Choice:
    shown = " and ".join(dict.fromkeys(f"{width}x{height}" for height, width in (source, target)))
    settings = {"source.size": source} | {f"{role}.size": target for role in ("target", "val", "labelled")}
    return Choice(f"images at {shown}", why, settings)


def _head(found: Fingerprint) -> Choice:
    upsampling = 7 if len(found.class_shares) <= 4 else 4 if len(found.class_shares) <= 64 else 2
    settings = {"model.decoder": "patch", "model.decoder_width": 192, "model.dropout": 0.2}
    settings |= {"model.upsampling": upsampling, "model.overlap": True, "model.detail_width": 16}
    what = f"{upsampling}x{upsampling} logits a cell, and a detail branch"
    return Choice(
        what, f"there are {len(found.class_shares)} classes; the branch sharpens their edges", settings
    )


def _smoothing(found: Fingerprint, size: Size) -> Choice:
    """Its window is as wide as the thinnest class, which it would otherwise wipe out."""
    name, pixels = found.thinnest(size)
    radius = min(round(pixels / 2), _LARGEST_SMOOTHING)
    if radius < _LEAST_SMOOTHING:
        return Choice("no smoothing", f"{name} is too thin for it", {"model.smoothing": 0})
    what = f"masks evened out over like colours, within {radius} pixels"
    return Choice(what, "no class is thinner than that window in the source", {"model.smoothing": radius})


def class_weights(found: Fingerprint) -> Choice:
    shares = np.array(list(found.class_shares.values()))
    weights = np.maximum(shares, HEAVIEST_CLASS) ** -CLASS_WEIGHT_POWER
    weights = (weights / (weights @ shares)).round(3)
    rarest = min(found.class_shares, key=found.class_shares.__getitem__)
    return Choice(
        f"class weights from {weights.min():.1f} to {weights.max():.1f}",
        f"the rarest class, {rarest}, has {shares.min():.2%} of the pixels",
        {"source_loss.class_weights": tuple(weights.tolist())},
    )


def _views(found: Fingerprint, budget: Budget, sizes: dict[str, Size]) -> Choice:
    images = found.domains["source"].images
    effort = 1 if len(found.class_shares) <= FEW_CLASSES else 2  # of many classes, some are rare
    copies = max(budget.copies, min(effort * budget.copies, 1))
    views = round(max(copies * images, max(copies, 1) * min(2 * images, 40)))
    views = max(min(views, budget.cached_cells // cells_of(sizes["source.size"])), 1)
    settings: dict[str, Any] = {"head_start.views": views, "head_start.translated_share": 0.0}
    steps = effort * budget.head_steps
    settings |= {"head_start.steps": steps, "head_start.detail_steps": budget.head_steps // 3}
    what = f"a head start on {views} views"
    why = f"the source has {images} images"
    if "target" in found.domains and found.thickest_object(sizes["source.size"]) < _THIN_CELLS * PATCH:
        settings["head_start.zooms"] = (1.0,)
        why += "; zooms and self-training would blur its objects, which are all thin"
    elif "target" in found.domains:
        # The shares of rare classes differ too much between domains to be aligned.
        settings["head_start.alignment"] = len(found.class_shares) <= FEW_CLASSES
        of_target = max(budget.target_cells // cells_of(sizes["target.size"]), 1)
        settings["head_start.target_views"] = min(
            of_target, _MOST_TARGET_VIEWS, found.domains["target"].images
        )
        what += f", self-trained on {settings['head_start.target_views']} target images"
    return Choice(what, why, settings)


def _fine_tuning(found: Fingerprint, budget: Budget, effort: str, sizes: dict[str, Size]) -> Choice:
    adapts = "target" in found.domains
    crop = min(budget.crop_cells * PATCH, *sizes["source.size"], *sizes["target.size"])
    mixes = found.thinnest(sizes["source.size"])[1] < BROAD_CELLS * PATCH
    settings = {
        "steps": budget.steps,
        "batch_size": budget.batch_size,
        "crop_size": crop,
        "optimizer.learning_rate": 1.5e-5,
        "optimizer.head_multiplier": 7,
        "optimizer.layer_decay": 0.85,
        "model.frozen_stages": 2,
        "optimizer.warmup_steps": budget.steps // 10,
        "model.drop_path": 0,
        "teacher.momentum": 0.99,
        "self_training.weight": int(adapts),
        "self_training.threshold": 0.8,
        "self_training.mix": mixes,
        "self_training.mix_translated": adapts,
        "source_loss.images": "both" if adapts else "source",
        "augment.distort": not adapts,
        "augment.centred_labels": True,
        "pull.weight": 0,
        "rare_classes.enabled": False,  # the class weights do that, and crops keep the images' class shares
        "augment.max_class_share": 1,
        "log_every": 10,
        "checkpoint_every": max(budget.steps // 8, 1),
        "eval_every": max(budget.steps, 1),
        "guard.held_out": min(math.ceil(found.domains["source"].images / 20), 6),
    }
    why = f"the effort is {effort}"
    if not budget.steps:
        return Choice("no fine-tuning", why, settings)
    what = f"{budget.steps} steps of fine-tuning, on {budget.batch_size} crops of {crop}x{crop} a domain"
    if adapts:
        why += ", and self-training uses the target"
        if not mixes:
            why += ", without ClassMix as no class is thin"
    return Choice(what, why, settings)
