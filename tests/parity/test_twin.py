"""The benchmarks' PyTorch twin is the reference's network."""

import pytest

from t2s_jax.constants import MEAN, STD
from tests.reference.formula import scene
from tests.support import error, pytorch, reference, state_dict

torch, twin = pytorch(), pytest.importorskip("benchmarks.twin")


def normalised(image):
    return torch.tensor((image - MEAN) / STD, dtype=torch.float32).permute(2, 0, 1)[None]


def test_its_logits():
    network = twin.Network.of(state_dict("daformer_mit_b0"))
    logits = network.decode(network.encode(normalised(scene("forward", 75, 123)[0])))
    assert error(logits.permute(0, 2, 3, 1), reference("forward_daformer_mit_b0")["logits"]) <= 1e-4


@pytest.mark.slow
def test_its_step_reaches_every_parameter():
    torch.manual_seed(0)  # drop-path can cut a branch from both passes, and so from the gradient
    trainer, (image, label) = twin.Trainer(state_dict("daformer_mit_b0")), scene("a", 128, 128)
    trainer.step(normalised(image), torch.tensor(label[None]).long(), normalised(scene("b", 128, 128)[0]))
    assert all(each.grad.isfinite().all() and each.grad.any() for each in trainer.student.parameters())
