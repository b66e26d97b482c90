"""Filling from donors. The model here fills with noise, so every note that comes back is a donor's."""

import json

import numpy as np
import pytest
import soundfile

from cqtdiff_jax import InputError, inpaint
from cqtdiff_jax.audio import resample
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.evaluation.metrics import onset_correlation
from cqtdiff_jax.files import demo
from cqtdiff_jax.repair import Gap, Repairer
from cqtdiff_jax.repair.donors import index
from cqtdiff_jax.repair.donors.library import Library

GAP = (6.7, 7.3)  # In the fourth bar.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def inside(audio, rate=8000, gap=GAP):
    return audio[round(gap[0] * rate) : round(gap[1] * rate)]


def holed(audio, rate=8000, gaps=(GAP,), value=0.0):
    audio = audio.copy()
    for gap in gaps:
        inside(audio, rate, gap)[:] = value
    return audio


@pytest.mark.parametrize("rate", [8000, 22050, 96000])
def test_a_repeated_bar_comes_back_and_nothing_else_changes(song, repair, sdr, rate):
    clean = song("ABCBD", rate)
    result, job = repair(holed(clean, rate), rate, [GAP])
    assert sdr(inside(clean, rate), inside(result, rate)) > 12
    np.testing.assert_array_equal(holed(result, rate), holed(clean, rate))
    (found,) = job.donors
    assert (found.start, found.stop, found.unmatched) == (round(6.7 * rate), round(7.3 * rate), False)
    assert found.donors[0].seconds == pytest.approx(2.7, abs=1 / rate) and found.donors[0].file is None
    fits = [donor.fit for donor in found.donors]
    assert fits == sorted(fits, reverse=True) and fits[0] > 0.7 > fits[1]


def test_where_nothing_fits_the_fill_is_the_models_own(repair):
    noise = 0.05 * np.random.default_rng(0).standard_normal(80000)
    result, job = repair(noise, 8000, [GAP, (2, 2.1)])
    np.testing.assert_array_equal(result, repair(noise, 8000, [GAP, (2, 2.1)], search=False)[0])
    assert [(found.donors, found.unmatched) for found in job.donors] == [((), False), ((), True)]


def test_a_short_gap_takes_a_true_repeat_but_no_passage_that_is_worse_than_holding(repair):
    def chords(*roots):
        time = np.arange(8000) / 8000
        notes = [sum(np.sin(2 * np.pi * root * n * time) / n for n in (1, 1.5, 2, 3)) for root in roots]
        return 0.05 * (notes * np.exp(-time)).ravel() + np.random.default_rng(0).normal(
            0, 1e-3, 8000 * len(roots)
        )

    def donors(audio, end):
        return repair(audio, 8000, [(1.45, end)])[1].donors[0].donors

    similar, repeated = chords(200, 300, 420, 206, 309, 433), chords(200, 300, 420, 200, 300, 420)
    assert not donors(similar, 1.55) and donors(similar, 1.8)
    assert donors(repeated, 1.55)[0].seconds == pytest.approx(4.45, abs=0.03)


def test_speech_takes_no_other_words_but_does_take_a_repeat_of_its_waveform(repair):
    """Each syllable glides in pitch, and has a vowel of its own."""
    random, time, syllables = np.random.default_rng(0), np.arange(1600) / 8000, []
    for start, glide, formant in random.uniform([100, -150, 400], [160, 150, 2000], (100, 3)):
        harmonics = np.arange(1, 20)[:, None]
        partials = np.sin(2 * np.pi * harmonics * (start + glide * time) * time)
        syllables.append(
            (partials / (1 + ((harmonics * start - formant) / 200) ** 2)).sum(0) * np.hanning(1600)
        )
    speech, gap = 0.05 * np.concatenate(syllables) + random.normal(0, 1e-4, 160000), (4.05, 4.4)
    assert not repair(speech, 8000, [gap])[1].donors[0].donors
    assert repair(speech, 8000, [gap], references=[(speech[64000:], 8000)])[1].donors[0].donors
    speech[96000:120000] = speech[24000:48000]
    assert repair(speech, 8000, [gap])[1].donors[0].donors[0].seconds == pytest.approx(13.05, abs=0.001)


def test_classical_methods_and_short_gaps_build_no_index(song, repair, monkeypatch):
    monkeypatch.setattr(index, "build_index", None)
    assert repair(song("ABCBD"), 8000, [GAP], method="lpc")[1].donors == []
    assert repair(song("ABCBD"), 8000, [(6.7, 6.72)])[1].donors == []
    assert repair(song("ABCBD"), 8000, [GAP], search=False)[1].donors == []


