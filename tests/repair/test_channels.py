"""The image of a recording with several channels is kept."""

import numpy as np
import pytest
from scipy.signal import lfilter

from cqtdiff_jax.repair.crossfeed import fit_crossfeed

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


@pytest.mark.parametrize("method", ["lpc", "diffusion"])
@pytest.mark.parametrize(
    ("delay", "taps"), [(160, [0.5, 0.3, 0.1]), (-160, [-1, 0.9]), (3, [1, *[0] * 70, 0.6])]
)
def test_a_delayed_and_filtered_copy_comes_back(refill, noise_model, sdr, method, delay, taps):
    """The sound repeats, so that the diffusion method has donors, which must not spoil the prediction."""
    noise_model()
    random = np.random.default_rng(0)
    swell = np.repeat(random.uniform(0.01, 0.1, 40), 400)
    source = lfilter([1], [1, -0.5], np.tile(swell, 2) * random.standard_normal(32000))
    audio = np.stack([source, lfilter(taps, [1], np.roll(source, delay)), random.normal(0, 0.1, 32000)], 1)
    audio += 0.01 * audio.std(0) * random.standard_normal(audio.shape) + 0.02
    repaired = refill(audio, RATE, [(1.0, 1.5, 1)], method=method)
    assert sdr(audio[8000:12000, 1] - 0.02, repaired[8000:12000, 1] - 0.02) > 28


def test_channels_that_drop_out_in_turn_borrow_from_each_other(refill, noise_model, sdr):
    noise_model()
    source = 0.1 * np.random.default_rng(0).standard_normal(16000)
    audio = np.stack([source, np.roll(source, 9)], axis=1)
    repaired = refill(audio, RATE, [(1.0, 1.05, 0), (1.08, 1.12, 1)])
    assert (
        min(
            sdr(audio[8000:8400, 0], repaired[8000:8400, 0]), sdr(audio[8640:8960, 1], repaired[8640:8960, 1])
        )
        > 30
    )


@pytest.mark.parametrize("share", [0, 0.8])
def test_no_filter_is_fitted_to_what_is_unrelated_or_a_mere_multiple(share):
    one, other = lfilter([1], [1, -0.95], np.random.default_rng(0).standard_normal((2, 12000)))
    known = np.ones((2, 12000), bool)
    known[1, 5000:7000] = False
    assert fit_crossfeed(np.stack([one, share * one + other]), known, 1, ~known[1], [0], RATE) is None


def test_a_note_that_unrelated_channels_both_hold_is_no_reason_for_a_filter():
    notes = np.sin(0.3 * np.arange(12000) + np.array([[0], [np.pi / 2]]))
    known = np.ones((2, 12000), bool)
    known[1, 5000:7000] = False
    audio = notes + np.random.default_rng(0).standard_normal((2, 12000))
    assert fit_crossfeed(audio, known, 1, ~known[1], [0], RATE) is None


def test_a_bass_channel_gets_no_treble(refill):
    bass = 0.2 * np.sin(np.arange(16000) * 2 * np.pi * 50 / RATE)
    full = bass + 0.1 * np.random.default_rng(0).standard_normal(16000)
    repaired = refill(np.stack([full, bass], axis=1), RATE, [(*GAP, 1)], method="lpc")
    np.testing.assert_allclose(repaired[:, 1], bass, atol=0.005)


def test_a_click_in_a_quiet_channel_is_not_amplified_into_the_gap(refill, music):
    audio = music()[:, None] * [1.0, 0.01]
    audio[8800, 1] = 0.5
    assert np.abs(refill(audio, RATE, [(*GAP, 0)], method="lpc")[:, 0]).max() < 0.5
