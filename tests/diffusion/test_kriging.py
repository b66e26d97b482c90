import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

from cqtdiff_jax import InputError
from cqtdiff_jax.diffusion import ancestral, clipping, gaussian_noise, kriging, sample, schedule, time_mask

LENGTH = 2048
N = np.arange(LENGTH)


def without(*spans):
    return ~np.any([(start <= N) & (stop > N) for start, stop in spans], 0)


@jax.jit
def mean_and_draw(y, known, noise):
    """With D = 0, the error that kriging predicts is the signal itself."""
    kriged = kriging(lambda x, sigma: 0 * x, time_mask(known), y, spread=1.0)
    return kriged(y, jnp.ones(len(y))), kriged(y, jnp.ones(len(y)), noise)


def fill(clean, known):
    """In batches of one size, which share a compile."""
    clean, known = (np.broadcast_to(a, (32, LENGTH)) for a in (clean.astype(np.float32), known))
    noise = np.random.default_rng(1).standard_normal(clean.shape, np.float32)
    return map(np.asarray, mean_and_draw(clean * known, known, noise))


def tones(*cycles):
    noise = 1e-3 * np.random.default_rng(0).standard_normal(LENGTH)
    return sum(np.sin(2 * np.pi * each * N + 1) for each in cycles) + noise


def test_it_gives_the_posterior_of_an_autoregressive_process():
    taps, known = [1, -1.6, 0.97], without((1000, 1030))
    clean = lfilter([1], taps, np.random.default_rng(0).standard_normal((32, 2 * LENGTH)))[:, LENGTH:]
    errors = sum(tap * np.eye(LENGTH, k=-lag) for lag, tap in enumerate(taps))
    covariance = np.linalg.inv(errors[:, ~known].T @ errors[:, ~known])
    exact = -(clean * known) @ errors.T @ errors[:, ~known] @ covariance

    mean, draw = fill(clean, known)
    variance = np.diag(covariance).mean()
    assert np.mean((mean[:, ~known] - exact) ** 2) < 0.4 * variance < 0.4 * np.mean(exact**2)
    assert np.mean((draw - mean)[:, ~known] ** 2) == pytest.approx(variance, rel=0.3)
    np.testing.assert_array_equal(draw[:, known], clean.astype(np.float32)[:, known])


def test_the_solve_converges_when_all_the_power_is_in_the_bass(sdr):
    """So it is with most music at 44.1 kHz."""
    n, h = np.arange(16384), np.arange(1, 13)
    clean = sum(np.sin(2 * np.pi * f * h * n[:, None] + h**2) @ h**-2.0 for f in (0.005, 0.0063, 0.0075))
    known = np.abs(n - 8000) > 200
    mean, _ = mean_and_draw(np.float32(clean * known)[None], known[None], np.zeros((1, len(n)), np.float32))
    assert sdr(clean[~known], np.asarray(mean)[0, ~known]) > 15


def test_each_of_four_gaps_is_filled_as_if_it_were_alone(error):
    clean = np.choose(N // 512, [tones(cycles) for cycles in (0.03, 0.11, 0.19, 0.31)])
    spans = [(start + 230, start + 282) for start in range(0, LENGTH, 512)]
    mean, draws = fill(clean, without(*spans))
    for span in spans:
        gap, (_, alone) = slice(*span), fill(clean, without(span))
        assert error(mean[0, gap], clean[gap]) < 0.1
        assert error(draws[:, gap], alone[:, gap]) < 1e-3


@pytest.mark.parametrize(
    ("spans", "least"),
    [
        ([(0, 60)], 15),  # With nothing on one side, a fill dies away.
        ([(LENGTH - 60, LENGTH)], 15),
        ([(3, 50), (LENGTH - 50, LENGTH - 1)], 15),
        ([(900, 940), (943, 990)], 30),
        ([(start, start + 20) for start in range(100, LENGTH, 120)], 30),
    ],
)
def test_gaps_may_be_many_close_or_at_the_ends(spans, least, sdr):
    clean, known = tones(0.0213, 0.137), without(*spans)
    mean, _ = fill(clean, known)
    assert sdr(clean[~known], mean[0, ~known]) > least


@pytest.mark.parametrize("known", [N < 0, N >= 0, N == 7, N % 2 == 0, without((500, 700))])
@pytest.mark.parametrize("clean", [0 * N, 1 + 0 * N, np.sin(N), 1.0 * (N == 499)])
def test_no_mask_or_signal_makes_it_blow_up(clean, known):
    for result in fill(clean, known):
        assert np.sqrt(np.mean(result**2)) <= 1.1 * np.abs(clean).max() + 1e-9


def test_the_sampler_supplies_the_denoisers_noise():
    def draw(denoiser):
        return np.asarray(sample(ancestral, denoiser, schedule(1), gaussian_noise(np.arange(2), LENGTH)))

    own, start = draw(lambda x, sigma, noise=None: noise), draw(lambda x, noise: x)
    assert own.std() == pytest.approx(1, abs=0.05)
    assert np.abs(np.corrcoef([*own, *start]) - np.eye(4)).max() < 0.1


def test_it_refuses_other_damage_than_gaps():
    with pytest.raises(InputError, match="needs a `time_mask`"):
        kriging(lambda x, sigma: x, clipping(0.5), np.zeros((1, LENGTH), np.float32))
