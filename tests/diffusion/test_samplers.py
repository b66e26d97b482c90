"""The samplers on Gaussian data, where the answer is known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cqtdiff_jax import InputError
from cqtdiff_jax.diffusion import ancestral, dpmpp_2m, euler, gaussian_noise, heun, repaint, sample, schedule

S = 0.1


@pytest.mark.parametrize(
    ("sampler", "order"), [(euler, 1), (heun, 2), (dpmpp_2m, 2), (functools.partial(repaint, repeats=1), 1)]
)
def test_order_of_convergence(white, sampler, order):
    """The flow is x ∝ √(S² + σ²). The last step, to σ = 0, is of first order in all, so it is left out."""

    def error(steps):
        sigmas = schedule(steps + 1, 1.0, 0.01, np.inf)[:-1]
        x = sample(sampler, white(S), sigmas, lambda *_: jnp.ones((1, 1)))
        return abs(float(x[0, 0]) / np.sqrt((S**2 + 0.01**2) / (S**2 + 1)) - 1)

    assert np.log2(error(40) / error(80)) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("sampler", [repaint, ancestral])
def test_fresh_noise_is_of_first_order_in_the_variance(white, sampler):
    noise = gaussian_noise(np.arange(2), 100_000)
    errors = [
        abs(sample(sampler, white(S), schedule(n, 2.0, 1e-3), noise).var() / S**2 - 1) for n in (100, 200)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("sampler", [heun, euler, dpmpp_2m])
def test_samples_have_the_datas_variance_with_and_without_churn(white, sampler):
    noise = gaussian_noise(np.arange(2), 10_000)
    sweep = jax.vmap(lambda churn: sample(sampler, white(S), schedule(300, 3.0, 1e-3), noise, churn=churn))
    x = np.asarray(sweep(jnp.array([0.0, 10.0])))
    np.testing.assert_allclose(x.std((1, 2)), S, rtol=0.04)
    assert abs(x.mean()) < 0.003
    assert np.corrcoef(x[0, 0], x[1, 0])[0, 1] < 0.5


def test_the_trajectory_holds_every_step(white):
    sigmas = schedule(5)
    x, states = sample(euler, white(S), sigmas, gaussian_noise([0, 1], 8), start=1.0, trajectory=True)
    assert states.x.shape == states.denoised.shape == (5, 2, 8)
    np.testing.assert_array_equal(states.x[-1], x)
    np.testing.assert_allclose(states.sigma, sigmas[:-1])
    np.testing.assert_allclose(states.denoised[1], white(S)(states.x[0], np.full(2, sigmas[1])), rtol=1e-5)


def test_noise_depends_on_the_examples_own_seed_or_key():
    pair, alone = gaussian_noise([3, 7], 64), gaussian_noise(jax.random.key(7)[None], 64)
    np.testing.assert_array_equal(pair(2, 1)[1], alone(2, 1)[0])
    draws = np.concatenate([pair(step, draw) for step in (-1, 0, 1) for draw in (0, 1)])
    assert len(np.unique(draws[:, 0])) == 12


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sampler": lambda denoiser, x, step: x}, r"the pair \(next x, denoised\)"),
        ({"sampler": lambda denoiser, x, step: (x[0], x)}, r"a sampler must return .* \[2, 8\]; got \[8\]"),
        ({"sampler": "heun"}, r"a sampler must be a function of \(denoiser, x, step\)"),
        ({"denoiser": lambda x, sigma: None}, r"a denoiser must return .* \[2, 8\]; got NoneType"),
        ({"sigmas": 35}, r"a schedule is a falling array"),
        ({"sigmas": [0.0, 0.5, 1.0]}, r"a schedule is a falling array"),
        ({"noise": np.zeros((2, 8))}, r"gaussian_noise"),
        ({"start": np.zeros(7)}, r"start must be .*\[2, 8\]"),
    ],
)
@pytest.mark.usefixtures("unchecked")
def test_misuse_says_what_was_expected(white, changes, message):
    arguments = {"sampler": euler, "denoiser": white(S), "sigmas": schedule(3)}
    with pytest.raises(InputError, match=message):
        sample(**{**arguments, "noise": gaussian_noise([0, 1], 8), **changes})


def test_one_seed_is_not_a_batch():
    with pytest.raises(InputError, match="one seed or key for each example"):
        gaussian_noise(0, 8)
