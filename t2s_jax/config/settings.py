"""Every config key, with its default, its kind and its meaning. The defaults are the paper's."""

from typing import Any, NamedTuple

from flax.traverse_util import unflatten_dict
from ml_collections import ConfigDict

from t2s_jax.augment.translation import ENGINES
from t2s_jax.config import kinds
from t2s_jax.config.kinds import (
    Kind,
    flag,
    label_map,
    number,
    one_of,
    optional_path,
    or_auto,
    several,
    text,
    text_or_none,
    whole,
)
from t2s_jax.config.own_parts import keys_of_parts
from t2s_jax.datasets.label_spaces import CLASSES
from t2s_jax.datasets.layouts import LAYOUTS
from t2s_jax.errors import suggestion
from t2s_jax.losses.pull import PullSettings
from t2s_jax.models.encoders import ENCODERS
from t2s_jax.models.network import DECODERS


class Setting(NamedTuple):
    default: Any
    kind: Kind
    meaning: str
    free: bool = False
    """Whether it may change when a run resumes."""


COUNT = whole(1)
SHARE = number(0, 1)
WEIGHT = number(0)
POSITIVE = number(0, open_low=True)
RATE = number(0, 1, open_high=True)
_PULL = PullSettings()


def _data(role: str, name: str) -> dict[str, Setting]:
    names = [*LAYOUTS, "demo", *([] if role == "source" else ["none"])]
    free = role == "val"
    settings = {
        "name": Setting(name, one_of(names), ", ".join(f"`{name}`" for name in names), free),
        "root": Setting("auto", text_or_none, "Its folder, or `prepare`'s output; `auto` is `data/<name>`", True),
        "split": Setting("auto", text, "The part of the data set to read. `auto` is `train`; for the role `val` it is `val`. For a `folder`, `*` is every photograph in it", free),
        "size": Setting("auto", or_auto(several(whole(32), 2, 2)), "Images are resized to fit this (height, width), keeping their proportions. `auto` is the data set's usual size, doubled for HRDA. `val`'s is the size of all inference, and follows a size that is given for the target", free),
        "list": Setting("", optional_path, "A text file with the stems of the images to use, or patterns such as `day_*,dawn_*`", True),
        "label_map": Setting((), label_map, "Says what the label files' values mean. Each pair is a stored id, colour or name, then its class index, or 255 to ignore it", role in ("target", "val")),
        "images": Setting("auto", text, "For a `folder`: the images' folder, or a pattern such as `raw/{id}_rgb.tif`", True),
        "labels": Setting("auto", text, "For a `folder`: the labels' folder, an annotation file, or a pattern such as `masks/{id}_mask.png`", role in ("target", "val")),
        "labels_drawn": Setting("auto", one_of(("auto", "upright", "stored")), "Whether labels were drawn on the `upright` image or on the `stored` one, before its EXIF rotation. `auto` goes by their sizes, and then by the images' edges", role in ("target", "val")),
        "without_outlines": Setting("auto", one_of(("auto", "background", "unlabelled")), "Images that an export lists with no outline are all `background`, or `unlabelled` and left out. `auto` takes a few as background, and refuses many", True),
        "scale": Setting("auto", kinds.scale, "The values that are black and white in images of more than 8 bits. `auto` measures them, for each band if one is faint. `type` is 0 to 65535, or 0 to 1 for floats", free),
        "bands": Setting((), kinds.bands, "Up to three bands to read, counted from 1; by default the first three", free),
        "tile": Setting((), several(whole(16), 0, 2), "For a `folder`: larger images are cut into tiles of this (height, width), in their own pixels. Each tile is then an image", free),
    }  # fmt: skip
    return {f"{role}.{key}": setting for key, setting in settings.items()}


def _file(meaning: str) -> Setting:
    return Setting("", optional_path, meaning, free=True)


