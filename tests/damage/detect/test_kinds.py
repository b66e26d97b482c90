"""Each kind of damage beyond plain dropouts: where it is found, and what it is told from."""

import json

import numpy as np
import pytest
import scipy.signal
import soundfile
from damage.chords import MUSIC, RATE, TIME, faded, quantise, replaced, strings
from hypothesis import given, settings
from hypothesis import strategies as st

from cqtdiff_jax import InputError, inpaint
from cqtdiff_jax.audio import open_audio, read_audio, resample, write_audio
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.damage.detect.dropouts import detect_gaps
from cqtdiff_jax.damage.locate import locate_damage

few = settings(max_examples=8)


def found(audio, find=None, rate=RATE):
    gaps = detect_gaps(ArraySource(audio, rate), find=find)
    return [(round(gap.start * rate), round(gap.end * rate), gap.channel, gap.label) for gap in gaps]


@few
@given(start=st.integers(2000, 40000), length=st.integers(2, 21))
def test_a_few_zeros_are_found_by_default(start, length):
    assert found(replaced(start, np.zeros(length))) == [(start, start + length, None, "zeros")]


def test_a_few_zeros_under_shaped_dither():
    audio = replaced(9000, np.resize([0, -2, 4, -5, 3], 20) / 2**15)
    assert found(audio) == [(9000, 9020, None, "zeros")]


@pytest.mark.parametrize(("zeros", "period"), [(2, 5), (1, 8)])
def test_a_pattern_of_zeros_spares_the_samples_between(zeros, period):
    audio, starts = MUSIC.copy(), range(9000, 10600, period)
    audio[np.add.outer(starts, range(zeros))] = 0
    assert found(audio) == [(start, start + zeros, None, "zeros") for start in starts]


@pytest.mark.parametrize(
    ("value", "period", "lost"), [(0.09, 15, [0, 3]), (-1, 2, [0]), (-0.3, 40, [0, 1, 2])]
)
def test_a_scattered_constant_spares_the_samples_between(value, period, lost):
    audio, places = MUSIC.copy(), np.add.outer(range(9000, 10400, period), lost).ravel()
    audio[places] = value
    findings = found(audio)
    assert {each[3] for each in findings} == {"scattered constant"}
    assert [frame for start, stop, *_ in findings for frame in range(start, stop)] == places.tolist()


@pytest.mark.parametrize(("start", "length"), [(9000, 100), (20000, 2352), (0, 588), (RATE - 900, 900)])
def test_static_is_found_and_hides_no_dropout_in_quiet_music(start, length):
    audio = MUSIC / 3000
    audio[30000:30500], audio[start : start + length] = 0, np.random.default_rng(0).uniform(-1, 1, length)
    assert found(audio) == sorted([(start, start + length, None, "static"), (30000, 30500, None, "silence")])


def speech(pause=1e-3):
    """Syllables of a low voice, each of which stops within a few periods, with breath between them."""
    time, random = np.arange(2 * 48000) / 48000, np.random.default_rng(0)
    voice = np.diff(np.floor(105 * time + 3 * np.sin(5 * time)), prepend=0)
    for hertz in (600, 1300, 2600):
        voice = scipy.signal.lfilter(*scipy.signal.iirpeak(hertz, hertz / 120, 48000), voice) + voice / 30
    syllables = np.interp(time % 0.4, [0, 0.02, 0.27, 0.31], [0, 1, 1, 0]) ** 2
    return 0.4 * syllables * voice / np.abs(voice).max() + pause * random.standard_normal(len(time))


def test_a_clipped_voice_is_no_scattered_constant_and_no_static():
    assert found(quantise((8 * speech()).clip(-1, 1)), rate=48000) == []


def coded(audio, rate, path, level):
    soundfile.write(
        path, audio, rate, *(["OPUS", None, "OGG"] * (path.suffix == ".opus")), compression_level=level
    )
    with open_audio(path) as recording:
        return detect_gaps(recording)


