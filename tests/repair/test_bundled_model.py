"""Repairs from end to end, with the bundled model. All share one compiled program."""

import numpy as np
import pytest
import soundfile

from cqtdiff_jax import inpaint, load_model
from cqtdiff_jax.audio import read_audio, resample
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.files.demo import EXCERPT

pytestmark = pytest.mark.filterwarnings("error:the fill at")

GAP = (0.5, 0.55)


def sdr(reference, restored):
    return 10 * np.log10(np.sum(reference**2) / np.sum((reference - restored) ** 2))


@pytest.fixture(scope="module")
def orchestra():
    return read_audio(EXCERPT)[0][22050:88200]


def test_the_command_repairs_a_real_recording(orchestra, tmp_path):
    hole, damaged = slice(22050, 24255), orchestra.copy()
    damaged[hole] = 0
    soundfile.write(tmp_path / "in.flac", damaged, 44100)
    assert main(["inpaint", str(tmp_path / "in.flac"), "-o", str(tmp_path / "out.flac")]) == 0
    repaired = soundfile.read(tmp_path / "out.flac")[0]
    np.testing.assert_array_equal(np.delete(repaired, hole, 0), np.delete(orchestra, hole, 0))
    assert sdr(orchestra[hole], repaired[hole]) > 3


def test_the_fill_follows_the_seed_and_not_the_level(orchestra):
    mono, hole, model = orchestra[:, 0], slice(22050, 24255), load_model()
    loud = inpaint(mono, 44100, [GAP], model=model)[hole]
    assert sdr(loud, 1000 * inpaint(mono / 1000, 44100, [GAP], model=model)[hole]) > 40
    assert sdr(loud, inpaint(mono, 44100, [GAP], model=model, seed=1)[hole]) < 40


@pytest.mark.parametrize("rate", [8000, 96000])
def test_other_rates_are_repaired_and_keep_the_band_above_the_models(orchestra, rate):
    audio = resample(orchestra[:, 0], 44100, rate)
    audio += 1e-3 * np.random.default_rng(0).standard_normal(len(audio))
    hole = slice(round(GAP[0] * rate), round(GAP[1] * rate))
    true, fill = audio[hole], inpaint(audio, rate, [GAP])[hole]
    assert sdr(true, fill) > 3
    if rate > 44100:
        true_top, fill_top = (np.fft.rfft(x * np.hanning(len(x)))[len(x) // 4 :].std() for x in (true, fill))
        assert 20 * np.log10(fill_top / true_top) == pytest.approx(0, abs=5)
