"""Each special form of an operation against its plain form, or against PyTorch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from t2s_jax.diagnostics.flops import product_flops
from t2s_jax.formats.images.windows import Window, reader_of
from t2s_jax.inference.tiles import Tiled, classes_and_confidence, joined, resized_strips
from t2s_jax.ops import hardware, order
from t2s_jax.ops.conv import conv, plain_conv
from t2s_jax.ops.cpu import winograd
from t2s_jax.ops.depthwise import depthwise_conv
from t2s_jax.ops.norm import batch_norm
from t2s_jax.ops.resize import resize_bilinear, resize_forward_only, resize_nearest
from tests.support import error, pytorch

pytestmark = pytest.mark.usefixtures("true_float32")
SIDES = st.tuples(st.integers(1, 20), st.integers(1, 20))


def noise(*shape):
    return np.random.RandomState(sum(shape)).randn(*shape).astype("f4")


def assert_same_with_gradients(special, plain, *inputs, platform="cpu"):
    def with_gradients(function, *inputs):  # as constants, XLA would work it all out, slowly, while compiling
        value, pull_back = jax.vjp(function, *inputs)
        return value, *pull_back(jnp.asarray(noise(1, *value.shape)[0]))

    with hardware.assuming(hardware.Hardware(platform)):
        results = [jax.jit(with_gradients, static_argnums=0)(f, *inputs) for f in (special, plain)]
    for ours, expected in zip(*results, strict=True):
        assert error(ours, expected) < 1e-5


@pytest.mark.parametrize(
    ("size", "stride", "padding", "dilation"),
    [
        (1, 1, 0, 1),
        (1, 2, 0, 1),
        (4, 4, 0, 1),
        (3, 1, 1, 1),
        (3, 2, 1, 1),
        (7, 4, 3, 1),
        (3, 1, 6, 6),
        (3, 1, 0, 1),
    ],
)
@pytest.mark.parametrize(
    ("pixels", "inputs", "outputs"),
    [((13, 18), 5, 4), ((13, 18), 160, 128), ((13, 18), 128, 8), ((4, 5), 48, 6)],
)
def test_conv(size, stride, padding, dilation, pixels, inputs, outputs):
    geometry = (stride, padding, dilation)
    x, kernel = noise(2, *pixels, inputs), noise(size, size, inputs, outputs)
    assert_same_with_gradients(
        lambda *a: conv(*a, *geometry), lambda *a: plain_conv(*a, *geometry), x, kernel
    )


@pytest.mark.parametrize("stride", [1, 2])
def test_conv_of_an_image_smaller_than_its_window(stride):
    assert_same_with_gradients(
        lambda *a: conv(*a, stride, 1),
        lambda *a: plain_conv(*a, stride, 1, 1),
        noise(2, 2, 5, 8),
        noise(3, 3, 8, 6),
    )


@settings(max_examples=5)
@given(SIDES, st.integers(1, 12))
def test_winograd_at_any_size(pixels, tiles_a_strip):
    x, kernel = noise(2, *pixels, 5), noise(3, 3, 5, 4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(winograd, "TILES_A_STRIP", tiles_a_strip)
        assert_same_with_gradients(winograd.conv3x3, lambda *a: plain_conv(*a, 1, 1, 1), x, kernel)


def test_a_wide_conv_takes_fewer_products_on_a_cpu():
    inputs = noise(1, 32, 35, 288), noise(3, 3, 288, 256)
    special, plain = (lambda *a: conv(*a, 1, 1, 1)), (lambda *a: plain_conv(*a, 1, 1, 1))
    assert_same_with_gradients(special, plain, *inputs)
    with hardware.assuming(hardware.Hardware("cpu")):
        ours, theirs = (product_flops(jax.make_jaxpr(f)(*inputs)) for f in (special, plain))
    assert ours < 0.4 * theirs


@pytest.mark.parametrize("dilation", [1, 6, 18])
@pytest.mark.parametrize("platform", ["cpu", "gpu", "tpu"])
def test_depthwise(dilation, platform):
    assert_same_with_gradients(
        lambda *a: depthwise_conv(*a, dilation),
        lambda *a: plain_conv(*a, 1, dilation, dilation),
        noise(2, 9, 14, 5),
        noise(3, 3, 1, 5),
        platform=platform,
    )


@pytest.mark.parametrize(("size", "stride", "padding", "inputs"), [(1, 1, 0, 5), (7, 4, 3, 5), (3, 1, 1, 1)])
def test_a_gpus_conv_gives_each_view_its_own_gradient(size, stride, padding, inputs):
    def ours(x, kernel):
        return conv(x, kernel, stride, padding) if inputs > 1 else depthwise_conv(x, kernel)

    def gradients(convolve):
        of_a_view = jax.grad(lambda *a: jnp.square(convolve(*a)).sum(), (0, 1))
        return jax.jit(jax.vmap(of_a_view, (0, None)))(noise(3, 2, 13, 18, 5), noise(size, size, inputs, 5))

    expected = gradients(lambda *a: plain_conv(*a, stride, padding, 1))
    with hardware.assuming(hardware.Hardware("gpu", depthwise="conv")):
        assert max(map(error, gradients(ours), expected)) < 1e-5


@pytest.mark.parametrize("dilation", [1, 6])
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_one_reduction_gives_the_gradient_of_nine(dilation, dtype):
    def gradient(form):
        of_a_view = jax.grad(lambda *a: jnp.square(depthwise_conv(*a, dilation)).sum(), 1)
        x = jnp.asarray(noise(3, 2, 9, 14, 5), dtype)
        with hardware.assuming(hardware.Hardware("gpu", depthwise=form)):
            return jax.jit(jax.vmap(of_a_view, (0, None)))(x, noise(3, 3, 1, 5))

    assert error(gradient("reduction"), gradient("products")) < 1e-5


def test_batch_norm():
    def plain(x, scale, bias):
        return (x - x.mean((0, 1, 2))) / jnp.sqrt(x.var((0, 1, 2)) + 1e-5) * scale + bias

    assert_same_with_gradients(lambda *a: batch_norm(*a)[0], plain, 3 + noise(2, 5, 7, 4), noise(4), noise(4))


@settings(max_examples=10)
@given(SIDES, SIDES)
def test_resizing_follows_pytorch(old, new):
    torch, x = pytorch(), noise(1, *old, 3)

    def by_pytorch(mode):
        planes = torch.from_numpy(x).double().permute(0, 3, 1, 2)
        return torch.nn.functional.interpolate(planes, new, mode=mode).permute(0, 2, 3, 1).numpy()

    assert error(resize_bilinear(x, new), by_pytorch("bilinear")) < 1e-5
    assert error(resize_forward_only(x, new), by_pytorch("bilinear")) < 1e-5
    assert error(joined(resized_strips(x[0], new)), by_pytorch("bilinear")[0]) < 1e-5
    np.testing.assert_array_equal(resize_nearest(x, new), by_pytorch("nearest"))


@given(SIDES, st.integers(2, 12), st.data())
def test_sliding_a_pointwise_function_changes_nothing(size, tile, data):
    x, stride = noise(*size, 2), data.draw(st.integers(1, tile))
    tiled = Tiled(size, reader_of(x), (tile, tile), (stride, stride), np.square)
    assert error(joined(tiled.strips(Window(0, 0, *size))), np.square(x)) < 1e-5


@given(SIDES, st.integers(4, 12), st.integers(3, 20), st.sampled_from([1, 2]))
def test_blocks_give_the_whole_and_run_no_tile_twice(size, tile, block, reduction):
    x, calls = noise(*size, 2), []

    def tiled():
        def scores(pixels):
            calls.append(pixels)
            return (pixels - pixels.mean())[::reduction, ::reduction]

        return Tiled(size, reader_of(x), (tile, tile), (tile - 2, tile - 2), scores)

    whole, tiles, by_blocks = joined(tiled().strips(Window(0, 0, *size))), len(calls), tiled()
    for top, left in np.ndindex(*(-(-side // block) for side in size)):
        window = Window(top * block, left * block, block, block).grown(0, size)
        np.testing.assert_allclose(joined(by_blocks.strips(window)), whole[window.slices], atol=1e-5)
    assert len(calls) == 2 * tiles


@given(st.integers(1, 9), st.integers(0, 99))
def test_classes_are_the_first_of_the_largest_logits(count, seed):
    logits = np.random.RandomState(seed).randint(3, size=(5, 6, count)).astype("f4")
    classes, confidence = classes_and_confidence(logits)
    np.testing.assert_array_equal(classes, logits.argmax(-1))
    np.testing.assert_allclose(confidence, jax.nn.softmax(logits).max(-1), rtol=1e-5)


def test_auto_precision():
    zen4, zen5 = {"avx512_bf16"}, {"avx512_bf16", "avx512_vp2intersect"}
    kinds = [
        hardware.cpu(set()),
        hardware.cpu(zen4),
        hardware.cuda(7.5),
        hardware.cpu(zen5),
        hardware.cuda(8.0),
    ]
    assert [str(each.compute_dtype("auto")) for each in kinds] == ["float32"] * 3 + ["bfloat16"] * 2


@pytest.mark.parametrize("earlier", [-1.0, 0.0, 1.0, np.inf, np.nan])
def test_work_that_waits_is_always_done_and_traced_once(earlier):
    traces = []

    def work(x):
        traces.append(x)
        return {"doubled": 2 * x}

    program = jax.jit(lambda number, x: order.after(number, lambda: work(x))).lower(earlier, 3.0).compile()
    assert program(earlier, 3.0) == {"doubled": 6}
    assert len(traces) == 1
    assert "conditional(" in program.as_text()  # XLA has not seen through it