def test_dropouts_in_opus_speech_are_found_and_its_pauses_are_not(tmp_path):
    audio, starts = speech(), [0.5, 0.87, 1.33, 1.69]
    for clean in (audio, speech(pause=0)):
        assert not coded(clean, 48000, tmp_path / "a.opus", 0.93)  # About 24 kbit/s.
    audio[np.add.outer(np.rint(np.array(starts) * 48000).astype(int), range(4800))] = 0
    gaps = coded(audio, 48000, tmp_path / "a.opus", 0.93)
    # The decoder may carry the voice on for one more period.
    np.testing.assert_allclose([gap[:2] for gap in gaps], np.add.outer(starts, [-0.005, 0.105]), atol=0.015)


@pytest.mark.parametrize("release", [0.02, 0.05])
def test_a_released_note_in_a_lossy_file_is_no_dropout(tmp_path, release):
    assert not coded(
        MUSIC * np.interp(TIME % 0.5, [0.3, 0.3 + release], [1, 0]), RATE, tmp_path / "a.mp3", 0.5
    )


@pytest.mark.parametrize(("fade", "length", "power"), [(88, 900, 1), (220, 200, 1), (400, 6000, 1.5)])
def test_a_faded_dropout_is_found_with_its_fades(fade, length, power):
    ((start, stop, _, kind),) = found(faded(9000, fade, length, power))
    assert kind == "faded silence"
    assert 0 <= 9000 - start <= fade + 88 and 0 <= stop - (9000 + 2 * fade + length) <= fade + 88


@pytest.mark.parametrize("suffix", ["", ".mp3", ".ogg", ".opus"])
def test_no_edge_clicks_after_a_resampler_or_codec(tmp_path, suffix):
    def passed_on(audio, name):
        audio = quantise(resample(audio, RATE, 48000))
        if suffix:
            write_audio(tmp_path / (name + suffix), audio, 48000)
        return read_audio(tmp_path / (name + suffix))[0][:, 0] if suffix else audio

    damaged = passed_on(replaced(22050, np.zeros(882)), "damaged")
    ((start, stop, *_),) = found(damaged, rate=48000)
    high_pass = scipy.signal.butter(8, 6000, "high", fs=48000, output="sos")
    repaired, clean = (
        np.abs(scipy.signal.sosfiltfilt(high_pass, audio))
        for audio in (inpaint(damaged, 48000, method="lpc"), passed_on(MUSIC, "clean"))
    )
    assert stop - start < 2400
    for edge in (start, 24000, 24960, stop):
        assert repaired[edge - 48 : edge + 48].max() < 2 * clean[edge - 48 : edge + 48].max()


@pytest.mark.parametrize(("offset", "swell"), [(0.01, 0), (-0.06, 0), (0, 200), (0.005, 130)])
def test_a_codecs_offset_and_pre_echo_do_not_hide_a_dropout(offset, swell):
    noise = np.random.default_rng(0).standard_normal(2000)
    audio = replaced(9000, offset * np.exp(-TIME[:2000] * 19) + 1e-4 * noise)
    audio[11000 : 11000 + swell] *= np.geomspace(0.01, 1, swell)
    source = ArraySource(audio, RATE)
    source.lossy = True
    (gap,) = detect_gaps(source)
    assert 8400 < gap.start * RATE <= 9000 and 11000 + swell // 2 <= gap.end * RATE < 12000


def test_holes_are_gaps_and_those_left_silent_are_named():
    source = ArraySource(np.r_[np.zeros(900), MUSIC], RATE)
    source.holes = np.array([[0, 900]])  # Silence at the start is no dropout otherwise.
    assert [(gap.start, round(gap.end * RATE), gap.label) for gap in detect_gaps(source)] == [
        (0, 900, "lost packets")
    ]
    assert not locate_damage(source, None).warnings
    assert "lost at 0.000 s" in locate_damage(source, [(0.5, 0.6)]).warnings[0]


