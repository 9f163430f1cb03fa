"""Encoders with Hugging Face's weights against the same networks in PyTorch."""

import jax
import numpy as np
import pytest
import safetensors.numpy

from t2s_jax.config import load_config
from t2s_jax.constants import MEAN, STD
from t2s_jax.models.encoders import ENCODERS
from t2s_jax.models.layers import INFER
from t2s_jax.models.network import Network, build_model, variable_shapes
from t2s_jax.weights.convert import load_encoder
from t2s_jax.weights.files import locate
from tests.reference.formula import scene
from tests.support import error, pytorch

torch, transformers = pytorch(), pytest.importorskip("transformers")
functional = torch.nn.functional
TOLERANCE = 1e-4

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("true_float32")]


def our_stages(encoder, pretrained, image):
    changes = {"model.encoder": encoder, "model.output_stride": 32, "precision": "float32"}
    model = build_model(load_config("gta2cs_mitb5", changes))
    variables = load_encoder(str(pretrained), variable_shapes(model), ENCODERS[encoder].family)
    return jax.jit(lambda v, x: model.apply(v, x, INFER, method=Network.encode))(variables, image[None] * 1.0)


def normalised(image):
    return torch.tensor((image - MEAN) / STD, dtype=torch.float32).permute(2, 0, 1)[None]


def assert_close(ours, theirs):
    for stage, expected in zip(ours, theirs, strict=True):
        assert error(stage, expected.detach().permute(0, 2, 3, 1)) <= TOLERANCE


def test_a_mit_that_transformers_saved(tmp_path):
    torch.manual_seed(0)
    model = transformers.SegformerForImageClassification(transformers.SegformerConfig()).eval()
    with torch.no_grad():
        for tensor in model.parameters():
            tensor += 0.1 * torch.randn_like(tensor)
    model.save_pretrained(tmp_path)
    image = scene("a", 64, 96)[0]
    theirs = model.segformer(normalised(image), output_hidden_states=True).hidden_states
    assert_close(our_stages("mit_b0", tmp_path, image), theirs)


def resnet_stages(weights, x):
    """A ResNet as torchvision and timm define it, read off its state dict."""

    def layer(x, conv, norm, stride=1):
        kernel = weights[f"{conv}.weight"]
        x = functional.conv2d(x, kernel, None, stride, kernel.shape[-1] // 2)
        return functional.batch_norm(
            x, *(weights[f"{norm}.{n}"] for n in ("running_mean", "running_var", "weight", "bias"))
        )

    x, stages = functional.max_pool2d(layer(x, "conv1", "bn1", 2).relu(), 3, 2, 1), {}
    convs = 3 if "layer1.0.conv3.weight" in weights else 2
    for block in sorted({name[:8] for name in weights if name.startswith("layer")}):
        y, stride = x, 2 if block.endswith(".0") and block != "layer1.0" else 1
        for i in range(1, convs + 1):
            y = layer(
                y.relu() if i > 1 else y,
                f"{block}.conv{i}",
                f"{block}.bn{i}",
                stride if i == convs - 1 else 1,
            )
        if f"{block}.downsample.0.weight" in weights:
            x = layer(x, f"{block}.downsample.0", f"{block}.downsample.1", stride)
        x = stages[block[:6]] = (x + y).relu()
    return stages.values()


@pytest.mark.parametrize("encoder", ["resnet18", "resnet50"])
def test_timms_resnets(encoder):
    name, image = ENCODERS[encoder].pretrained, scene("a", 97, 130)[0]
    weights = {key: torch.tensor(x) for key, x in safetensors.numpy.load_file(locate(name)).items()}
    assert_close(our_stages(encoder, name, image), resnet_stages(weights, normalised(image)))


@pytest.mark.parametrize("size", [(518, 518), (126, 224)])
def test_dinov2(size):
    name, image = ENCODERS["dinov2_small"].pretrained, scene("a", *size)[0]
    model = transformers.Dinov2Model.from_pretrained(name).eval()
    with torch.no_grad():
        hidden = model(normalised(image), output_hidden_states=True).hidden_states
        theirs = [
            model.layernorm(x)[:, 1:].mT.unflatten(2, tuple(np.array(size) // 14)) for x in hidden[3::3]
        ]
    assert_close(our_stages("dinov2_small", name, image), theirs)
