import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

from cqtdiff_jax.inference.solver import ModelSolver
from cqtdiff_jax.repair import Gap
from cqtdiff_jax.repair.donors.alignment import Passage
from cqtdiff_jax.repair.donors.image import with_image

RATE, GAP, MIDDLE = 8000, slice(6000, 18000), slice(7000, 17000)
KNOWN = ~np.isin(np.arange(24000), np.arange(6000, 18000))


def band(audio, kind):
    return sosfiltfilt(butter(8, {"low": 400, "high": 1200}[kind], kind, fs=RATE, output="sos"), audio)


def stereo(seed, low, high):
    """Noise with one correlation in the bass and another in the treble."""
    one, other = np.random.default_rng(seed).standard_normal((2, 24000))
    pairs = {"low": low, "high": high}.items()
    return sum(band(np.stack([one, c * one + np.sqrt(1 - c**2) * other]), kind) for kind, c in pairs)


def correlations(audio):
    return [np.corrcoef(band(audio, kind)[:, MIDDLE])[0, 1] for kind in ("low", "high")]


@pytest.mark.parametrize("inside", [(0.8, -0.3), (0.4, 0.5)])
def test_each_band_gets_the_image_around_it_as_that_changes_in_the_donor(inside):
    fill = np.where(KNOWN, stereo(0, 0.8, -0.3), stereo(1, 0.2, 0.95))
    donor = np.where(KNOWN, stereo(2, 0.8, -0.3), stereo(3, *inside))
    mended = with_image(fill, KNOWN, ~KNOWN, [Passage(donor, KNOWN | True, (0.0, 0.0), 0.6)], RATE)
    assert correlations(mended) == pytest.approx(inside, abs=0.1)
    assert mended[:, GAP].std() == pytest.approx(fill[:, GAP].std(), rel=0.05)
    np.testing.assert_array_equal(mended[:, KNOWN], fill[:, KNOWN])


def test_unrelated_channels_and_an_exact_repeat_are_not_mixed():
    for around, seed in ((0, 2), (0.7, 0)):
        fill = np.where(KNOWN, stereo(0, around, around), stereo(1, 0.2, 0.2))
        donor = Passage(stereo(seed, around, around), KNOWN | True, (0.0, 0.0), 0.9)
        np.testing.assert_allclose(with_image(fill, KNOWN, ~KNOWN, [donor], RATE), fill, atol=1e-3)


def test_a_long_box_has_donors_and_keeps_its_width(song, repair, sdr, monkeypatch):
    monkeypatch.setattr(ModelSolver, "takes_box", lambda self, frames, rate: frames > 0.37 * rate)
    mid, side = song("ABCBD"), 0.6 * song("EFGFH")
    clean, box = np.stack([mid + side, mid - side], 1), slice(53600, 59200)
    damaged = clean.copy()
    damaged[box] += (0.2 * np.hanning(5600) * np.sin(np.arange(5600)))[:, None]
    result, _ = repair(damaged, RATE, [Gap(6.7, 7.4, band=(200, 3000))])
    assert sdr(clean[box], result[box]) > 12
    assert np.corrcoef(result[box].T)[0, 1] == pytest.approx(np.corrcoef(clean[box].T)[0, 1], abs=0.05)
