"""Which parts of the objective a config switches on, and so which data it needs."""

from dataclasses import dataclass

from ml_collections import ConfigDict

from t2s_jax.augment.translation import ENGINES, lacking_files
from t2s_jax.config.own_parts import losses_in_use
from t2s_jax.datasets.batching.batch import Contents


@dataclass(frozen=True)
class Terms:
    self_training: bool
    masking: bool
    feature_distance: bool
    pull: bool
    engines: tuple[str, ...]
    """The translation engines in use."""
    labels_target: bool
    """Whether the teacher labels the target."""
    own: tuple[str, ...] = ()
    """The losses in use that config files have added."""


def terms_of(config: ConfigDict) -> Terms:
    self_training = config.self_training.weight > 0
    pull = config.pull.weight > 0
    pulls_translation = "pseudo_target" in (config.pull.queries_from, config.pull.positives_from)
    translates = config.source_loss.images != "source" or (pull and pulls_translation)
    own = {name: loss.images for name, loss in losses_in_use(config).items()}
    translates |= "pseudo_target" in own.values()
    translation = config.translation
    distance = config.feature_distance
    optional = [name for name in translation.optional_engines if not lacking_files(name, translation)]
    can_drift = config.model.pretrained != "none" and not config.model.freeze_encoder
    return Terms(
        self_training=self_training,
        masking=self_training and config.masking.weight > 0,
        feature_distance=distance.weight > 0 and bool(distance.classes) and can_drift,
        pull=pull,
        engines=tuple(dict.fromkeys((*translation.engines, *optional))) if translates else (),
        labels_target=self_training
        or (pull and not config.generalisation)
        or not {"target", "both"}.isdisjoint(own.values()),
        own=tuple(own),
    )


def batch_contents(config: ConfigDict) -> Contents:
    terms = terms_of(config)
    engines = [ENGINES[name] for name in terms.engines]
    has_styles = bool(config.translation.styles) or not config.generalisation
    height, width = (max(side, config.crop_size) for side in config.target.size)
    return Contents(
        config.crop_size,
        (height, width),
        target=terms.labels_target,
        canvas=any(engine.on_canvas for engine in engines),
        style=has_styles and any(engine.reads_style for engine in engines),
        translated=any("folder" in engine.needs for engine in engines),
        of_target_kind=bool(engines) and config.labelled.name != "none",
    )


def uses_tf_data(config: ConfigDict) -> bool:
    """It reads the published data sets. Own folders are spared TensorFlow's start and its memory."""
    return any(config[role].name not in ("folder", "demo", "none") for role in roles_of(config))


def roles_of(config: ConfigDict) -> list[str]:
    """The data sets that training reads."""
    contents = batch_contents(config)
    reads_target = contents.target or (contents.style and not config.translation.styles)
    reads_target |= config.head_start.steps > 0 and config.target.name != "none"
    wanted = {"source": True, "target": reads_target}
    wanted |= {role: config[role].name != "none" for role in ("val", "labelled")}
    return [role for role, used in wanted.items() if used]