SETTINGS: dict[str, Setting] = {
    "seed": Setting(0, whole(0), "Decides the initial weights, the batches and every draw"),
    "steps": Setting(40_000, whole(0), "Optimiser steps; 0 stops after a head start"),
    "batch_size": Setting(2, COUNT, "Images of each domain in a step, over all devices"),
    "accumulate": Setting(1, COUNT, "Cuts each step's batch into this many parts, which run one after another in less memory"),
    "crop_size": Setting(512, whole(32), "Side of the square training crops"),
    "classes": Setting(CLASSES, kinds.classes, "The class names, in the order of their indices; a file of names; or `auto`, which takes them from the source"),
    "palette": Setting("auto", or_auto(several(several(whole(0, 255), 3, 3))), "The classes' colours, as (red, green, blue). `adapt` and `label` choose ones that are far from the images' own. `auto` is Cityscapes' for its classes, and else a set that is safe for colour-blind users", True),
    "generalisation": Setting(False, flag, "Train without seeing any target image"),
    "more_sources": Setting((), kinds.sections, "Further labelled data sets. Each is a dictionary of `source`'s keys, `rare_classes.*` and its `share` of the crops, which by default follows its number of images"),
    "trackers": Setting(("tensorboard",), several(one_of(("tensorboard", "wandb", "mlflow")), distinct=True), "Where the metrics and pictures also go: any of `tensorboard`, `wandb` and `mlflow`", True),
    "init_from": _file("A checkpoint whose weights start a new run; its class count may differ"),
    "log_every": Setting(50, COUNT, "Steps between lines of `metrics.jsonl`", True),
    "eval_every": Setting(4000, COUNT, "Steps between evaluations", True),
    "checkpoint_every": Setting(1000, COUNT, "Steps between checkpoints; each evaluation saves one too", True),
    "keep_checkpoints": Setting(2, COUNT, "How many checkpoints stay", True),
    "keep_best": Setting(False, flag, "Also keep the checkpoint with the best `val` score, as `WORKDIR/best`. A score that is chosen so is optimistic", True),
    "max_bad_steps": Setting(10, COUNT, "The run stops after this many non-finite steps in a row", True),
    "precision": Setting("auto", one_of(("auto", "float32", "bfloat16")), "`float32`, `bfloat16`, or `auto`: bfloat16 where the device gains from it. A run that resumes keeps what `auto` first meant", True),
    "remat": Setting(False, flag, "Recompute activations to save memory", True),
    "fused_attention": Setting(True, flag, "Use cuDNN's attention in bfloat16 on GPUs that have it", True),
    "deterministic": Setting(False, flag, "Ask a GPU for repeatable kernels", True),
    "speed.passes": Setting("auto", one_of(("auto", "together", "in_turn")), "A transformer takes a step's images `together`, in few kernels, or `in_turn`, in little memory. `auto` is `together` on a GPU with memory to spare, unless `remat` is on", True),
    "speed.depthwise": Setting("products", one_of(("products", "reduction", "conv")), "On a GPU, a depthwise conv is nine shifted `products`; those with one `reduction` for the kernel's gradient; or, if undilated, cuDNN's `conv`", True),
    "speed.unroll": Setting(1, COUNT, "Blocks of the encoder in each trip of its loops. Each is compiled, so more take longer to start", True),
    "speed.cuda_graphs": Setting("all", one_of(("default", "all", "off")), "What a GPU launches as CUDA graphs: XLA's `default`, `all`, which adds loops and convs, or nothing", True),

    **_data("source", "gta5"),
    **_data("target", "cityscapes"),
    "target.margins": Setting("auto", or_auto(several(whole(0), 4, 4)), "Borders of the resized target image whose pseudo-labels do not count, in pixels: (top, bottom, left, right). With `auto`, only Cityscapes has any"),
    **_data("val", "cityscapes"),
    **_data("labelled", "none"),
    "labelled.share": Setting(0.25, SHARE, "Share of the labelled training examples that come from these images of the target's kind"),

    "model.encoder": Setting("mit_b5", one_of(ENCODERS), ", ".join(f"`{name}`" for name in ENCODERS)),
    "model.decoder": Setting("daformer", one_of(DECODERS), ", ".join(f"`{name}`" for name in DECODERS)),
    "model.pretrained": Setting("auto", text_or_none, "A file, a Hugging Face name with or without `@REVISION`, `none`, or `auto`: the encoder's usual weights", True),
    "model.input_scale": Setting(0.0, number(0, 4), "For DINOv2: a side is multiplied by this and cut down to a multiple of 14. 0 takes the nearest multiple. For `small`, it is rounded to tenths, and 0 is 0.7"),
    "model.training_scale": Setting(0.0, number(0, 4), "For `small`: takes the place of `input_scale` on the student's crops, where `augment.source_zooms` has reduced them already. 0 does not"),
    "model.position_offset": Setting(0.0, SHARE, "For DINOv2: added to the grid's side when positions are resized. Its own code has 0.1, and Hugging Face's 0"),
    "model.hrda": Setting(False, flag, "Fuse a half-size context with a full-size detail"),
    "model.output_stride": Setting(8, one_of((8, 16, 32)), "How many times smaller than the image a ResNet's last stage is: 8, 16 or 32"),
    "model.decoder_width": Setting(256, COUNT, "Channels in the decoder, and in HRDA's attention"),
    "model.upsampling": Setting(4, whole(1, 16), "The `patch` decoder gives this many logits along each side of a cell"),
    "model.overlap": Setting(False, flag, "Each of its cells also predicts half of its neighbours, so that no square shows"),
    "model.smoothing": Setting(0, whole(0), "Outside training, it evens its logits out over like colours within this many pixels"),
    "model.detail_width": Setting(0, whole(0), "Channels of the `patch` decoder's detail branch; 0 leaves it out"),
    "model.aspp_dilations": Setting((6, 12, 18, 24), several(COUNT, 1), "The dilations of DeepLab-V2's head; the reference's checkpoints have `(6, 12)`"),
    "model.projector_width": Setting(256, COUNT, "Channels of the features that the pull loss compares"),
    "model.projector_stages": Setting("auto", or_auto(several(whole(1, 4), 1, distinct=True)), "The encoder stages that the projector reads; `auto` is all four, and the last for `deeplabv2` and `vfm`"),
    "model.drop_path": Setting(0.1, RATE, "Probability of skipping a transformer's last block in training; earlier blocks have less"),
    "model.dropout": Setting(0.1, RATE, "Probability of dropping a channel in the decoder"),
    "model.freeze_encoder": Setting(False, flag, "Keep the encoder as it starts"),

    "model.frozen_stages": Setting(0, whole(0, 3), "Keep this many of DINOv2's four quarters, or of `small`'s stages, as they start, which saves their backward pass"),
    "optimizer.learning_rate": Setting(6e-5, POSITIVE, "The encoder's peak rate"),
    "optimizer.head_multiplier": Setting(10.0, POSITIVE, "Multiplies the rate of everything but the encoder"),
    "optimizer.muon_step": Setting(0.0, SHARE, "Above 0, Muon trains the `light` decoder's inner kernels, and at the peak rate a step has this share of a kernel's norm"),
    "optimizer.layer_decay": Setting(1.0, number(0, 1, open_low=True), "Multiplies DINOv2's rate once for each block below its last"),
    "optimizer.weight_decay": Setting(0.01, WEIGHT, "AdamW's weight decay"),
    "optimizer.decay_norms": Setting(False, flag, "Decay LayerNorm's parameters too"),
    "optimizer.warmup_steps": Setting(1500, whole(0), "Length of the linear warm-up"),
    "optimizer.warmup_ratio": Setting(1e-6, SHARE, "Share of the rate at which the warm-up starts"),
    "teacher.momentum": Setting(0.999, SHARE, "The largest share of its own weights that the teacher keeps at each step"),
    "teacher.mirror": Setting(False, flag, "Average the teacher's probabilities with those on the mirror image"),
    "source_loss.mean": Setting("all", one_of(("all", "labelled")), "L_source is a mean over `all` pixels, or over the `labelled` ones"),
    "source_loss.images": Setting("source", one_of(("source", "pseudo_target", "both")), "What L_source is computed on: `source`, `pseudo_target`, or `both`, where each crop draws one"),
    "source_loss.translated_share": Setting(0.5, SHARE, "With `both`: the probability that a crop is translated"),
    "source_loss.dice_weight": Setting(0.0, WEIGHT, "Weight of a Dice loss beside L_source, as `distill` uses"),
    "source_loss.class_weights": Setting((), several(WEIGHT), "A weight for each class's truly labelled pixels. Pseudo-labels are never weighted by it"),

    "head_start.steps": Setting(0, whole(0), "Steps that fit a `patch` decoder on the frozen encoder's cached features, before training; 0 is no head start"),
    "head_start.trial_crops": Setting(20, COUNT, "The crops of each domain on which `adapt` tries a translation"),
    "head_start.weight_decay": Setting(0.05, WEIGHT, "AdamW's weight decay in those steps"),
    "head_start.detail_steps": Setting(300, whole(0), "Further steps, for its detail branch"),
    "head_start.views": Setting(100, COUNT, "Views of source images that are encoded. Each cell of each takes 3 kB with `dinov2_small`"),
    "head_start.translated_share": Setting(0.5, SHARE, "Share of those views that go through one of `translation.engines`. Engines that need files are passed over"),
    "head_start.zooms": Setting((1.0,), several(number(0.25, 4), 1), "Each view draws one, by which its image is enlarged"),
    "head_start.target_views": Setting(0, whole(0), "Target images on whose features the head is self-trained; 0 is no self-training"),
    "head_start.alignment": Setting(False, flag, "Distribution alignment: tilt that self-training's pseudo-labels towards the source's class shares, unless other shares clearly fit the images' edges better"),
    "guard.held_out": Setting(0, whole(0), "Source images that are kept out of training, so that the guard can score the head start and the fine-tuned model on them"),

    "correction.points": Setting(0, whole(0), "Set by `label`: the answered points that the model's correction holds; 0 is no correction"),
    "correction.painted": Setting((0, 0, 0), several(whole(0), 3, 3), "Set by `label`: how many images have strokes, and the height and width at which the model keeps them"),
    "correction.added_classes": Setting(0, whole(0), "Set by `label`: how many of the last `classes` only the correction knows"),

    "self_training.weight": Setting(1.0, WEIGHT, "Weight of L_target, the loss on pseudo-labels. 0 also turns MIC off"),
    "self_training.threshold": Setting(0.968, SHARE, "Confidence from which a pixel counts as confident"),
    "self_training.ratio": Setting("image", one_of(("image", "batch")), "Take the confident share per `image` (the paper) or per `batch` (the reference)"),
    "self_training.label_by": Setting("confident_share", text, "The entry of `PSEUDO_LABELS` that labels and weights the target's pixels"),
    "self_training.mix_by": Setting("classmix", text, "The entry of `MIXES` that chooses the pasted pixels"),
    "self_training.mix": Setting(True, flag, "Paste a part of the source crop onto the target crop"),
    "self_training.mix_translated": Setting(False, flag, "ClassMix pastes from L_source's crop, which may be translated, in place of the plain one"),
    "self_training.reweight": Setting(False, flag, "Apply the pull loss's class weights to L_target too: each target pixel's weight is multiplied by C·w_c"),

    "masking.weight": Setting(0.0, WEIGHT, "Weight of L_masked, MIC's loss on masked images"),
    "masking.unit": Setting("pixels", one_of(("pixels", "tokens")), "Blank blocks of `pixels`, or give DINOv2's mask token to its `tokens`"),
    "masking.block": Setting("auto", or_auto(COUNT), "Side of a masked block; `auto` is 32, and 64 for HRDA"),
    "masking.ratio": Setting(0.7, SHARE, "Probability that a block or a token is masked"),
    "masking.images": Setting("target", one_of(("target", "both")), "`target` masks target crops, after jitter and blur. `both` masks half source and half target crops, with no jitter or blur"),

    "feature_distance.weight": Setting("auto", or_auto(WEIGHT), "Weight of L_fd, which keeps features near the pretrained encoder's. `auto` is 0.005, and 0 for DINOv2. The term is off without pretrained weights"),
    "feature_distance.classes": Setting("auto", or_auto(several(whole(0, 253), distinct=True)), "Indices of the classes that are objects, on which L_fd acts. `auto` knows them for Cityscapes' 19 classes; with other classes it turns the term off"),
    "feature_distance.min_share": Setting(0.75, number(0, 1, open_low=True), "Share of a cell that one thing class must fill"),

    "pull.weight": Setting(0.1, WEIGHT, "λ, the weight of L_pull. 0 leaves the projector and its passes out"),
    "pull.start_step": Setting(0, whole(0), "λ is 0 before this step"),
    "pull.ramp_steps": Setting(0, whole(0), "Steps over which λ then rises linearly"),
    "pull.objective": Setting(_PULL.objective, one_of(("infonce", "mse")), "The loss of a query and its keys: `infonce` or `mse`"),
    "pull.temperature": Setting(_PULL.temperature, POSITIVE, "τ, InfoNCE's temperature"),
    "pull.queries": Setting(_PULL.queries, COUNT, "n, the queries for each class"),
    "pull.negatives": Setting(_PULL.negatives, whole(2), "m, the negative keys for each query"),
    "pull.percentile": Setting(_PULL.percentile, number(0, 100), "α: target pixels below this percentile of confidence may be negatives"),
    "pull.balance_queries": Setting(_PULL.balance_queries, flag, "Class-balanced query sampling (CBQS)"),
    "pull.equalise_negatives": Setting(_PULL.equalise_negatives, flag, "Domain-equalised negative sampling (DENPS)"),
    "pull.reweight": Setting(True, flag, "Dynamic re-weighting (DRW) of L_pull"),
    "pull.reweight_power": Setting(0.5, WEIGHT, "DRW's exponent β; 0 makes the class weights equal"),
    "pull.reduction": Setting("auto", one_of(("auto", "sum", "mean", "class_mean")), "How the queries' losses become one: `sum` as printed, `mean` or `class_mean`. `auto` is `sum`, or the own of a run that resumes"),
    "pull.features": Setting("projector", one_of(("projector", "classifier")), "The features that are pulled: the `projector`'s, or those that the `classifier` reads"),
    "pull.queries_from": Setting("pseudo_target", one_of(("pseudo_target", "source", "target")), "The images that give the queries: `pseudo_target`, `source` or `target`"),
    "pull.positives_from": Setting("source", one_of(("source", "pseudo_target", "target")), "The images that give the positive keys: `source`, `pseudo_target` or `target`"),

    "translation.engines": Setting(("fda",), several(one_of(ENGINES), 1, distinct=True), "Each image draws one: " + ", ".join(f"`{name}`" for name in ENGINES)),
    "translation.optional_engines": Setting((), several(one_of(ENGINES), distinct=True), "Further engines, each used if its files are given"),
    "translation.fda_beta": Setting(0.01, number(0, 0.5), "Half-width of FDA's window, as a share of each side"),
    "translation.styles": _file("A folder of style pictures for `fda` and `adain`. Without it FDA uses the target, or noise in generalisation"),
    "translation.folder": _file("For `folder`: translated images, named as the source images"),
    "translation.adain_vgg": _file("For `adain`: `vgg_normalised.pth`"),
    "translation.adain_decoder": _file("For `adain`: `decoder.pth`"),
    "translation.style_network": _file("For `style`: `checkpoint_transformer.pth`"),
    "translation.style_embeddings": _file("For `style`: `checkpoint_embeddings.pth`"),

    "augment.flip_probability": Setting(0.5, SHARE, "Probability of mirroring a crop"),
    "augment.turns": Setting(False, flag, "Turn each labelled crop by a random multiple of 90°, for images that have no up"),
    "augment.centred_labels": Setting(False, flag, "Resize labels by their pixels' centres. The reference's rule shifts them by half a pixel, which matters for thin objects"),
    "augment.max_class_share": Setting(0.75, number(0, 1, open_low=True), "A source crop is redrawn if one class exceeds this; 1 turns that off"),
    "augment.jitter_strength": Setting(0.2, SHARE, "Strength of the colour jitter on mixed and masked images"),
    "augment.jitter_probability": Setting(0.8, SHARE, "Probability of that jitter"),
    "augment.blur_probability": Setting(0.5, SHARE, "Probability of a blur after it"),
    "augment.distort": Setting(False, flag, "Distort the colours of L_source's crops, as supervised training does"),
    "augment.distort_strength": Setting(1.0, SHARE, "Scales that distortion"),
    "augment.distort_target": Setting(False, flag, "Distort the target's crops likewise before they are mixed"),
    "augment.scale_jitter": Setting(0.0, number(0, 0.9), "Before each crop, an image's size is multiplied by 1 ± up to this"),
    "augment.source_zooms": Setting((1.0,), several(number(0.25, 4), 1), "Each source crop draws one, by which its image is enlarged first"),
    "inference.slide": Setting(False, flag, "Segment with windows of `crop_size`, which overlap by half. HRDA always does", True),
    "inference.mirror": Setting(False, flag, "Always average with the mirror image, as `--flip` does, in exports too. It takes twice as long", True),
    "inference.sided": Setting(False, flag, "Set by `adapt`: a mirror turns some class into another, so mirroring is refused", True),
    "inference.average": Setting("logits", one_of(("logits", "probabilities")), "What is averaged over windows, flips and scales. With `probabilities`, the logits that are given out are their logarithm", True),
    "inference.smallest_piece": Setting(0, whole(0), "Clean-up: a piece of fewer pixels of the mask takes its surroundings' class", True),
    "inference.smallest_hole": Setting(0, whole(0), "Clean-up: a hole of fewer pixels of the mask is filled", True),
    "rare_classes.enabled": Setting(True, flag, "Draw source images with rare classes more often"),
    "rare_classes.temperature": Setting(0.01, POSITIVE, "The lower it is, the more the rarest classes are favoured"),
    "rare_classes.min_pixels": Setting("auto", or_auto(whole(0)), "An image is drawn for a class only if it has more pixels of it than this. `auto` is 3000; for a `folder` it is scaled by the label's area over GTA5's"),
    "rare_classes.min_crop_pixels": Setting("auto", or_auto(whole(0)), "A crop is redrawn unless it has more pixels of that class than this. `auto` is 1500 for a crop of 512², scaled by area"),
}  # fmt: skip


