from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cqtdiff_jax.audio import read_audio, write_audio
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.damage.detect import dropouts as detect
from cqtdiff_jax.damage.lists.reading import read_gap_list

RATE = 16000


def music(seconds=1.0, rate=RATE):
    time = np.arange(round(seconds * rate))[:, None] / rate
    chord = sum(np.sin(2 * np.pi * hz * time + [1, 2]) for hz in (110, 277.2, 659.3, 1318.5))
    return 0.2 * chord + 0.002 * np.random.default_rng(0).standard_normal(chord.shape)


def quantise(audio, bits=16):
    return np.rint(audio * 2 ** (bits - 1)) / 2 ** (bits - 1)


def found(audio, rate=RATE):
    source = SimpleNamespace(sample_rate=rate, frames=len(audio), channels=audio.shape[1])
    source.read = lambda start, stop: audio[start:stop]
    return [
        (round(g.start * rate), round(g.end * rate), g.channel, g.label) for g in detect.detect_gaps(source)
    ]


@given(
    start=st.integers(1000, 6000),
    frames=st.integers(16, 8000),
    channel=st.sampled_from([None, 0, 1]),
    kind=st.sampled_from(["silence", "held value", "not a number"]),
    gain=st.sampled_from([1, 1e-3, 1e4]),
)
def test_digital_dropouts_are_found_to_the_sample(start, frames, channel, kind, gain):
    audio, where = gain * music(), slice(None) if channel is None else channel
    values = {"silence": 0, "held value": audio[start - 1, where], "not a number": np.nan}
    audio[start : start + frames, where] = values[kind]
    before = audio.copy()
    assert found(audio) == [(start, start + frames, channel, kind)]
    np.testing.assert_array_equal(audio, before)


@pytest.mark.parametrize("rate", [8000, 192000])
def test_one_millisecond_at_any_rate(rate):
    audio = quantise(music(0.2, rate))
    audio[rate // 10 : rate // 10 + rate // 1000] = 0
    assert found(audio, rate) == [(rate // 10, rate // 10 + rate // 1000, None, "silence")]


def test_a_burst_of_dropouts():
    audio, starts = quantise(music()), range(4000, 8000, 128)
    for start in starts:
        audio[start : start + 96] = 0
    assert found(audio) == [(start, start + 96, None, "silence") for start in starts]


def test_nan_counts_anywhere_and_at_any_length():
    audio = music()
    audio[0], audio[500, 1], audio[-3:] = np.nan, np.inf, np.nan
    assert [gap[:3] for gap in found(audio)] == [(0, 1, None), (500, 501, 1), (RATE - 3, RATE, None)]


def test_a_dropout_under_dither():
    audio = music()
    audio[5000:5400, 0] = 0
    audio = quantise(audio + np.random.default_rng(1).triangular(-1, 0, 1, audio.shape) / 2**15)
    assert found(audio) == [(5000, 5400, 0, "near silence")]


@pytest.mark.parametrize("suffix", [".mp3", ".ogg"])
def test_a_dropout_under_lossy_coding(tmp_path, suffix):
    audio = music(1, 44100)
    audio[20000:22000] = 0
    write_audio(tmp_path / f"a{suffix}", audio, 44100)
    ((start, stop, *rest),) = found(*read_audio(tmp_path / f"a{suffix}"))
    assert 88 <= 20000 - start <= 700 and 88 <= stop - 22000 <= 700
    assert rest == [None, "near silence"]


def test_blocks_do_not_show(monkeypatch):
    audio = music(13)
    gaps = [(4 * RATE - 10, 5 * RATE, None, "silence"), (8 * RATE, 8 * RATE + 50, None, "silence")]
    gaps += [(9 * RATE, 12 * RATE + 9, None, "not a number")]
    for start, stop, _, kind in gaps:
        audio[start:stop] = 0 if kind == "silence" else np.nan
    monkeypatch.setattr(detect, "_BLOCK_SAMPLES", 1)
    assert found(audio) == gaps


def shaped(times, gains, seconds=1.0):
    return music(seconds) * np.interp(np.arange(seconds * RATE) / RATE, times, gains)[:, None]


SLOW = np.sin(2 * np.pi * 25 * np.arange(RATE) / RATE)[:, None]
UNDAMAGED = {
    "silence at both ends": lambda: np.pad(music(), [(3000, 3000), (0, 0)]),
    "a fade out and in": lambda: quantise(shaped([0.2, 0.3, 0.6, 0.7], [1, 0, 0, 1])),
    "a rest with a quick release": lambda: shaped([0.3, 0.32, 0.6, 0.6001], [1, 0, 0, 1]),
    "a pause": lambda: np.concatenate([music(), np.zeros((3 * RATE, 2)), music()]),
    "a silent channel": lambda: music() * [1, 0],
    "clipping": lambda: (5 * music()).clip(-1, 1),
    "clipped bass": lambda: quantise((3 * SLOW).clip(-0.5, 0.5)),
    "quiet bass": lambda: quantise(0.001 * SLOW),
    "quiet 8-bit": lambda: quantise(0.02 * music(), 8),
    "a square wave": lambda: np.sign(SLOW + 1e-9),
    "nothing": lambda: np.zeros((RATE, 2)),
    "one sample": lambda: np.ones((1, 1)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", UNDAMAGED)
def test_no_false_alarm(name):
    assert found(UNDAMAGED[name]()) == []


def test_the_command_writes_labels_that_read_back(tmp_path, capsys):
    audio, source, labels = music(0.3, 192000), str(tmp_path / "a.wav"), tmp_path / "a.txt"
    audio[20001:20778, 1] = 0
    write_audio(source, audio, 192000)
    assert main(["detect", source]) == 0
    assert capsys.readouterr().out == "0.104172\t0.108219\tsilence (channel 2)\n"
    assert main(["detect", source, "-o", str(labels)]) == 0
    (gap,) = read_gap_list(labels).for_file(source)
    assert (round(gap.start * 192000), round(gap.end * 192000), gap.channel) == (20001, 20778, 1)
    assert main(["detect", source, "-o", str(labels)]) == 1
    assert main(["detect", source, "-o", source, "--overwrite"]) == 1
    assert "is the input" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", [1, 7, 100, 999, 4000, 11025, 768000, 2**31 - 1])
@pytest.mark.parametrize("lossy", [False, True])
def test_any_rate_and_length_can_be_searched(rate, lossy):
    audio = quantise(music(0.25))
    audio[2000:2040], audio[3000, 0] = 0, 0.99
    for frames in (1, 2, 3, 9, 33, 70, 300, 4000):
        source = ArraySource(audio[:frames], rate)
        source.lossy = lossy
        gaps = detect.detect_gaps(source, find="all")
        assert all(0 <= gap.start < gap.end <= frames / rate for gap in gaps)
    if 20 <= rate <= 11025:
        assert any(gap.start <= 2000 / rate and gap.end >= 2040 / rate for gap in gaps)