@few
@given(start=st.integers(2000, 40000), length=st.integers(1, 60), size=st.sampled_from([-0.5, 0.05]))
def test_a_click_is_found_to_the_sample_and_only_on_request(start, length, size):
    audio = np.stack([MUSIC, replaced(start, MUSIC[start : start + length] + size)], axis=1)
    assert found(audio, "all") == [(start, start + length, 1, "click")]
    assert found(audio, "splices") == found(audio) == []


def test_soft_clicks_among_loud_ones():
    audio, starts = MUSIC.copy(), np.arange(2000, 42000, 400)
    audio[starts] += np.resize([0.8, -0.02, 0.1], len(starts))
    assert found(audio, "clicks") == [(start, start + 1, None, "click") for start in starts]


def test_two_clicks_in_a_row_spare_the_samples_between():
    audio, starts = MUSIC.copy(), [9000, 9100]
    audio[np.add.outer(starts, range(3))] += 0.2
    assert found(audio, "clicks") == [(start, start + 3, None, "click") for start in starts]


def test_clipping_under_a_click_is_no_held_value():
    audio = quantise((0.8 * np.sin(2 * np.pi * 110 * TIME) + MUSIC / 4).clip(-0.3, 0.3))
    audio[[15000, 30000]] = 0.6, -0.6
    assert found(audio) == []


def test_like_clicks_on_a_test_tone_are_no_loop():
    audio, starts = quantise(0.3 * np.sin(2 * np.pi * 441 * TIME)), [10000, 20000, 30000]
    audio[starts] += 0.3
    assert [gap[0] for gap in found(audio, "clicks")] == starts


@pytest.mark.parametrize(("length", "copies"), [(64, 1), (512, 1), (4096, 1), (480, 5)])
def test_a_repeated_buffer(length, copies):
    audio = replaced(20000, np.tile(MUSIC[20000 - length : 20000], copies))
    assert found(audio, "all") == [(20000, 20000 + length * copies, None, "repeat")]


def test_a_repeated_buffer_after_resampling():
    audio = resample(replaced(22050, MUSIC[22050 - 441 : 22050]), RATE, 48000)
    ((start, stop, _, kind),) = found(audio, "repeats", 48000)
    assert kind == "repeat" and 23800 < start < 24000 and 24480 < stop < 24680


def test_nearly_all_splices_are_found_and_smoothed_in_place():
    """One whose two sides happen to meet leaves too little to find."""
    missed = 0
    for start, length in np.random.default_rng(0).integers([2000, 16], [35000, 4096], (20, 2)).tolist():
        audio = np.delete(MUSIC, range(start, start + length))
        if not (findings := found(audio, "all")):
            missed += 1
            continue
        ((first, last, _, kind),) = findings
        assert kind == "splice" and first < start - 50 and start + 50 < last < first + 0.003 * RATE
        repaired = inpaint(audio, RATE, find="splices")
        assert repaired.shape == audio.shape
        assert np.abs(np.diff(repaired, 2)).max() < 1.5 * np.abs(np.diff(MUSIC, 2)).max()
    assert missed <= 1


@pytest.mark.parametrize(("length", "depth_db"), [(900, 12), (3000, 20)])
def test_a_dip(length, depth_db):
    audio = quantise(
        replaced(20000, MUSIC[20000 : 20000 + length] * 10 ** (-depth_db * np.hanning(length) / 20))
    )
    ((start, stop, _, kind),) = found(audio, "dips")
    assert kind == "dip" and stop - start < 1.5 * length
    assert np.sum((audio - MUSIC)[start:stop] ** 2) > 0.97 * np.sum((audio - MUSIC) ** 2)


