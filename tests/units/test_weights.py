"""Weight files: their formats, other projects' names, and strictness."""

import os
import subprocess
import sys

import huggingface_hub
import jax
import numpy as np
import pytest

from t2s_jax.config import load_config
from t2s_jax.errors import UserError
from t2s_jax.models.network import build_model, initial_variables, variable_shapes
from t2s_jax.weights.convert import from_tensors, load_encoder, select, to_tensors
from t2s_jax.weights.files import read_tensors
from tests.support import pytorch, save_with_pytorch, state_dict


def save_as(form, content, path):
    if form == "safetensors":
        from safetensors.torch import save_file

        save_file({name: tensor.contiguous().clone() for name, tensor in content.items()}, path)
    else:
        pytorch().save(content, path, _use_new_zipfile_serialization=form == "zip")


def shapes_of(config, **changes):
    return variable_shapes(build_model(load_config(config, {f"model.{k}": v for k, v in changes.items()})))


@pytest.fixture(scope="module")
def mit_b0():
    return shapes_of("gta2cs_mitb5", encoder="mit_b0")


@pytest.mark.parametrize("saver", ["zip", "legacy", "safetensors"])
def test_formats(saver, tmp_path):
    torch = pytorch()
    whole = torch.arange(24.0).reshape(2, 3, 4)
    content = {"whole": whole, "view": whole[1].T, "half": whole.half(), "brain": whole.bfloat16()}
    content |= {"long": whole.long(), "scalar": torch.tensor(3.0), "parameter": torch.nn.Parameter(whole)}
    save_as(saver, content, path := tmp_path / "weights")
    found = read_tensors(path)
    assert found.keys() == content.keys()
    for name, tensor in content.items():
        np.testing.assert_array_equal(found[name].astype("f4"), tensor.detach().float())
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(UserError, match="fetch it again"):
        read_tensors(path)


@pytest.mark.parametrize("saver", ["zip", "legacy"])
@pytest.mark.slow
def test_no_code_runs_and_pytorch_is_not_needed(saver, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    save_as(saver, {"meta": Trap(), "state_dict": {"x": pytorch().ones(2)}}, tmp_path / "a.pth")
    program = (
        "import sys, pathlib; sys.modules['torch'] = None; from t2s_jax.weights.files import read_tensors;"
        "print(read_tensors(pathlib.Path(sys.argv[1]))['x'].sum())"
    )
    assert subprocess.check_output([sys.executable, "-c", program, tmp_path / "a.pth"], text=True) == "2.0\n"
    assert not (tmp_path / "ran").exists()


def test_faults_are_named(mit_b0):
    tensors = {k: v for k, v in state_dict("daformer_mit_b0").items() if "tracked" not in k}
    tensors["stray"] = tensors.pop("backbone.block2.1.attn.q.bias")
    tensors["backbone.norm1.weight"] = np.ones(3)
    faults = r"(?s)missing: backbone.block2.1.attn.q.bias.*unused: stray.*norm1.weight is \[3\], not \[32\]"
    with pytest.raises(UserError, match=faults):
        from_tensors(tensors, mit_b0, "mit", "a.pth")


def test_the_references_imagenet_file(mit_b0, tmp_path):
    encoder = {k: v for k, v in state_dict("daformer_mit_b0").items() if k.startswith("backbone.")}
    stored = {k.removeprefix("backbone."): v for k, v in encoder.items()} | {"head.weight": np.ones((9, 256))}
    loaded = load_encoder(str(save_with_pytorch(stored, tmp_path / "mit_b0.pth")), mit_b0, "mit")
    np.testing.assert_equal(to_tensors(loaded, "mit"), encoder)


@pytest.mark.slow
def test_v1c_files_of_mmseg_and_of_timm(tmp_path):
    mmseg = {
        k.removeprefix("backbone."): v
        for k, v in state_dict("deeplabv2_resnet101").items()
        if "backbone" in k
    }
    timm = {k.replace("stem.7.", "bn1.").replace("stem.", "conv1."): v for k, v in mmseg.items()}
    shapes, classifier = shapes_of("gta2cs_r101"), {"fc.bias": np.ones(1000)}
    for tensors in (mmseg, timm):
        loaded = load_encoder(
            str(save_with_pytorch(tensors | classifier, tmp_path / "a.pth")), shapes, "resnet"
        )
        expected = {f"backbone.{k}": v for k, v in mmseg.items() if "tracked" not in k}
        np.testing.assert_equal(to_tensors(loaded, "resnet"), expected)


@pytest.mark.parametrize(("config", "count"), [("gta2cs_mitb5", 85_155_283), ("gta2cs_r101", 43_920_300)])
def test_parameter_counts(config, count):
    network = select(shapes_of(config), "encoder", "decoder")
    assert sum(leaf.size for leaf in jax.tree.leaves(network["params"])) == count


def test_weights_that_cannot_be_had_stop_the_run(mit_b0, monkeypatch):
    def offline(url, **options):
        raise ConnectionError("no route" if url.endswith("safetensors") else "another file's error")

    monkeypatch.setattr(huggingface_hub, "get_hf_file_metadata", offline)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda *_, **__: pytest.fail("it would retry"))
    with pytest.raises(UserError, match=r"(?s)no route.*huggingface.co/nvidia/mit-b0.*pretrained=none"):
        load_encoder("nvidia/mit-b0", mit_b0, "mit")
    with pytest.raises(UserError, match="no weight file"):
        load_encoder("pretrained/mit_b0.pth", mit_b0, "mit")


def test_a_seed_draws_the_same_weights_in_every_release():
    model = build_model(load_config("demo", {}))

    def first_values(key):
        blocks = initial_variables(model, key)["params"]["encoder"]["stage1"]["blocks"]
        return blocks["attn"]["kv"]["kernel"][0, 0, :3]

    drawn = jax.jit(first_values)(jax.random.key(0)).tolist()
    assert drawn == pytest.approx([-0.02306779, 0.00409302, 0.00056343], abs=1e-7)
