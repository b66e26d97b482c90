import numpy as np
import pytest
import soundfile
from scipy.signal import butter, lfilter

from cqtdiff_jax.audio import read_audio, recording, resample, write_audio
from cqtdiff_jax.audio.sample_format import ULAW
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.damage.clipping import locate_clipping
from cqtdiff_jax.damage.tops import find_tops
from cqtdiff_jax.damage.wraps import Unwrapped, find_wraps
from cqtdiff_jax.repair import declip

RATE = 22050


def test_the_level_is_found_under_stray_peaks(partials):
    audio = partials(1.0, RATE).clip(-0.15, 0.2)
    audio[[3000, 9000]] = -0.6, 0.21
    audio[5000:5008] = 0.9  # A flat top of its own.
    assert locate_clipping(ArraySource(audio, RATE), None).levels.tolist() == [[0.15], [0.2]]


@pytest.mark.parametrize("suffix", [".wav", ".mp3", ".ogg"])
def test_ruffled_tops_are_found_and_restored(partials, sdr, tmp_path, suffix):
    clean = partials(1.0, RATE)
    write_audio(tmp_path / f"a{suffix}", resample(clean.clip(-0.15, 0.15), RATE, 24000), 24000)
    clipped, clean = read_audio(tmp_path / f"a{suffix}")[0][:24000, 0], resample(clean, RATE, 24000)
    levels = locate_clipping(ArraySource(clipped, 24000), None).levels
    assert ((levels > 0.11) & (levels < 0.15)).all()
    assert sdr(clean, declip(clipped, 24000)) > sdr(clean, clipped) + 6


def test_steady_tones_and_coarse_samples_are_no_plateau(partials):
    time, random = np.arange(RATE) / RATE, np.random.default_rng(0)
    sine = 0.5 * np.sin(2 * np.pi * 101.3 * time)
    reed = sum(0.3 * np.sin(2 * np.pi * 220.7 * n * time + n * n) / n for n in range(1, 7))
    noisy = sine + 0.003 * random.standard_normal(RATE)
    audio = np.stack([sine, noisy, reed, np.rint(partials(1.0, RATE) * 128) / 128], axis=1)
    assert np.isinf(locate_clipping(ArraySource(audio, RATE), None).levels).all()


HARMS = {
    "tilted": lambda x: lfilter(*butter(1, 20, "high", fs=RATE), x),
    "two levels": lambda x: x * np.where(np.arange(len(x)) < len(x) // 2, 1, 0.6),
    "faded": lambda x: x * np.linspace(1, 0.5, len(x)),
}


@pytest.mark.parametrize("harm", HARMS.values(), ids=HARMS)
def test_tops_that_no_one_level_describes_are_restored(partials, sdr, harm):
    original = partials(1.0, RATE)
    clean, clipped = harm(original), np.rint(harm(original.clip(-0.2, 0.2)) * 2**15) / 2**15
    restored = declip(clipped, RATE)
    for half in (slice(RATE // 2), slice(RATE // 2, None)):
        assert sdr(clean[half], restored[half]) > sdr(clean[half], clipped[half]) + 10
    np.testing.assert_array_equal(restored[np.abs(original) < 0.11], clipped[np.abs(original) < 0.11])


def test_a_louder_passage_beside_a_clipped_one_stays_as_it_is(partials, sdr):
    clean = partials(4.0, RATE)
    clipped = np.where(np.abs(np.arange(len(clean)) / RATE - 3) < 0.3, clean.clip(-0.15, 0.15), clean)
    restored = declip(clipped, RATE)
    assert sdr(clean, restored) > sdr(clean, clipped) + 15
    assert np.abs(clean[restored != clipped]).min() > 0.149


def test_a_model_takes_a_level_for_each_sample(partials, wiener_model, sdr):
    clean = partials(1.0, RATE)
    clipped = clean.clip(*np.outer([-1, 1], np.repeat([0.2, 0.15], RATE // 2)))
    restored = declip(clipped, RATE, model=wiener_model)
    assert sdr(clean[RATE // 2 :], restored[RATE // 2 :]) > sdr(clean[RATE // 2 :], clipped[RATE // 2 :]) + 8


@pytest.mark.parametrize(("ceiling", "least_sdr"), [(1.0, 35), (np.inf, 75)])
def test_wrapped_peaks_are_unwrapped_first(partials, sdr, tmp_path, capsys, ceiling, least_sdr):
    loud = np.c_[4 * partials(0.5, RATE), partials(0.5, RATE)]
    words = np.rint(loud.clip(-ceiling, ceiling) * 2**15).astype(np.int32).astype(np.int16)
    soundfile.write(tmp_path / "a.wav", words, RATE)
    command = ["declip", str(tmp_path / "a.wav"), "-o", str(tmp_path / "b.wav")]
    assert main(command) == 1 and "--gain" in capsys.readouterr().err
    assert main([*command, "--gain", "-6"]) == 0
    assert sdr(loud * 10 ** (-6 / 20), read_audio(tmp_path / "b.wav")[0]) > least_sdr


def test_a_true_jump_does_not_put_the_unwrapping_out_of_step(partials, monkeypatch):
    monkeypatch.setattr(recording, "_SAMPLES_PER_BLOCK", 1000)
    loud = 4 * partials(0.5, RATE)
    cut = np.flatnonzero((loud[3000:] > 0.6) & (loud[3000:] < 0.7))[0] + 3000
    loud[cut:] *= -1
    source = ArraySource((loud + 1) % 2 - 1, RATE)
    np.testing.assert_allclose(
        Unwrapped(source, find_wraps(source)).read(0, len(loud))[:, 0], loud, atol=1e-9
    )


def test_synthesizers_clicks_noise_and_companding_have_no_tops_and_no_wraps(partials):
    random, time = np.random.default_rng(0), np.arange(RATE) / RATE
    phase = np.cumsum(110 * 2 ** (random.integers(0, 24, 10) / 12).repeat(RATE // 10)) / RATE % 1
    waves = [np.sign(phase - 0.5), np.sign(phase - 0.125), 2 * phase - 1, np.abs(4 * phase - 2) - 1]
    signals = [wave * envelope for wave in waves for envelope in (time % 0.1 < 0.07, np.exp(-time))]
    signals += [HARMS["tilted"](signal) / 2 for signal in signals]
    slow = 2.4 * partials(0.25, 4 * RATE)[:RATE]
    signals += [random.uniform(-1, 1, RATE), np.where(np.arange(RATE) % 500, slow, -1)]
    signals += [ULAW.decode(ULAW.encode(slow).tobytes())]
    for signal in signals:
        assert not any(len(runs) for runs in find_tops(signal, RATE, np.inf, np.inf))
        assert not any(len(runs) for runs in find_wraps(ArraySource(signal, RATE))[0])


def test_real_recordings_stay_untouched(shared_audio):
    for path in sorted(shared_audio.glob("clips/*.flac")):
        audio, rate = read_audio(path)
        assert not len(locate_clipping(ArraySource(audio / np.abs(audio).max(), rate), None).anywhere), path
