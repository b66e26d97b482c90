"""A reference that holds the very samples. The model fills with noise, so no other fill is exact."""

import numpy as np
import pytest
import soundfile

from cqtdiff_jax.cli.main import main
from cqtdiff_jax.inference.solver import ModelSolver
from cqtdiff_jax.repair import Gap

RATE = 8000


@pytest.fixture
def disc():
    """Stereo in 16 bits, too steady for the index to tell one place from another."""
    return np.random.default_rng(0).normal(0, 3000, (6 * RATE, 2)).astype(np.int16)


def lost(audio, *spans, value=0):
    audio = audio.copy()
    for start, end in spans:
        audio[round(start * RATE) : round(end * RATE)] = value
    return audio


@pytest.mark.parametrize("offset", [0, 667, -30001])
def test_every_gap_comes_back_bit_for_bit(disc, repair, offset):
    gaps = [(0.2, 0.2005), (1, 1.1), (1.101, 1.2), (2, 4.5), (5.9, 6)]
    other = disc[offset:] if offset >= 0 else np.concatenate([disc[offset:][::-1], disc])
    result, job = repair(lost(disc, *gaps), RATE, [*gaps, (5, 5.1, 1)], references=[(other / 32768, RATE)])
    np.testing.assert_array_equal(result, disc)
    assert job.donors[1].donors == ((pytest.approx(1 - offset / RATE), "reference 1", 1.0),)


def test_the_offset_may_change_along_the_reference(disc, repair):
    gaps = [(n + 0.5, n + 0.55) for n in range(6)]
    other = np.delete(disc, np.arange(1, 6) * RATE, 0)
    np.testing.assert_array_equal(repair(lost(disc, *gaps), RATE, gaps, references=[(other, RATE)])[0], disc)


def test_a_loop_is_not_taken_for_the_place_itself(disc, repair):
    looped = np.concatenate([disc[:RATE]] * 4 + [disc[RATE:]])
    looped[20000:20400] //= 2
    result, _ = repair(lost(looped, (2.5, 2.55)), RATE, [(2.5, 2.55)], references=[(looped[100:], RATE)])
    np.testing.assert_array_equal(result, looped)


@pytest.mark.parametrize(("value", "frames"), [(0, 400), (0, 10), (1234, 12)])
def test_the_references_dropouts_are_filled_and_the_rest_is_pasted(disc, repair, value, frames):
    hole = slice(8800, 8800 + frames)
    other = lost(disc, (1.1, 1.1 + frames / RATE), (0.95, 0.99), value=value)
    result, _ = repair(lost(disc, (1, 1.3)), RATE, [(1, 1.3)], references=[(other[50:], RATE)])
    assert np.mean(result[hole] == value) < 0.1 and result[hole].std() > 100
    np.testing.assert_array_equal(np.delete(result, hole, 0), np.delete(disc, hole, 0))
    both, _ = repair(
        lost(disc, (1, 1.3)), RATE, [(1, 1.3)], references=[(other, RATE), (lost(disc, (1, 1.05)), RATE)]
    )
    np.testing.assert_array_equal(both, disc)


def test_damage_that_both_copies_have_is_not_passed_off_as_a_repair(song, repair):
    clicked = song("AB")
    clicked[9000] += 0.8
    settings = {"references": [(clicked[7:], RATE)]}
    assert abs(repair(clicked, RATE, [], find="clicks", **settings)[0][9000]) < 0.3
    (warning,) = repair(clicked, RATE, [(1.12, 1.13)], **settings)[1].warnings
    assert "1.120 s is unchanged" in warning


def test_a_box_keeps_its_other_bands_and_a_later_take_is_no_paste(disc, repair, monkeypatch):
    monkeypatch.setattr(ModelSolver, "takes_box", lambda *_: False)
    gaps, settings = [Gap(1, 1.02, band=(500, 900)), (1.04, 1.06)], {"references": [(disc, RATE)]}
    damaged = lost(disc, (1, 1.02), (1.04, 1.06))
    result, _ = repair(damaged, RATE, gaps, **settings)
    np.testing.assert_array_equal(result[8160:], disc[8160:])
    assert result[8000:8160].std() < 0.7 * disc.std()
    assert not np.array_equal(repair(damaged, RATE, gaps[1:], 1, **settings)[0][8160:], disc[8160:])


def test_the_command_mends_one_rip_from_another(disc, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("one.wav", lost(disc, (1, 1.1), (3, 3.02)), RATE)
    soundfile.write("two.flac", lost(disc, (4, 4.1))[667:], RATE)
    assert main(["inpaint", "one.wav", "-o", "out.flac", "--reference", "two.flac"]) == 0
    np.testing.assert_array_equal(soundfile.read("out.flac", dtype="int16")[0], disc)