def all_settings() -> dict[str, Setting]:
    """With the keys of the parts that config files have added."""
    return SETTINGS | {key: Setting(default, kind, "") for key, (default, kind) in keys_of_parts().items()}


class _Section(ConfigDict):
    def __setitem__(self, key: str, value: Any) -> None:
        if self.is_locked and key not in self:  # ConfigDict's own message lists every value
            raise KeyError(f"There is no config key {key}.{suggestion(key, self.keys())}")
        super().__setitem__(key, value)


def _section(tree: dict[str, Any]) -> ConfigDict:
    section = _Section(type_safe=False)
    for key, value in tree.items():
        section[key] = _section(value) if isinstance(value, dict) else value
    return section


def as_config(flat: dict[str, Any]) -> ConfigDict:
    """Locked, so that a mistyped key is refused. Values are checked by their kinds instead."""
    return _section(unflatten_dict(flat, sep=".")).lock()


def defaults() -> ConfigDict:
    """A new config with the paper's settings, for GTA5 to Cityscapes with MiT-B5.

    Returns:
        A `ConfigDict` that refuses unknown keys. The config reference lists its keys.

    Example:
        >>> config = t2s_jax.defaults()
        >>> config.pull.weight
        0.1
    """
    return as_config({key: setting.default for key, setting in all_settings().items()})
