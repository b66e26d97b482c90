"""One window through `ModelSolver`: an authors' checkpoint, and the bundled model with its hints."""

import jax
import numpy as np
import pytest

from cqtdiff_jax import load_model
from cqtdiff_jax.audio import read_audio
from cqtdiff_jax.baselines import BASELINES
from cqtdiff_jax.files.demo import EXCERPT
from cqtdiff_jax.inference.solver import ModelSolver
from cqtdiff_jax.inference.windows import Missing, Window


def decibels(signal, error):
    return 10 * np.log10(np.sum(signal**2) / np.sum(error**2))


def band(x, low, high):
    hertz = np.fft.rfftfreq(len(x), 1 / 44100)
    return np.abs(np.fft.rfft(x * np.hanning(len(x))))[(hertz >= low) & (hertz < high)]


@pytest.fixture(scope="module")
def small():
    return load_model("small")


@pytest.fixture(scope="module")
def music():
    return read_audio(EXCERPT)[0][44100:110250, 0]


def test_an_authors_checkpoint_keeps_the_bass_that_it_cannot_make(reference):
    model = load_model(reference / "tiny.pt")
    n = np.arange(model.length)
    bass = np.sin(2 * np.pi * 20 * n / model.length)  # Far under this model's lowest band.
    window = 0.3 * bass + 1e-3 * np.random.default_rng(0).standard_normal(len(n))
    known = np.abs(n - 2000) > 200
    solver = ModelSolver(model, {"conditioning": "consistency", "steps": 3}, batch_size=1)
    given = Window(np.where(known, window, np.nan), Missing(known), model.sample_rate, 0)
    (filled,) = solver.solve([given], lambda done: None)
    np.testing.assert_array_equal(filled[known], window[known])
    assert decibels(window[~known], (filled - window)[~known]) > 20


def window_of(audio, half, seed=0):
    """With a gap in the middle, where nothing of the truth is left."""
    known = np.abs(np.arange(len(audio)) - len(audio) // 2) > half
    return Window(np.where(known, audio, np.nan), Missing(known), 44100, seed)


def fill_of(model, window):
    (filled,) = ModelSolver(model).solve([window], lambda done: None)
    return filled[~window.observation.known]


def test_the_bundled_model_keeps_deep_bass(small, music):
    """The bass goes around the network, so this holds whatever the weights are."""
    audio = (music + 0.2 * np.sin(2 * np.pi * 45 * np.arange(len(music)) / 44100))[: small.length]
    window = window_of(audio, 4410)
    true, fill = audio[~window.observation.known], fill_of(small, window)
    assert decibels(band(fill, 20, 70), band(true, 20, 70)) == pytest.approx(0, abs=2)


def test_the_network_puts_back_the_noise_that_janssen_loses(small):
    noise = 0.01 * np.random.default_rng(0).standard_normal(small.length)
    window = window_of(noise, 6615)
    known, middle = window.observation.known, slice(4410, 8820)
    janssen = BASELINES["janssen"](noise, known, 44100)[~known]
    fills = fill_of(small, window), fill_of(jax.tree.map(np.zeros_like, small), window), janssen
    ours, zeroed, classical = (decibels(fill[middle], noise[~known][middle]) for fill in fills)
    assert ours == pytest.approx(0, abs=2)
    assert max(zeroed, classical) < -6


def test_a_fill_does_not_depend_on_its_batch_or_its_device(small, music):
    halves = enumerate((500, 2000, 4000))
    windows = [window_of(music[10000 * n :][: small.length], half, seed=n) for n, half in halves]
    solver = ModelSolver(small)
    assert solver.batch_size == jax.local_device_count() == 2
    together, reversed_, alone = (
        solver.solve(some, lambda done: None) for some in (windows, windows[::-1], windows[1:2])
    )
    assert np.isfinite(together).all()
    np.testing.assert_allclose(together, reversed_[::-1], atol=1e-6)
    np.testing.assert_allclose(together[1:2], alone, atol=1e-6)
