import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from cqtdiff_jax import InputError, cqt
from cqtdiff_jax.cqt import fft
from cqtdiff_jax.cqt.transform import h_post_on_host


def noise(seed, shape):
    return np.random.RandomState(seed).standard_normal(shape).astype(np.float32)


@pytest.mark.parametrize(
    "name", ["44100_4096_4_8", "16000_6000_3_12", "44100_184184_8_64", "22050_184184_7_64"]
)
def test_matches_the_release(name, reference, error):
    stored = np.load(reference / "cqt.npz")
    rate, length, octaves, bins = map(int, name.split("_"))
    frame = cqt.design_frame(rate, length, octaves, bins)
    step = 101 if length == 184184 else 1
    assert list(frame.frames) == list(stored[f"{name}_frames"])
    coefficients = jax.jit(cqt.forward, static_argnums=0)(frame, noise(0, length))
    assert (
        error(np.concatenate([np.ravel(c) for c in coefficients])[::step], stored[f"{name}_forward"]) < 1e-5
    )
    drawn = [noise(10 + o, (bins, m)) + 1j * noise(20 + o, (bins, m)) for o, m in enumerate(frame.frames)]
    assert (
        error(jax.jit(cqt.inverse, static_argnums=0)(frame, drawn)[::step], stored[f"{name}_inverse"]) < 1e-5
    )


@settings(max_examples=10)
@given(st.integers(256, 9000), st.integers(1, 5), st.integers(2, 24), st.floats(0, 6))
@example(309_507, 8, 64, 1.0)
@example(257, 5, 24, 1.0)
def test_round_trip_returns_all_that_lies_between_the_outer_bands(length, octaves, bins, beta):
    frame = cqt.design_frame(16000, length, octaves, bins, beta)
    round_trip = jax.jit(lambda x: cqt.inverse(frame, cqt.forward(frame, x)))
    x = noise(length, (2, length))
    response = np.fft.rfft(np.asarray(round_trip(x), float)) / np.fft.rfft(x.astype(float))
    np.testing.assert_allclose(response, np.broadcast_to(frame.response, response.shape), atol=2e-3)
    lowest = length / 2 ** (octaves + 1)
    highest = length / 2 * 2 ** (-octaves / (octaves * bins - 1))
    np.testing.assert_allclose(frame.response[int(lowest) + 4 : int(highest) - 4], 1, atol=1e-6)


def test_gradient_is_the_adjoint(error):
    frame = cqt.design_frame(8000, 4099, 3, 8)
    x, y = noise(0, 4099), noise(1, 4099)
    gradient = jax.jit(jax.grad(lambda x: jnp.vdot(cqt.inverse(frame, cqt.forward(frame, x)), y)))(x)
    assert error(gradient, cqt.h_post(frame, y)) < 1e-5
    assert error(gradient, h_post_on_host(frame, y)) < 1e-5


@pytest.mark.parametrize("length", [184184, 4099, 2 * 4099, 9001 * 3, 10000])
@pytest.mark.parametrize("platform", ["cpu", "tpu", "default"])
def test_each_platforms_ffts_and_their_gradients_equal_numpys(length, platform, error, monkeypatch):
    monkeypatch.setattr(fft.lax, "platform_dependent", lambda x, **branches: branches[platform](x))
    x, dx = noise(0, (2, 2, length))
    spectrum = np.fft.rfft(x.astype(float))

    @jax.jit
    def both_ways(x, spectrum, dx):
        forward, forward_back = jax.vjp(fft.rfft, x)
        inverse, inverse_back = jax.vjp(functools.partial(fft.irfft, length=length), spectrum)
        return forward, inverse, *forward_back(spectrum.conj()), *inverse_back(dx)

    # A bin stands for two, but at DC and Nyquist.
    bins = np.where(2 * np.arange(length // 2 + 1) % length == 0, 1, 2)
    adjoints = np.fft.irfft(spectrum / bins, length) * length, np.fft.rfft(dx).conj() * bins / length
    for got, wanted in zip(
        both_ways(x, spectrum.astype(np.complex64), dx), (spectrum, x, *adjoints), strict=True
    ):
        assert error(got, wanted) < 2e-6


@pytest.mark.parametrize("length", [184184, 4099, 309_507])
def test_lowered_for_a_tpu_every_long_fft_is_a_power_of_two(length):
    frame = cqt.design_frame(44100, length, 4, 8)
    gradient = jax.jit(jax.grad(lambda x: cqt.inverse(frame, cqt.forward(frame, cqt.h_post(frame, x))).var()))
    text = jax.export.export(gradient, platforms=["tpu"])(
        jax.ShapeDtypeStruct((length,), "float32")
    ).mlir_module()
    lengths = [int(n) for n in re.findall(r"stablehlo\.fft.*length = \[(\d+)\]", text)]
    assert lengths
    assert all(n <= 4096 or n.bit_count() == 1 for n in lengths)


@pytest.mark.usefixtures("unchecked")
def test_misuse_says_what_was_expected():
    frame = cqt.design_frame(8000, 1024, 3, 8)
    with pytest.raises(InputError, match="1024"):
        cqt.forward(frame, np.zeros(1000))
    with pytest.raises(InputError, match="shapes"):
        cqt.inverse(frame, [np.zeros((8, 4))])
    with pytest.raises(InputError, match="length of 1024"):
        cqt.design_frame(8000, 100, 8, 8)