@pytest.mark.parametrize("other", [Gap(2.9, 3.0), Gap(3.0, 3.001, 1)])
def test_no_donor_is_damaged(song, repair, other):
    _, job = repair(np.tile(song("ABCBDB")[:, None], 2), 8000, [GAP, other])
    starts = [donor.seconds for donor in job.donors[-1].donors]
    assert starts[0] == pytest.approx(10.7, abs=0.001)
    assert not any(start < gap[1] and gap[0] < start + 0.6 for start in starts for gap in (GAP, other))


def test_boxes_and_cuts_are_damage_too(song):
    job = Repairer()._array_job(song("AB"), 8000, [(1, 1.5), Gap(2, 2.25, band=(500, 900))], 0)
    job.cuts.append((30000, 30100))
    damaged = Library().search_for(job, guides=False).own.damaged
    assert damaged.tolist() == [[8000, 12000], [16000, 18000], [30000, 30100]]


def test_what_lies_in_the_gaps_is_ignored(song, repair):
    gaps = [GAP, (2.3, 2.4)]  # The second is in the context of the first one's donor.
    first, *others = (repair(holed(song("ABCBD"), 8000, gaps, x), 8000, gaps)[0] for x in (0, np.nan, 1e30))
    for other in others:
        np.testing.assert_array_equal(first, other)


@pytest.mark.parametrize("gap", [(0, 0.5), (9.5, 10)])
def test_a_gap_at_an_end_has_donors(song, repair, sdr, gap):
    clean = song("BCBDB")
    result, _ = repair(holed(clean, gaps=[gap]), 8000, [gap])
    assert sdr(inside(clean, gap=gap), inside(result, gap=gap)) > 8


def test_the_level_and_an_offset_do_not_matter(song, repair, sdr):
    clean = song("ABCBD") * np.interp(np.arange(80000), [36000, 44000], [1, 0.3])
    result, _ = repair(1e-3 * holed(clean) + 5e-6, 8000, [GAP])
    assert sdr(inside(clean), 1e3 * (inside(result) - 5e-6)) > 12


def test_the_image_holds(song, repair, sdr):
    mono = song("ABCBD")
    clean = np.stack([mono, mono, -0.3 * mono, 0 * mono, song("EFGFH")], 1)
    result = inside(repair(holed(clean), 8000, [GAP])[0])
    np.testing.assert_array_equal(result[:, 0], result[:, 1])
    assert sdr(-0.3 * result[:, 0], result[:, 2]) > 50 and not result[:, 3].any()
    assert min(sdr(inside(clean)[:, channel], result[:, channel]) for channel in (0, 4)) > 12


def test_an_intact_channel_is_better_than_a_donor(song, repair, sdr):
    mono = song("ABCBD")
    inside(mono)[:] += inside(song("EFGHI"))  # Played only this once.
    clean = np.stack([mono, 0.5 * mono + 0.1 * song("EFGFH")], 1)
    result, _ = repair(clean, 8000, [(*GAP, 1)])
    np.testing.assert_array_equal(result[:, 0], mono)
    assert sdr(inside(clean)[:, 1], inside(result)[:, 1]) > 15


def test_a_donor_at_another_tempo_brings_the_notes_in_time(song, repair):
    clean, gap = song("ABCDE"), (4.3, 5.7)
    slower = np.pad(clean.reshape(-1, 1600), ((0, 0), (0, 96)), "reflect").ravel()
    result, _ = repair(holed(clean, gaps=[gap]), 8000, [gap], references=[(slower, 8000)])
    assert onset_correlation(clean, result, holed(clean, gaps=[gap]) == 0, 8000) > 0.7


def test_takes_come_from_other_donors_best_first(song, repair):
    clean, endings = song("ABCBDBEBFB"), song("GHIJK")
    for bar, noise in ((5, 1e-3), (7, 2e-3)):  # These two go another way in the middle. The last is a copy.
        inside(clean, gap=(2 * bar + 0.8, 2 * bar + 1.2))[:] = endings[bar * 3200 :][:3200]
        clean[bar * 16000 :][:16000] += noise * np.random.default_rng(bar).standard_normal(16000)
    takes = [repair(holed(clean), 8000, [GAP], take) for take in range(3)]
    assert [round(job.donors[0].donors[0].seconds, 2) for _, job in takes[1:]] == [10.7, 14.7]
    middles = np.abs(np.fft.rfft([inside(result, gap=(6.8, 7.2)) for result, _ in takes]))
    assert np.corrcoef(middles)[np.triu_indices(3, 1)].max() < 0.7


