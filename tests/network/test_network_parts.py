"""Each tuned part of the network, and its hand-written gradient, against the plain formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from cqtdiff_jax.network import convolution, resampling
from cqtdiff_jax.network.convolution import convolve
from cqtdiff_jax.network.norm import normalise


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


@pytest.fixture(params=["cpu", "default"])
def back_end(request, monkeypatch):
    """Also runs, on the CPU, the branches that accelerators take."""
    if request.param == "default":
        monkeypatch.setattr(lax, "platform_dependent", lambda *args, default, **_: default(*args))
        jax.clear_caches()
    yield
    if request.param == "default":
        jax.clear_caches()


def assert_same_with_gradients(tuned, plain, arguments, error):
    def value_and_gradients(function, arguments, dy):
        y, pull_back = jax.vjp(function, *arguments)
        return y, *pull_back(dy)

    dy = normal(9, *jax.eval_shape(plain, *arguments).shape)
    both = jax.jit(lambda *given: [value_and_gradients(f, *given) for f in (tuned, plain)])(arguments, dy)
    for got, wanted in zip(*both, strict=True):
        assert error(got, wanted) < 1e-5


@pytest.mark.parametrize(
    ("shape", "outputs", "dilation"),
    [
        ((2, 12, 8, 6), 16, 2),  # two frames at once
        ((1, 10, 7, 24), 8, 4),  # direct, and an odd number of frames
        ((2, 22, 95, 32), 32, 2),  # Winograd, with ragged strips
        ((1, 12, 90, 64), 64, 16),  # Winograd, dilated beyond the rows
    ],
)
def test_convolution(shape, outputs, dilation, back_end, error):
    def plain(x, kernel):
        return lax.conv_general_dilated(
            x, kernel, (1, 1), "SAME", None, (dilation, 1), ("NHWC", "HWIO", "NHWC")
        )

    arguments = normal(0, *shape), normal(1, 5, 3, shape[3], outputs)
    assert convolution._suits_winograd(arguments[0], outputs) == (outputs >= 32)
    assert_same_with_gradients(lambda x, kernel: convolve(x, kernel, dilation), plain, arguments, error)


def test_one_examples_nan_stays_out_of_the_others():
    x, kernel = normal(0, 2, 22, 95, 32), normal(1, 5, 3, 32, 32)
    clean = np.array(convolve(x, kernel, 1))
    assert np.isfinite(clean).all()
    x[0] = np.nan
    np.testing.assert_array_equal(convolve(x, kernel, 1)[1], clean[1])


@pytest.mark.parametrize("gelu", [False, True])
def test_norm(gelu, error):
    def plain(x, scale):
        groups = x.reshape(2, -1, 8, 3)
        u = (groups / (groups.std((1, 3), ddof=1, keepdims=True) + 1e-7)).reshape(x.shape) * scale[
            :, None, None
        ]
        return jax.nn.gelu(u, approximate=False) if gelu else u

    arguments = normal(0, 2, 5, 6, 24) + 0.7, normal(1, 2, 24)
    assert_same_with_gradients(lambda x, scale: normalise(x, scale, gelu), plain, arguments, error)


def test_the_norms_gradient_is_finite_on_silence():
    gradient = jax.grad(lambda x: normalise(x, jnp.ones((1, 8)), True).sum())(jnp.zeros((1, 4, 4, 8)))
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize(("name", "frames"), [("down", 4), ("down", 32), ("up", 2), ("up", 16)])
def test_resampling(name, frames, back_end, error):
    tuned, plain = getattr(resampling, f"{name}sample"), getattr(resampling, f"_{name}")
    assert_same_with_gradients(tuned, lambda x: plain(jnp, x), (normal(0, 2, 3, frames, 5),), error)