def test_a_dip_in_the_noise_of_a_pause_is_left_alone():
    dipped = replaced(20000, MUSIC[20000:23000] * 10 ** (-np.hanning(3000)))
    assert len(found(dipped / 1000, "dips")) == 1
    assert found(np.r_[dipped / 1000, strings(1) * np.minimum(10 * TIME, 1)], "dips") == []


def drums():
    beat, random = TIME[: RATE // 8], np.random.default_rng(0)
    kick = np.sin(2 * np.pi * (50 * beat + 3 * (1 - np.exp(-40 * beat)))) * np.exp(-30 * beat)
    hits = [kick] + [
        random.standard_normal(len(beat)) * np.exp(-decay * beat) / 5 for decay in (200, 40, 400)
    ]
    return 0.6 * np.tile(np.concatenate(hits), 4)


def notes(hertz, rest):
    time = TIME[: RATE // 4]
    envelope = np.minimum(np.minimum(time, time[::-1]) / 0.005, 1)
    tones = [0.3 * envelope * np.sin(2 * np.pi * each * time) for each in hertz]
    return np.concatenate([np.pad(tone, (0, rest)) for tone in tones])


CLEAN = {
    "a drum machine": drums,
    "drums over a chord": lambda: drums()[:RATE] + MUSIC / 2,
    "a loop with a seam": lambda: np.tile(
        np.r_[MUSIC[:9000] * np.linspace(1, 0.5, 9000)] + strings(1)[:9000] * np.linspace(0, 1, 9000), 5
    ),
    "staccato on one note": lambda: notes([440] * 6, 2000),
    "two notes with a rest": lambda: notes([440, 587], 2000),
    "a sawtooth bass": lambda: np.pad(0.3 * (np.arange(RATE) % 800 / 400 - 1), 5000),
    "a tone that meets zero": lambda: 0.5 * np.sin(2 * np.pi * RATE / 20 * TIME),
    "a pulse wave": lambda: np.resize([0.3] * 5 + [0] * 4 + [-0.3] * 5 + [0] * 4, RATE),
    "a fast sawtooth": lambda: np.resize(np.linspace(-0.9, 0.9, 50), RATE),
    "full-scale noise": lambda: np.pad(np.random.default_rng(0).uniform(-1, 1, 20000), 9000),
    "quiet music": lambda: MUSIC / 300,
    "silence": lambda: 0 * TIME,
    "a moment": lambda: MUSIC[:40],
    "one sample": lambda: MUSIC[:1],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CLEAN)
def test_clean_music_has_no_findings(name):
    assert found(quantise(CLEAN[name]()), "all") == []


def test_find_adds_to_given_gaps_and_refuses_other_names():
    audio = replaced(9000, np.zeros(500))
    audio[30000] += 0.5
    assert locate_damage(ArraySource(audio, RATE), [(0.5, 0.6)], ["clicks"]).anywhere.tolist() == [
        [22050, 26460],
        [30000, 30001],
    ]
    with pytest.raises(InputError, match="cannot find 'hum'; choose from clicks, repeats, splices, dips"):
        inpaint(audio, RATE, find="clicks,hum")


def test_labels_and_reports_name_each_kind(tmp_path, capsys):
    audio, source, report = replaced(9000, np.zeros(10)), str(tmp_path / "a.wav"), tmp_path / "a.json"
    audio[20000] += 0.5
    write_audio(source, np.delete(audio, range(30000, 30300)), RATE)
    assert main(["detect", source, "--find", "clicks,splices"]) == 0
    labels, summary = capsys.readouterr()
    assert [line.split("\t")[2] for line in labels.splitlines()] == ["zeros", "click", "splice"]
    assert "1 dropout, 1 click, 1 splice found" in summary
    assert (
        main(["inpaint", source, "-o", str(tmp_path / "b.wav"), "--find", "all", "--report", str(report)])
        == 0
    )
    (entry,) = json.loads(report.read_text())["files"]
    assert [gap["kind"] for gap in entry["gaps"]] == ["zeros", "click", "splice"]