def test_a_reference_may_have_another_rate_level_start_and_channel_count(song, repair, sdr):
    clean = song("ABCDE", 16000)[:, None] * [1, 0.4]
    copy = 0.03 * resample(clean[12345:, 0], 16000, 11025)
    result, job = repair(holed(clean, 16000), 16000, [GAP], references=[(copy, 11025)])
    assert sdr(inside(clean, 16000), inside(result, 16000)) > 12
    seconds, file, _ = job.donors[0].donors[0]
    assert seconds == pytest.approx(6.7 - 12345 / 16000, abs=2e-4) and file == "reference 1"


def test_a_dropout_in_a_reference_is_no_donor(song, repair):
    damaged = holed(song("ABCBD"), gaps=[(6.82, 7.1)])
    _, job = repair(damaged, 8000, [(6.82, 7.1)], references=[(damaged, 8000)])
    assert all(abs(donor.seconds - 6.82) > 0.28 for donor in job.donors[0].donors)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"references": "take2.wav"}, "is a list"),
        ({"references": ["missing.wav"]}, "cannot read missing.wav"),
        ({"references": [np.zeros(9)]}, "a reference is a file or"),
        ({"references": [(np.zeros(9), 10)]}, "at 10 Hz"),
        ({"references": [(np.zeros(9), 8000)], "search": False}, "need the diffusion method"),
        ({"references": [(np.zeros(9), 8000)], "method": "lpc"}, "need the diffusion method"),
    ],
)
def test_bad_references_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        inpaint(np.ones(8000), 8000, [(0.4, 0.5)], **settings)


def test_a_reference_that_is_too_short_or_silent_changes_nothing(song, repair):
    alone, _ = repair(song("ABCBD"), 8000, [GAP])
    useless = [(np.ones(3), 8000), (np.zeros(40000), 8000)]
    np.testing.assert_array_equal(repair(song("ABCBD"), 8000, [GAP], references=useless)[0], alone)


def test_the_command_reports_donors_and_indexes_each_file_once(
    song, noise_model, tmp_path, monkeypatch, capsys
):
    noise_model()
    monkeypatch.chdir(tmp_path)
    built, build = [], index.build_index
    monkeypatch.setattr(index, "build_index", lambda source: built.append(source.path.name) or build(source))
    noise = 0.02 * np.random.default_rng(0).standard_normal(80000)
    soundfile.write("in.wav", np.concatenate([holed(song("ABCDE"), value=0.5), noise]), 8000)
    soundfile.write("copy.flac", song("CDE", 16000), 16000)
    command = [
        "inpaint",
        "in.wav",
        "--gap",
        "6.7",
        "7.3",
        "--gap",
        "15",
        "15.5",
        "--takes",
        "2",
        "--report",
        "-o",
    ]
    assert main([*command, "out.wav", "--reference", "copy.flac", "in.wav"]) == 0
    assert built == ["in.wav", "copy.flac"] and "no donor for 1 long gap" in capsys.readouterr().out
    first, second = json.loads((tmp_path / "out.wav.json").read_text())["files"][0]["gaps"]
    assert first["donors"][0] == {
        "start": pytest.approx(2.7, abs=2e-4),
        "file": "copy.flac",
        "fit": pytest.approx(0.9, abs=0.1),
    }
    assert (first["unmatched"], second["unmatched"], second["donors"]) == (False, True, [])

    # Another choice of donors is another result, and a reference is never an output.
    assert main([*command, "out.wav"]) == main([*command, "out.wav", "--no-search"]) == 1
    assert main([*command, "copy.flac", "--reference", "copy.flac", "--overwrite"]) == 1
    assert soundfile.info("copy.flac").samplerate == 16000


def test_the_demos_long_gap_gets_its_notes_back(repair):
    clean, rate = soundfile.read(demo.PIECE)
    in_gap = holed(np.ones(len(clean)), rate, demo.GAPS[-1:]) == 0
    found, alone = (
        repair(holed(clean, rate, demo.GAPS), rate, demo.GAPS, search=on)[0] for on in (True, False)
    )
    assert (
        onset_correlation(clean, found, in_gap, rate) > 0.35 > onset_correlation(clean, alone, in_gap, rate)
    )
