import numpy as np
import pytest

from cqtdiff_jax import InputError, inpaint
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.damage.detect.dropouts import detect_gaps
from cqtdiff_jax.damage.wild import wild_samples

pytestmark = pytest.mark.filterwarnings("error")

RATE = 16000
TIME = np.arange(RATE) / RATE
NOISE = np.random.default_rng(0).standard_normal(RATE)
MUSIC = 0.2 * np.sin(2 * np.pi * 277 * TIME) + 0.1 * np.sin(2 * np.pi * 659 * TIME) + 0.002 * NOISE


def found(audio):
    gaps = detect_gaps(ArraySource(audio, RATE), find="all")
    return [(round(gap.start * RATE), round(gap.end * RATE), gap.channel, gap.label) for gap in gaps]


@pytest.mark.parametrize(("gain", "value"), [(1, 1e29), (1, -20), (1e-3, 5), (32768, 1e7), (1, 1e300)])
def test_a_wild_sample_is_found_and_hides_no_dropout(gain, value):
    audio = gain * np.stack([MUSIC, MUSIC[::-1]], axis=1)
    audio[3000:3800], audio[9000, 1] = 0, value
    assert found(audio) == [(3000, 3800, None, "silence"), (9000, 9001, 1, "wild value")]


@pytest.mark.parametrize("length", [128, 9000])
def test_all_of_a_burst_of_random_bytes_is_found(length):
    audio = MUSIC.astype(np.float32)
    audio[4000 : 4000 + length] = np.frombuffer(np.random.default_rng(1).bytes(4 * length), np.float32)
    with np.errstate(invalid="ignore"):  # Some are signalling NaNs.
        ((start, stop, _, kind),) = found(audio.astype(float))
    assert kind == "wild value" and 3984 <= start <= 4000 and 0 <= stop - 4000 - length <= 16


LOUD = {
    "over full scale": 30 * MUSIC,
    "the scale of integers": 2.0**31 * MUSIC,
    "a shot in a quiet place": NOISE * np.r_[np.full(8000, 1e-3), 30 * np.exp(-400 * TIME[:8000])],
    "a beep after dither": np.r_[NOISE, 32768 * MUSIC[:1100]],
    "one sample": np.array([20000.0]),
    "nothing": np.zeros((0, 2)),
}


@pytest.mark.parametrize("name", LOUD)
def test_loud_sound_is_not_wild(name):
    assert not wild_samples(LOUD[name]).any()


def test_a_wild_sample_is_mended_or_refused_but_never_kept():
    audio = MUSIC.copy()
    audio[8000] = 1e29
    assert np.abs(inpaint(audio, RATE, method="lpc") - MUSIC).max() < 0.02
    with pytest.raises(InputError, match=r"0.500000 s has the wild value 1e\+29, outside every gap"):
        inpaint(audio, RATE, [(0.1, 0.11)], method="lpc")
