import numpy as np
import pytest

from cqtdiff_jax.audio import read_audio, resample, write_audio
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.damage.clipping import locate_clipping
from cqtdiff_jax.repair import declip

RATE = 22050


def test_the_level_is_found_under_stray_peaks(partials):
    audio = partials(1.0, RATE).clip(-0.15, 0.2)
    audio[[3000, 9000]] = -0.6, 0.21
    audio[5000:5008] = 0.9  # A flat top of its own.
    assert locate_clipping(ArraySource(audio, RATE), None).levels.tolist() == [[0.15], [0.2]]


@pytest.mark.parametrize("suffix", [".wav", ".mp3", ".ogg"])
def test_ruffled_tops_are_found_and_restored(partials, sdr, tmp_path, suffix):
    clean = partials(1.0, RATE)
    write_audio(tmp_path / f"a{suffix}", resample(clean.clip(-0.15, 0.15), RATE, 24000), 24000)
    clipped, clean = read_audio(tmp_path / f"a{suffix}")[0][:24000, 0], resample(clean, RATE, 24000)
    levels = locate_clipping(ArraySource(clipped, 24000), None).levels
    assert ((levels > 0.11) & (levels < 0.15)).all()
    assert sdr(clean, declip(clipped, 24000)) > sdr(clean, clipped) + 6


def test_steady_tones_and_coarse_samples_are_no_plateau(partials):
    time, random = np.arange(RATE) / RATE, np.random.default_rng(0)
    sine = 0.5 * np.sin(2 * np.pi * 101.3 * time)
    reed = sum(0.3 * np.sin(2 * np.pi * 220.7 * n * time + n * n) / n for n in range(1, 7))
    noisy = sine + 0.003 * random.standard_normal(RATE)
    audio = np.stack([sine, noisy, reed, np.rint(partials(1.0, RATE) * 128) / 128], axis=1)
    assert np.isinf(locate_clipping(ArraySource(audio, RATE), None).levels).all()
