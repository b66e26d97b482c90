"""`inpaint` on arrays: what changes, what is kept, and what is refused."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cqtdiff_jax import InputError, inpaint
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.baselines import BASELINES
from cqtdiff_jax.damage.locate import locate_damage
from cqtdiff_jax.repair import Gap, Repairer
from cqtdiff_jax.repair.tasks import Job

RATE = 8000
GAP, HOLE = (1.0, 1.05), slice(8000, 8400)


def decibels(signal):
    return 10 * np.log10(np.mean(np.square(signal, dtype=float)))


def sdr(reference, restored):
    return decibels(reference) - decibels(reference - restored)


@pytest.mark.parametrize("method", BASELINES)
def test_a_mono_gap_gets_exactly_the_baselines_fill(music, method):
    audio = music(1.0, 44100)
    known = np.ones(len(audio), bool)
    known[22050:22491] = False
    expected = BASELINES[method](audio, known, 44100)
    np.testing.assert_array_equal(inpaint(audio, 44100, [(0.5, 0.51)], method=method), expected)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(data=st.data(), frames=st.integers(2, 24000), channels=st.integers(1, 3))
@pytest.mark.filterwarnings("ignore:the fill at")
def test_any_gaps_are_filled_and_nothing_else_changes(music, noise_model, data, frames, channels):
    rate = data.draw(st.sampled_from([4000, 8000, 11025]))
    method = data.draw(st.sampled_from(["diffusion", "lpc"]))
    noise_model()
    audio = np.stack([music(6, rate, 0) + c * music(6, rate, c) for c in range(channels)], axis=1)[:frames]
    missing, gaps = np.zeros(audio.shape, bool), []
    for _ in range(data.draw(st.integers(1, 6))):
        start = data.draw(st.integers(0, frames - 1))
        stop = min(start + data.draw(st.sampled_from([1, 2, 50, 900, 3300, 7000])), frames)
        channel = data.draw(st.none() | st.integers(0, channels - 1))
        missing[start:stop, slice(None) if channel is None else channel] = True
        gaps.append((start / rate, stop / rate, channel))
    damaged = np.where(missing, np.nan, audio)
    if missing.all(axis=0).any():
        with pytest.raises(InputError, match="all gap"):
            inpaint(damaged, rate, gaps, method=method)
        return
    repaired = inpaint(damaged, rate, gaps, method=method)
    np.testing.assert_array_equal(repaired[~missing], audio[~missing])
    assert np.abs(repaired).max() < 4 * np.abs(audio).max()
    other = inpaint(np.where(missing, 9.0, audio), rate, gaps[::-1], method=method)
    np.testing.assert_array_equal(other, repaired)


@pytest.mark.parametrize(
    ("dtype", "scale", "zero"),
    [("float32", 1, 0), ("int16", 2**15, 0), ("int32", 2**31, 0), ("uint8", 128, 128)],
)
def test_arrays_come_back_in_their_dtype_and_are_not_modified(music, dtype, scale, zero):
    audio = (music() * scale + zero).astype(dtype)
    damaged = audio.copy()
    damaged[HOLE] = 0
    repaired = inpaint(damaged, RATE, [GAP], method="lpc")
    assert repaired.dtype == dtype and repaired.shape == audio.shape and not damaged[HOLE].any()
    assert sdr(audio[HOLE] - float(zero), repaired[HOLE] - float(zero)) > 20


def test_integer_fills_clip_with_a_warning_instead_of_wrapping(noise_model):
    noise_model(gain=1.1)
    audio = np.tile(np.array([20000, -20000], "int16"), 8000)
    exact = inpaint(audio / 32768, RATE, [GAP]) * 32768
    with pytest.warns(UserWarning, match="clipped"):
        repaired = inpaint(audio, RATE, [GAP])
    np.testing.assert_array_equal(repaired, np.rint(exact).clip(-32768, 32767))


def test_gaps_are_detected_when_none_are_given(music):
    audio = music()
    damaged = audio.copy()
    damaged[HOLE] = 0
    assert sdr(audio[HOLE], inpaint(damaged, RATE, method="lpc")[HOLE]) > 20
    np.testing.assert_array_equal(inpaint(damaged, RATE, [], method="lpc"), damaged)


@pytest.mark.parametrize("gap", [GAP, (0.5, 1.5)])
def test_a_quiet_recording_gets_the_same_repair(refill, music, gap):
    audio = np.stack([music(), music() + music(seed=1)], axis=1)
    loud, quiet = (refill(audio * gain, RATE, [gap], method="lpc") / gain for gain in (1, 1e-3))
    assert sdr(loud, quiet) > 50


def test_a_result_depends_on_the_seed_but_not_on_batches_or_order(music, noise_model):
    gaps = [(0.1, 0.15), (0.5, 1.7), (2.5, 2.51)]
    items = [(np.stack([music(3, seed=n), music(3, seed=9)], 1), RATE, gaps, n) for n in range(5)]
    noise_model(batch_size=1)
    alone = [inpaint(*item[:3], seed=item[3]) for item in items]
    noise_model(batch_size=16)
    np.testing.assert_array_equal(list(Repairer().repair_arrays(items[::-1])), alone[::-1])
    assert not np.array_equal(inpaint(*items[0][:3], seed=1), alone[0])


def test_recordings_share_full_batches_and_are_drawn_lazily(music, noise_model):
    model = noise_model(batch_size=16)
    items = iter([(music(), RATE, [GAP], 0)] * 72)
    results = Repairer().repair_arrays(items)
    next(results)
    assert items.__length_hint__() == 40
    assert len(list(results)) == 71
    assert [len(call) for call in model.calls] == [16, 16, 16, 16, 8]


def test_close_gaps_share_a_window(music, noise_model):
    model = noise_model()
    inpaint(music(), RATE, [(1 + n / 100, 1.005 + n / 100) for n in range(30)])
    assert [len(call) for call in model.calls] == [1]


def test_progress_adds_up_to_the_gaps(music, noise_model):
    noise_model()
    source = ArraySource(np.stack([music(4), music(4), music(4, seed=1)], 1), RATE)
    job, steps = Job(source, locate_damage(source, [(0.1, 0.2), (0.21, 0.22), (1, 3)]), seed=0), []
    list(Repairer().run([job], steps.append))
    assert sum(steps) == pytest.approx(3) and min(steps) >= 0 and max(steps) < 2


@pytest.mark.parametrize(("gain", "problem"), [(np.nan, "not finite"), (30, "far louder")])
def test_a_wild_fill_is_replaced_with_a_warning(refill, music, noise_model, gain, problem):
    noise_model(gain=gain)
    with pytest.warns(UserWarning, match=f"1.000 s was {problem}"):
        repaired = refill(music(), RATE, [GAP])
    assert sdr(music()[HOLE], repaired[HOLE]) > 20


@pytest.mark.parametrize("gap", [(1, 7), (0, 5), (3, 8)])
@pytest.mark.parametrize("filler", ["lpc", "fading", "swelling"])
def test_a_long_fill_keeps_the_level_around_it(refill, music, noise_model, gap, filler):
    noise_model(gain=0.5 if filler == "fading" else 1.15)
    audio = music(8, noise=0.15)
    repaired = refill(audio, RATE, [gap], method="lpc" if filler == "lpc" else "diffusion")
    levels = [decibels(block) - decibels(audio) for block in repaired.reshape(-1, RATE // 4)]
    assert min(levels) > -4.5 and max(levels) < 4.5


def test_a_long_fill_moves_from_one_level_to_the_other():
    audio = np.random.default_rng(0).standard_normal(6 * RATE) * np.repeat([0.1, 0.01], 3 * RATE)
    levels = [decibels(block) for block in inpaint(audio, RATE, [(1, 5)], method="lpc").reshape(24, -1)]
    np.testing.assert_allclose(levels[4:20], np.linspace(-20, -40, 33)[1::2], atol=2)


@pytest.mark.parametrize("rate", [4000, 11025, 22050, 48000])
def test_a_fill_survives_the_trip_to_the_models_rate_and_back(music, noise_model, rate):
    model = noise_model()
    tone = lambda time: 0.3 * np.sin(2 * np.pi * 1000 * time)  # noqa: E731
    audio = tone(np.arange(rate // 2) / rate)
    truth = tone(np.arange(model.length) / RATE) * (
        1 + np.exp(-(((np.arange(model.length) - 2000) / 80) ** 2)) / 2
    )
    model.encode = lambda window, known, *_: (window, known, None, lambda *_: truth)
    time = np.arange(rate // 2) / rate
    expected = audio * (1 + np.exp(-(((time * RATE - 2000) / 80) ** 2)) / 2)
    assert sdr(expected, inpaint(audio, rate, [(0.2, 0.3)])) > 50


@pytest.mark.parametrize("seconds", [0.01, 0.1, 0.35, 1.0])
def test_the_band_that_the_model_lacks_has_no_hole(refill, noise_model, seconds):
    noise_model()
    audio = 0.1 * np.random.default_rng(0).standard_normal(48000)
    repaired = refill(audio, 24000, [(0.5, 0.5 + seconds)])
    middle = slice(round((0.5 + seconds / 4) * 24000), round((0.5 + seconds * 3 / 4) * 24000))
    before, after = (np.abs(np.fft.rfft(x[middle])) for x in (audio, repaired))
    high = np.fft.rfftfreq(len(audio[middle]), 1 / 24000) > 4000
    assert decibels(after[high]) == pytest.approx(decibels(before[high]), abs=3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gaps": [(1.1, 1.0)]}, "reversed"),
        ({"gaps": [(1.0, 1.0)]}, "empty"),
        ({"gaps": [(-0.1, 1.0)]}, "outside the recording"),
        ({"gaps": [(1.9, 2.1)]}, "outside the recording"),
        ({"gaps": [(0, 1), (1, 2)]}, "all gap"),
        ({"gaps": (1.0, 1.1)}, "each gap must be"),
        ({"gaps": [(1.0, np.nan)]}, "each gap must be"),
        ({"gaps": "gaps.csv"}, "list of"),
        ({"gaps": [(1.0, 1.1, 1)]}, "channel that the recording lacks"),
        ({"gaps": [Gap(1.0, 1.1, band=(200, 100))]}, "then a higher one"),
        ({"gaps": [GAP] * 100_001}, "limit of 100,000"),
        ({"audio": np.ones(40 * RATE), "gaps": [(1, 20), (19, 32)]}, "limit is 30 s"),
        (
            {"audio": np.broadcast_to(1.0, (200 * RATE, 64)), "gaps": [(n, n + 0.9) for n in range(200)]},
            "add up",
        ),
        ({"audio": np.r_[np.ones(12000), np.inf, np.ones(99)]}, "1.500000 s is NaN or infinite"),
        ({"audio": np.ones((2, 16000))}, "transpose"),
        ({"audio": np.ones((16000, 65))}, "limit of 64"),
        ({"audio": np.ones((9, 9, 9))}, "shape"),
        ({"audio": "song.wav"}, "real numbers"),
        ({"audio": []}, "empty"),
        ({"sample_rate": 44.1}, "whole number of Hz"),
        ({"sample_rate": 0}, "outside the limits"),
        ({"seed": -1}, "seed"),
        ({"batch_size": 0}, "batch size"),
        ({"method": "magic"}, "choose from diffusion, lpc"),
    ],
)
def test_bad_input_is_refused_in_one_line_before_the_model_loads(music, change, message):
    arguments = {"audio": music(), "sample_rate": RATE, "gaps": [GAP], "model": "no-such-model", **change}
    with pytest.raises(InputError, match=message) as refusal:
        inpaint(**arguments)
    assert "\n" not in str(refusal.value)
