import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cqtdiff_jax import InputError
from cqtdiff_jax.diffusion import (
    clipping,
    consistency,
    dps,
    guidance,
    low_pass,
    pigdm,
    stft_grid,
    time_frequency_mask,
    time_mask,
)

RATE, LENGTH = 8000, 4000
X, CLEAN = np.random.RandomState(0).standard_normal((2, 2, LENGTH)).astype(np.float32)
SIGMA = np.array([0.5, 2.0], np.float32)
KNOWN = np.arange(LENGTH) % np.array([[1000], [700]]) < 600


@pytest.fixture(scope="module")
def posterior_errors():
    return runpy.run_path(str(Path(__file__).parents[2] / "scripts/quality/posterior_errors.py"))["errors"]


def test_the_exact_denoiser_gives_the_closed_form_posterior(posterior_errors):
    mean, variance = posterior_errors("the exact denoiser", "one gap of 8", 500, 2)
    assert mean < 0.1
    assert variance == pytest.approx(1, abs=0.12)


def test_guidance_comes_nearer_to_the_posterior_than_consistency(posterior_errors):
    guided, projected = (posterior_errors(m, "one gap of 8", 500, 2) for m in ("`guidance`", "`consistency`"))
    assert guided[0] < projected[0] < 2


def test_pigdm_is_exact_for_a_white_prior(white):
    result = pigdm(white(1.0), time_mask(KNOWN, fade=0), KNOWN * CLEAN, sigma_data=1.0)(X, SIGMA)
    np.testing.assert_allclose(result, np.where(KNOWN, CLEAN, white(1.0)(X, SIGMA)), atol=1e-5)


def test_pigdm_does_not_overshoot_where_the_prior_is_stronger_than_it_assumes(white):
    result = pigdm(white(1.0), time_mask(KNOWN, fade=0), KNOWN * CLEAN, sigma_data=0.063)(X, SIGMA)
    np.testing.assert_allclose(result, np.where(KNOWN, CLEAN, white(1.0)(X, SIGMA)), atol=1e-4)


def test_dps_steps_along_the_gradient_of_each_examples_norm(white):
    gain = 1 / (1 + SIGMA[:, None] ** 2)
    residual = KNOWN * (CLEAN - gain * X)
    step = SIGMA[:, None] * 0.1 * LENGTH**0.5 * gain * residual / np.linalg.norm(residual, axis=1)[:, None]
    result = dps(white(1.0), lambda x: KNOWN * x, KNOWN * CLEAN, 0.1)(X, SIGMA)
    np.testing.assert_allclose(result, gain * X + step, atol=1e-5)


def test_consistency_is_guidance_without_its_step(white):
    arguments = white(1.0), time_mask(KNOWN), KNOWN * CLEAN
    projected, guided = (jax.jit(method(*arguments, 0.0))(X, SIGMA) for method in (consistency, guidance))
    np.testing.assert_allclose(projected, guided, atol=1e-6)


def test_guidance_takes_any_differentiable_function(white):
    def spectrum(x):
        return jnp.fft.rfft(jnp.tanh(x))[:, :100]

    y = spectrum(CLEAN)
    guided = jax.jit(guidance(white(1.0), spectrum, y, 0.02))(X, SIGMA)
    before, after = (np.linalg.norm(spectrum(x) - y, axis=1) for x in (white(1.0)(X, SIGMA), guided))
    assert (after < 0.99 * before).all()


@pytest.mark.parametrize(
    "degradation",
    [time_mask(KNOWN, fade=0), low_pass(np.array([500, 2000]), RATE), clipping(np.array([0.5, 1.0]), -0.2)],
)
def test_a_projection_agrees_with_the_observation_and_keeps_what_does(degradation):
    y = degradation(CLEAN)
    assert np.abs(y - CLEAN).max() > 1
    np.testing.assert_allclose(degradation(degradation.project(X, y)), y, atol=1e-5)
    np.testing.assert_allclose(degradation.project(CLEAN, y), CLEAN, atol=1e-5)


def test_a_time_frequency_mask_removes_its_box_and_nothing_else():
    seconds, hertz = stft_grid(LENGTH, RATE)
    box = (seconds > 0.1) & (seconds < 0.4) & (hertz > 900) & (hertz < 1100)
    time = np.arange(LENGTH) / RATE
    tones = np.sin(2 * np.pi * np.array([[1000], [2000]]) * time) * np.hanning(LENGTH)
    inside, outside = jax.jit(time_frequency_mask(~box).apply)(tones)
    assert np.abs(inside[(time > 0.17) & (time < 0.33)]).max() < 1e-3
    np.testing.assert_allclose(inside[time < 0.03], tones[0, time < 0.03], atol=1e-5)
    np.testing.assert_allclose(outside, tones[1], atol=1e-4)


@pytest.mark.parametrize(
    ("method", "degradation", "y", "message"),
    [
        (consistency, jnp.tanh, CLEAN, "consistency needs a Degradation with `project`"),
        (pigdm, jnp.tanh, CLEAN, "pigdm needs a Degradation with `project`"),
        (guidance, jnp.tanh, CLEAN[0], r"shape \[4000\]; got \[2, 4000\]"),
        (guidance, KNOWN, CLEAN, r"a degradation must be a function of \(x\)"),
        (consistency, time_mask(KNOWN[:, 1:]), CLEAN, r"shape \[2, 4000\] or \[4000\]; got \[2, 3999\]"),
        (consistency, time_frequency_mask(np.ones((3, 513))), CLEAN, r"\[19, 513\]; got \[3, 513\]"),
    ],
)
def test_misuse_says_what_was_expected(white, method, degradation, y, message):
    with pytest.raises(InputError, match=message):
        method(white(1.0), degradation, y)(X, SIGMA)
