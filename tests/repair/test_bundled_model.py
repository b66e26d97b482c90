"""Repairs from end to end, with the bundled model. All share one compiled program.

The autoregressive hints fill a gap fairly well by themselves, so a bound on a score must lie above what the
model reaches with its weights zeroed. The search for donors is off, since it too could carry a test.
"""

import functools

import jax
import numpy as np
import pytest
import soundfile

from cqtdiff_jax import load_model
from cqtdiff_jax.audio import read_audio, resample
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.diffusion.variant import load_variant, shortened
from cqtdiff_jax.evaluation.metrics import lsd
from cqtdiff_jax.files.demo import EXCERPT

pytestmark = pytest.mark.filterwarnings("error:the fill at")

GAP = (0.5, 0.55)


def sdr(reference, restored):
    return 10 * np.log10(np.sum(reference**2) / np.sum((reference - restored) ** 2))


@pytest.fixture(scope="module")
def orchestra():
    return read_audio(EXCERPT)[0][22050:88200]


@pytest.fixture(scope="module")
def small():
    return load_model("small")


@pytest.fixture(scope="module")
def zeroed(small):
    return jax.tree.map(np.zeros_like, small)


@pytest.fixture(scope="module")
def refill(refill):
    return functools.partial(refill, search=False)


def test_the_command_repairs_a_real_recording(orchestra, tmp_path):
    hole, damaged = slice(22050, 24255), orchestra.copy()
    damaged[hole] = 0
    soundfile.write(tmp_path / "in.flac", damaged, 44100)
    assert main(["inpaint", str(tmp_path / "in.flac"), "-o", str(tmp_path / "out.flac"), "--no-search"]) == 0
    repaired = soundfile.read(tmp_path / "out.flac")[0]
    np.testing.assert_array_equal(np.delete(repaired, hole, 0), np.delete(orchestra, hole, 0))
    assert sdr(orchestra[hole], repaired[hole]) > 6  # 6.6 dB, and 5.3 dB with zeroed weights.


def test_the_network_brings_a_long_fill_nearer_to_the_true_spectrum(refill, orchestra, small, zeroed):
    ours, without = (lsd(orchestra, refill(orchestra, 44100, [(0.5, 0.7)], model=m)) for m in (small, zeroed))
    assert ours < 0.95 * without


def test_the_default_spares_an_evaluation_that_hardly_changes_the_fill(refill, orchestra, small):
    own, hole = load_variant(None, small), slice(22050, 30870)
    two_steps = own.replace(xi=0.0)  # Consistency ignores ξ, but this is no longer the model's own variant.
    taken = [len(shortened(v, small.recipe.defaults).sigmas) - 1 for v in (own, two_steps)]
    assert taken == [1, 2]
    one, two = (refill(orchestra[:, 0], 44100, [(0.5, 0.7)], variant=v)[hole] for v in (None, two_steps))
    assert 45 < sdr(two, one) < 100


def test_the_fill_follows_the_seed_and_not_the_level(refill, orchestra, small):
    mono, hole = orchestra[:, 0], slice(22050, 24255)
    loud = refill(mono, 44100, [GAP], model=small)[hole]
    assert sdr(loud, 1000 * refill(mono / 1000, 44100, [GAP], model=small)[hole]) > 40
    assert sdr(loud, refill(mono, 44100, [GAP], model=small, seed=1)[hole]) < 40


@pytest.mark.parametrize(
    ("rate", "band_hz", "seconds"),
    [(8000, 4000, 0.05), (44100, 22050, 0.3), (44100, 300, 0.2), (48000, 4000, 0.1), (96000, 1000, 0.02)],
)
def test_rounding_does_not_decide_the_fill(refill, orchestra, rate, band_hz, seconds):
    audio = resample(resample(orchestra[:, 0].astype(np.float64), 44100, 2 * band_hz), 2 * band_hz, rate)
    hole = slice(round(0.5 * rate), round((0.5 + seconds) * rate))
    first, second = (refill(gain * audio, rate, [(0.5, 0.5 + seconds)])[hole] for gain in (1, 1 + 1e-13))
    assert sdr(first, second) > 90


@pytest.mark.parametrize("rate", [8000, 96000])
def test_other_rates_are_repaired_and_keep_the_band_above_the_models(refill, orchestra, small, zeroed, rate):
    audio = resample(orchestra[:, 0], 44100, rate)
    audio += 1e-3 * np.random.default_rng(0).standard_normal(len(audio))
    hole = slice(round(GAP[0] * rate), round(GAP[1] * rate))
    true, fill, without = audio[hole], *(refill(audio, rate, [GAP], model=m)[hole] for m in (small, zeroed))
    assert sdr(true, fill) > max(4, sdr(true, without) + 0.5)
    if rate > 44100:
        true_top, fill_top = (np.fft.rfft(x * np.hanning(len(x)))[len(x) // 4 :].std() for x in (true, fill))
        assert 20 * np.log10(fill_top / true_top) == pytest.approx(0, abs=5)
