"""The image of a recording with several channels is kept."""

import numpy as np
import pytest

RATE = 8000
GAP, HOLE = (1.0, 1.2), slice(8000, 9600)


@pytest.mark.parametrize("rate", [8000, 12000])
@pytest.mark.parametrize("gaps", [[GAP], [(0.4, 1.6)], [(1.0, 1.2, 0), (1.1, 1.3, 2)], [(0.4, 1.6, 2)]])
def test_copies_stay_copies_and_silence_stays_silent(refill, music, noise_model, gaps, rate):
    noise_model()
    one, other = music(rate=rate), music(rate=rate) + music(rate=rate, seed=1)
    repaired = refill(np.stack([one, other, one, 0 * one, -other], axis=1), rate, gaps).T
    np.testing.assert_array_equal(repaired[0], repaired[2])
    np.testing.assert_array_equal(repaired[1], -repaired[4])
    assert not repaired[3].any() and repaired[0].all()


def test_a_panned_source_keeps_its_place_and_costs_one_window(refill, music, noise_model):
    model = noise_model()
    repaired = refill(music()[:, None] * [0.3, 1.0], RATE, [GAP])
    np.testing.assert_allclose(repaired[:, 0], 0.3 * repaired[:, 1], atol=1e-12)
    assert [len(call) for call in model.calls] == [1]


@pytest.mark.parametrize("width", [0.1, 0.5, 1.0])
@pytest.mark.parametrize("gap", [GAP, (0.5, 1.5)])
def test_the_correlation_between_channels_is_kept(refill, noise_model, width, gap):
    noise_model()
    mid, side = 0.1 * np.random.default_rng(0).standard_normal((2, 16000))
    audio = np.stack([mid + width * side, mid - width * side], axis=1)
    fill = refill(audio, RATE, [gap])[HOLE]
    assert np.corrcoef(fill.T)[0, 1] == pytest.approx(np.corrcoef(audio.T)[0, 1], abs=0.08)
    np.testing.assert_allclose(fill.std(axis=0), audio.std(axis=0), rtol=0.15)


def test_a_gap_in_one_channel_borrows_from_the_other(refill):
    shared, own = 0.1 * np.random.default_rng(0).standard_normal((2, 16000))
    audio = np.stack([shared, 0.8 * shared + 0.05 * own], axis=1)
    error = refill(audio, RATE, [(*GAP, 1)], method="lpc") - audio
    assert not error[:, 0].any() and 0 < error[HOLE, 1].std() < 0.1 * audio[:, 1].std()


def test_a_bass_channel_gets_no_treble(refill):
    bass = 0.2 * np.sin(np.arange(16000) * 2 * np.pi * 50 / RATE)
    full = bass + 0.1 * np.random.default_rng(0).standard_normal(16000)
    repaired = refill(np.stack([full, bass], axis=1), RATE, [(*GAP, 1)], method="lpc")
    np.testing.assert_allclose(repaired[:, 1], bass, atol=0.02)


def test_a_click_in_a_quiet_channel_is_not_amplified_into_the_gap(refill, music):
    audio = music()[:, None] * [1.0, 0.01]
    audio[8800, 1] = 0.5
    assert np.abs(refill(audio, RATE, [(*GAP, 0)], method="lpc")[:, 0]).max() < 0.5
