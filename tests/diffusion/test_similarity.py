import numpy as np
import pytest

from cqtdiff_jax import InputError, inpaint
from cqtdiff_jax.diffusion import guidance, time_mask
from cqtdiff_jax.diffusion.similarity import similarity

X, CLEAN = np.random.RandomState(0).standard_normal((2, 2, 4000)).astype(np.float32)
SIGMA = np.array([0.5, 2.0], np.float32)
KNOWN = np.abs(np.arange(4000) - 2000) > 600


def test_only_an_example_with_a_donor_departs_from_guidance(white):
    y = np.stack([KNOWN * CLEAN[0], CLEAN[1]])
    plain = np.asarray(guidance(white(1.0), time_mask(KNOWN), KNOWN * y)(X, SIGMA))
    result = np.asarray(similarity(white(1.0), time_mask(KNOWN), y)(X, SIGMA))
    np.testing.assert_allclose(result[0], plain[0], atol=1e-5)
    np.testing.assert_allclose(result[1, :1200], plain[1, :1200], atol=1e-5)
    assert np.std(result[1, ~KNOWN] - plain[1, ~KNOWN]) > 0.1


def test_it_needs_a_projection(white):
    with pytest.raises(InputError, match="similarity needs"):
        similarity(white(1.0), lambda x: x, CLEAN)


def test_a_plain_model_plays_the_donors_note(gaussian_model):
    """Neither the prior nor the context knows of the note at 700 Hz, which lies wholly inside the gap."""
    model, _ = gaussian_model
    time, random = np.arange(16000) / 8000, np.random.default_rng(0)
    bar = 0.02 * np.sin(2 * np.pi * np.cumsum(np.repeat(random.uniform(1000, 2000, 20), 800)) / 8000)
    bar += 0.05 * np.sin(2 * np.pi * 700 * time) * (np.abs(time - 1) < 0.06)
    audio = np.tile(bar, 2) + 1e-4 * random.standard_normal(32000)

    def note(search):
        variant = {"conditioning": "similarity", "steps": 30, "xi": 0.5}
        fill = inpaint(audio, 8000, [(2.9, 3.1)], model=model, variant=variant, search=search)[23200:24800]
        power = np.abs(np.fft.rfft(fill)) ** 2
        return power[136:145].sum() / power.sum()

    assert note(True) > max(0.1, 4 * note(False))
