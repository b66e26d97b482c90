"""`--close` cuts inserted silences, and never lost audio."""

import json

import numpy as np
import pytest
from damage.chords import MUSIC, RATE, TIME, faded, quantise, strings

from cqtdiff_jax import inpaint
from cqtdiff_jax.audio import read_audio, resample, write_audio
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.damage.joins import close_gaps
from cqtdiff_jax.damage.locate import locate_damage


def test_close_takes_out_what_was_inserted_and_fills_what_was_lost(tmp_path, capsys):
    clean = np.stack([MUSIC, strings(1)], axis=1)
    audio, source, output = clean.copy(), str(tmp_path / "a.wav"), tmp_path / "b.wav"
    audio[30000:30900] = 0
    write_audio(source, np.insert(audio, [9000] * 1024 + [18000] * 64, 0, axis=0), RATE)
    command = ["inpaint", source, "-o", str(output), "--method", "lpc", "--overwrite", "--report"]
    assert main(command) == 0
    assert "gaps at 0.204, 0.431 s would join exactly" in capsys.readouterr().err
    assert len(read_audio(output)[0]) == RATE + 1088
    assert main([*command[:-1], "--close", "--report", str(tmp_path / "r.json")]) == 0
    assert "would join" not in capsys.readouterr().err
    repaired = read_audio(output)[0]
    np.testing.assert_array_equal(*(np.delete(x, range(30000, 30900), axis=0) for x in (repaired, clean)))
    assert np.std((repaired - clean)[30000:30900]) < 0.5 * np.std(clean)
    (entry,) = json.loads((tmp_path / "r.json").read_text())["files"]
    cuts = [(gap["start_frame"], gap["end_frame"]) for gap in entry["gaps"] if gap.get("removed")]
    assert cuts == [(9000, 10024), (19024, 19088)]


def cuts(audio, rate=RATE):
    source = ArraySource(quantise(audio), rate)
    return list(close_gaps(source, locate_damage(source, None), close=True).cuts)


@pytest.mark.parametrize("rate", [16000, 48000])
def test_no_lost_packet_is_cut_out_of_hiss(rate):
    """Across noise, and often across faint music in it, any seam is smooth."""
    hiss = 2e-3 * np.random.default_rng(0).standard_normal(2 * rate)
    audio = resample(np.r_[MUSIC / 30, strings(1) / 100], RATE, rate) + hiss
    audio.reshape(-1, rate // 50)[5:-5:3] = 0
    assert cuts(audio, rate) == []
    source = ArraySource(audio, rate)
    assert not close_gaps(source, locate_damage(source, None), close=False).warnings


def test_a_weak_seam_is_cut_only_among_insertions_and_never_beside_a_loss():
    faint = MUSIC / 100 + 2e-3 * np.random.default_rng(0).standard_normal(RATE)
    audio, weak = np.r_[faint, strings(1)], (20000, 20512)
    assert cuts(np.insert(audio, [20000] * 512, 0)) == []
    starts = [20000, 52000, 60000, 68000]
    assert weak in cuts(np.insert(audio, np.repeat(starts, 512), 0))
    audio[80000:80512] = 0
    assert [start for start, _ in cuts(np.insert(audio, np.repeat(starts, 512), 0))] == [52512, 61024, 69536]


@pytest.mark.parametrize("noise", [0, 1e-4, 1e-2])
def test_whole_periods_lost_from_a_rich_tone_are_not_cut(noise):
    audio = sum(0.2 * np.sin(2 * np.pi * 200 * n * TIME + n * n) / n for n in range(1, 20))
    audio = audio + noise * np.random.default_rng(0).standard_normal(RATE)
    for start, periods in ((5003, 2), (12050, 4), (20100, 12), (31007, 24)):
        audio[start : start + periods * RATE // 200] = 0
    assert cuts(audio) == []


def test_a_hole_in_the_timestamps_is_never_closed():
    source = ArraySource(np.insert(MUSIC, [9000] * 1000, 0), RATE)
    damage = locate_damage(source, [(9000 / RATE, 10000 / RATE)])
    assert close_gaps(source, damage, close=True).cuts == [(9000, 10000)]
    source.holes = np.array([[9000, 10000]])
    assert not close_gaps(source, damage, close=True).cuts
    assert not close_gaps(source, damage, close=False).warnings


def test_close_keeps_a_zero_of_the_music_and_trims_a_wide_mark():
    clean = MUSIC - MUSIC[9000]
    audio = np.insert(clean, [9000] * 1000, 0)
    np.testing.assert_array_equal(inpaint(audio, RATE, close=True), clean)
    np.testing.assert_array_equal(inpaint(audio, RATE, [(8900 / RATE, 10100 / RATE)], close=True), clean)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "audio",
    [
        faded(9000, 200, 900),
        np.where((TIME < 0.2003) | (TIME >= 0.2203), quantise(0.3 * np.sin(2 * np.pi * 1000 * TIME)), 0),
    ],
    ids=["faded", "whole periods of a tone"],
)
def test_lost_audio_is_not_closed_though_its_sides_meet(audio):
    repaired = inpaint(audio, RATE, close=True, method="lpc")
    assert len(repaired) == len(audio) and repaired[9300:9600].std() > 0.03
