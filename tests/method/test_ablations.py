"""Each of the paper's variations: the step's losses against the equations, written again in NumPy."""

import numpy as np
import pytest

from t2s_jax import fda
from t2s_jax.constants import MEAN
from t2s_jax.method.draws import draw_step
from tests.method.equations import Equations
from tests.method.micro import watch_step
from tests.method.numpy_engines import translated
from tests.support import error

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("true_float32")]

# Several values change at once, since each step must be compiled. The checks read every one.
VARIATIONS = {
    "the full method": {},
    "source, source, source; neither sampler; jitter": {
        "pull.queries_from": "source",
        "pull.balance_queries": False,
        "pull.equalise_negatives": False,
        "pull.negatives": 64,
        "pull.reduction": "class_mean",
    },
    "source, source, target; DRW on L_target; class weights; Dice": {
        "source_loss.dice_weight": 0.6,
        "source_loss.class_weights": (0.5, 1, 2, 3, 0.2, 4, 1.5),
        "pull.queries_from": "source",
        "pull.positives_from": "target",
        "pull.reweight": False,
        "self_training.reweight": True,
        "self_training.weight": 0.7,
    },
    "source, source, pseudo; MSE; a GAN's images": {
        "pull.queries_from": "source",
        "pull.positives_from": "pseudo_target",
        "pull.objective": "mse",
        "translation.engines": "folder",
        "translation.folder": "demo",
    },
    "pseudo, pseudo, source; other numbers; blur": {
        "source_loss.images": "pseudo_target",
        "translation.engines": "blur",
        "pull.weight": 0.5,
        "pull.temperature": 0.02,
        "pull.reweight_power": 2,
        "pull.percentile": 10,
        "pull.queries": 7,
        "pull.negatives": 20,
    },
    "source, target, source; the printed sum; a ramp; no ClassMix": {
        "self_training.mix": False,
        "pull.queries_from": "target",
        "pull.reduction": "auto",
        "pull.start_step": 4,
        "pull.ramp_steps": 8,
    },
    "pseudo, no pull; MIC": {
        "source_loss.images": "pseudo_target",
        "pull.weight": 0,
        "translation.engines": "jitter",
        "masking.weight": 0.3,
        "masking.images": "both",
    },
    "generalisation": {"generalisation": True, "self_training.weight": 0, "translation.engines": "cartoon"},
}


@pytest.mark.parametrize("name", VARIATIONS)
def test_the_step_computes_the_equations(name):
    seen = watch_step(VARIATIONS[name] | {"augment.jitter_probability": 0, "augment.blur_probability": 0})
    config, batch, equations = seen.config, seen.batch, Equations(seen)
    by_class = np.array(config.source_loss.class_weights or [1] * equations.count)[batch.source_label]
    terms = {
        "source": (
            1,
            equations.cross_entropy(seen.images[config.source_loss.images], batch.source_label, by_class),
        )
    }

    if config.self_training.weight:
        pseudo_label, weight = equations.labels["target"], equations.target_weight()
        if config.self_training.reweight:
            weight = weight * equations.count * equations.class_weights[pseudo_label]
        pasted = (seen.views["target"].image == batch.source).all(-1)
        assert 0 < pasted.mean() < 1 if config.self_training.mix else not pasted.any()
        image = np.where(pasted[..., None], batch.source, batch.target)
        mixed = image, np.where(pasted, batch.source_label, pseudo_label), np.where(pasted, by_class, weight)
        terms["target"] = config.self_training.weight, equations.cross_entropy(*mixed)
    if config.masking.weight:
        hidden = (seen.views["masked"].image == np.float32(MEAN)).all(-1, keepdims=True)
        assert 0.4 < hidden.mean() < 0.9
        image = np.where(hidden, MEAN, [batch.source[0], batch.target[1]])
        label, weight = (
            np.stack([batch.source_label[0], pseudo_label[1]]),
            [np.ones_like(weight[0]), weight[1]],
        )
        terms["masked"] = config.masking.weight, equations.cross_entropy(image, label, weight)
    if config.source_loss.dice_weight:
        terms["dice"] = config.source_loss.dice_weight, equations.dice(batch.source, batch.source_label)
    if config.pull.weight:
        terms["pull"] = config.pull.weight * (2 / 8 if config.pull.ramp_steps else 1), equations.pull()

    expected = {f"loss/{term}": value for term, (_, value) in terms.items()}
    expected["loss/total"] = sum(weight * value for weight, value in terms.values())
    assert {k: v for k, v in seen.metrics.items() if k.startswith("loss/")} == pytest.approx(
        expected, rel=1e-4
    )

    if seen.method.terms.engines == ("fda",):
        whole = np.clip(fda(batch.canvas, batch.style), 0, 255)
        crops = [x[y : y + 32, left : left + 32] for x, (y, left) in zip(whole, batch.corner, strict=True)]
        assert error(seen.images["pseudo_target"], crops) < 1e-4
    elif seen.method.terms.engines == ("folder",):
        np.testing.assert_array_equal(seen.images["pseudo_target"], batch.translated)
    elif seen.method.terms.engines:
        key = draw_step(seen.method, seen.before.seed, seen.before.step, batch).keys.translation
        expected_images = translated(*seen.method.terms.engines, key, batch.source)
        assert error(seen.images["pseudo_target"], expected_images) < 1e-4
