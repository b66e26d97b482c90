"""The hinted preconditioning, around networks whose answer is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cqtdiff_jax import cqt
from cqtdiff_jax.models import ModelConfig, hinted
from cqtdiff_jax.models.hinted import hearing
from cqtdiff_jax.models.hinted.grid import Grid
from cqtdiff_jax.models.hinted.hints import Equaliser, gap_hints
from cqtdiff_jax.training.examples import DEFAULT_AUGMENT, make_example

CONFIG = ModelConfig(16000, 16384, 3, 8, network="stand-in", hinted=True)
KNOWN = np.abs(np.arange(16384) - 8000) > 1000


def noise(seed, shape=16384):
    return np.random.default_rng(seed).standard_normal(shape)


def prior_of_variance(v):
    """The network that claims zero mean and, where σ is far above σ_data, v times σ_data² as the variance."""
    outputs = jnp.zeros(hinted.OUTPUTS).at[0].set(jnp.log(v) / 4).at[1].set(-20)
    return lambda octaves, _: [jnp.broadcast_to(outputs, (*c.shape[:-1], hinted.OUTPUTS)) for c in octaves]


def test_the_denoiser_is_the_wiener_filter_of_the_claimed_prior(error):
    x, sigma = np.float32(noise(0, (1, 16384))), np.float32([2000])
    denoised = jax.jit(lambda: hinted.denoise(prior_of_variance(4.0), CONFIG, x, sigma, None))()
    variance = 4 * CONFIG.sigma_data**2
    assert error(denoised, variance / (variance + 2000**2) * cqt.h_post(CONFIG.frame, x)) < 1e-5


def test_under_weak_noise_the_first_guess_keeps_a_tone_and_drops_the_noise(error):
    tone = np.float32(0.1 * np.sin(2 * np.pi * np.arange(16384) / 8))[None]
    x, sigma = tone + np.float32(0.005 * noise(0)), np.float32([0.005])
    denoised = jax.jit(lambda: hinted.denoise(prior_of_variance(1.0), CONFIG, x, sigma, None))()
    assert error(denoised, tone) < 0.6 * error(cqt.h_post(CONFIG.frame, x), tone)


def test_the_loss_is_least_near_the_true_variance():
    batch = {"audio": np.float32(2 * CONFIG.sigma_data * noise(0, (1, 16384)))}
    claims, sigma = np.float32([0.25, 1, 4, 16, 64]), jnp.array([50.0])
    loss = lambda v: hinted.loss(prior_of_variance(v), CONFIG, batch, sigma, noise(1, (1, 16384)))  # noqa: E731
    assert claims[np.argmin(jax.jit(jax.vmap(loss))(claims))] == 4


def test_the_top_octaves_share_a_level_and_keep_their_places():
    grid = Grid(ModelConfig(16000, 16384, 3, 8, network="stand-in", hinted=True, widths=(8, 8)))
    low, middle, top = grid.config.frame.frames
    cells = np.float32(noise(0, (1, 8, low + 2 * middle, 3)))
    levels = grid.to_levels(cells)
    assert [level.shape for level in levels] == [(1, 8, low, 3), (1, 16, middle, 3)]
    np.testing.assert_array_equal(grid.from_levels(levels), cells)

    # A frame and a cell at the same time hold the same value of a ramp, away from where it wraps around.
    fine, coarse = (np.concatenate([np.arange(n) / n for n in c]) for c in ((low, middle, top), grid.cells))
    for got, wanted in ((grid.pool(fine[None]), coarse), (grid.spread(coarse[None]), fine)):
        inner = np.abs(wanted - 0.5) < 0.4
        np.testing.assert_allclose(got[0][inner], wanted[inner], atol=1e-6)


def test_the_hearing_loss_prefers_the_right_level_to_silence_at_any_volume():
    clean, damaged = noise(0), np.full(5, np.sum(~KNOWN))
    fills = np.stack([clean, *(np.where(KNOWN, clean, gain * noise(1)) for gain in (1, 0.1, 10, 0))])
    distance = jax.jit(
        lambda gain: hearing.distance(
            gain * np.tile(clean, (5, 1)), gain * fills, gain * np.tile(fills[4], (5, 1)), damaged, 16000
        )
    )
    perfect, right, quiet, loud, silent = distance(1.0)
    assert perfect < right < quiet < silent
    assert right < loud
    np.testing.assert_allclose(distance(1e-4), distance(1.0), rtol=1e-3)


def test_the_hearing_loss_asks_for_steady_noise_at_its_own_level():
    known, decibels = np.abs(np.arange(32768) - 16384) > 6615, np.arange(-4, 4.5, 0.5)
    clean = np.tile(noise(0, 32768), (len(decibels), 1))
    fills = np.where(known, clean, 10 ** (decibels[:, None] / 20) * noise(1, 32768))
    damaged = np.full(len(decibels), np.sum(~known))
    distances = jax.jit(lambda: hearing.distance(clean, fills, clean * known, damaged, 44100))()
    assert abs(decibels[distances.argmin()]) <= 0.5


def test_the_equaliser_whitens_the_known_audio_and_can_be_undone(error):
    red = np.cumsum(noise(0)) - np.pad(np.cumsum(noise(0)), (3, 0))[:-3] * 0.9
    equaliser = Equaliser.fit(red * KNOWN, KNOWN, 0.063)
    white = equaliser.apply(red)
    levels = np.abs(np.fft.rfft(white[2048:6144]))[1:].reshape(8, -1).std(1)
    assert white[2048:6144].std() == pytest.approx(0.063, rel=0.15)
    assert levels.max() / levels.min() < 1.5
    assert error(equaliser.undo(white)[1024:-1024], red[1024:-1024]) < 1e-9


def test_hints_hold_nothing_of_what_was_in_the_gap():
    x = noise(0)
    first, second = (gap_hints(np.where(KNOWN, x, inside), KNOWN, CONFIG)[2] for inside in (x, np.nan))
    jax.tree.map(np.testing.assert_array_equal, first, second)
    assert all(np.isfinite(hint).all() for hint in second.values())


@pytest.mark.parametrize("onset", [0, 8000, 16384])
def test_examples_are_finite_and_alike_even_from_silence(onset):
    augment = DEFAULT_AUGMENT | dict.fromkeys(DEFAULT_AUGMENT, 0.3)
    window = noise(0) * (np.arange(16384) >= onset)
    examples = [make_example(window, CONFIG, augment, np.random.default_rng(seed)) for seed in range(8)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *examples)
    assert all(leaf.dtype == np.float32 and np.isfinite(leaf).all() for leaf in stacked.values())
