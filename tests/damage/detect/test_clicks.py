"""The search for clicks, and its sensitivity."""

import json

import numpy as np
import pytest
import scipy.signal

from cqtdiff_jax import InputError, inpaint
from cqtdiff_jax.audio import read_audio, write_audio
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.damage import locate
from cqtdiff_jax.damage.detect.dropouts import detect_gaps

RATE = 8000


def crackle(frames, rate, a_second, seed=0):
    """Ticks of many sizes that ring in a pickup."""
    random, ticks = np.random.default_rng(seed), np.zeros(frames)
    count = a_second * frames // rate
    sizes = 0.01 * 40 ** random.random(count) * random.choice([-1, 1], count)
    ticks[random.integers(200, frames - 200, count)] = sizes
    return scipy.signal.sosfilt(scipy.signal.butter(2, [0.07, 0.55], "band", output="sos"), ticks)


@pytest.mark.parametrize(("rate", "a_second"), [(44100, 60), (44100, 300), (11025, 60), (96000, 60)])
def test_crackle_goes_from_the_channel_that_has_it(music, sdr, rate, a_second):
    clean = np.stack([music(1, rate, seed, noise=5e-4) for seed in (0, 1)], axis=1)
    damaged = clean.copy()
    damaged[:, 1] += crackle(rate, rate, a_second)
    repaired = inpaint(damaged, rate, find="clicks")
    np.testing.assert_array_equal(repaired[:, 0], clean[:, 0])
    assert sdr(clean, repaired) > sdr(clean, damaged) + 10


def test_a_faint_click_is_taken_among_crackle_and_left_on_its_own():
    random = np.random.default_rng(0)
    hissy = random.normal(0, 0.002, 4 * RATE)
    starts = random.choice(np.arange(500, len(hissy) - 500, 37), 20, replace=False)
    hissy[starts] += 0.01
    crackling = hissy + crackle(len(hissy), RATE, 40)

    def hits(audio):
        return np.sum(
            ~locate.locate_damage(ArraySource(audio, RATE), [], "clicks").known(0, len(audio))[starts]
        )

    assert hits(hissy) < len(starts) / 3 and hits(crackling) > len(starts) / 2


def plucks(rate):
    """Karplus and Strong's strings, whose attack is a burst of noise."""
    random, notes = np.random.default_rng(0), []
    for period in random.integers(rate // 400, rate // 90, 12):
        burst = np.pad(random.uniform(-0.3, 0.3, period), (0, rate // 6 - period))
        notes.append(scipy.signal.lfilter([1], np.r_[1, np.zeros(period - 1), -0.45, -0.45], burst))
    return np.concatenate(notes)


def voice(rate):
    """A pulse in every period, through two formants."""
    phase = np.cumsum(110 + 10 * np.sin(2 * np.pi * 3 * np.arange(2 * rate) / rate)) / rate
    poles = 0.97 * np.exp(2j * np.pi * np.array([600, -600, 1700, -1700]) / rate)
    sound = scipy.signal.lfilter([1], np.poly(poles).real, np.diff(np.floor(phase), prepend=0))
    return 0.4 * sound / np.abs(sound).max()


@pytest.mark.parametrize("rate", [44100, 16000])
@pytest.mark.parametrize("make", [plucks, voice])
def test_the_pulses_of_music_are_no_clicks(make, rate):
    audio = make(rate)
    audio += np.random.default_rng(0).normal(0, 1e-4, len(audio))
    gaps = detect_gaps(ArraySource(audio, rate), find="clicks")
    assert sum(gap.end - gap.start for gap in gaps) < 1e-3 * len(audio) / rate


def test_real_music_keeps_its_samples(shared_audio):
    for path in sorted((shared_audio / "clips").glob("*.flac")):
        audio, rate = read_audio(path)
        gaps = detect_gaps(ArraySource(audio, rate), find="clicks")
        assert sum(gap.end - gap.start for gap in gaps) < 1e-3 * len(audio) / rate, path.name


@pytest.mark.parametrize("suffix", [".wav", ".flac"])
def test_more_clicks_than_the_limit_of_gaps_are_all_mended(music, sdr, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(locate, "MAX_GAPS", 50)
    monkeypatch.setattr(locate, "_LISTED_CLICKS", 20)
    clean, source, output = music(5, noise=5e-4), tmp_path / f"a{suffix}", tmp_path / f"b{suffix}"
    damaged = clean + crackle(len(clean), RATE, 30)
    write_audio(source, damaged, RATE, "PCM_16")
    report = tmp_path / "report.json"
    assert main(["inpaint", str(source), "-o", str(output), "--find", "clicks", "--report", str(report)]) == 0
    assert sdr(clean, read_audio(output)[0][:, 0]) > sdr(clean, damaged) + 15
    (entry,) = json.loads(report.read_text())["files"]
    assert [gap["kind"] for gap in entry["gaps"]] == ["click"] * 20
    assert "only the longest are counted and listed" in entry["warnings"][0]


def test_a_higher_sensitivity_finds_fainter_clicks_and_only_then_is_recorded(music, tmp_path, capsys):
    audio, source, report = music(5), str(tmp_path / "a.wav"), tmp_path / "a.json"
    audio += np.random.default_rng(0).normal(0, 1e-3, len(audio))
    audio[1000:39000:1000] += np.geomspace(0.002, 0.5, 38)
    write_audio(source, audio, RATE)
    counts, recorded = [], []
    for sensitivity in ("0", "5", "10"):
        flags = ["--find", "clicks", "--sensitivity", sensitivity]
        assert main(["detect", source, *flags]) == 0
        counts.append(capsys.readouterr().out.count("click"))
        output = ["-o", str(tmp_path / "b.wav"), "--overwrite", "--report", str(report)]
        assert main(["inpaint", source, *output, *flags]) == 0
        assert f"filled {counts[-1]} clicks" in "".join(capsys.readouterr())
        recorded.append(json.loads(report.read_text())["settings"].get("sensitivity"))
    assert 0 < counts[0] < counts[1] < counts[2]
    assert recorded == [0, None, 10]


@pytest.mark.parametrize("sensitivity", [-1, 11, np.nan, "high", None])
def test_a_sensitivity_out_of_range_is_refused(music, sensitivity):
    with pytest.raises(InputError, match="a number from 0 to 10"):
        inpaint(music(), RATE, find="clicks", sensitivity=sensitivity)


def test_a_sensitivity_needs_the_search_for_clicks(music):
    with pytest.raises(InputError, match="add --find clicks"):
        inpaint(music(), RATE, find="dips", sensitivity=7)
