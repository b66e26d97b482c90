import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from cqtdiff_jax import InputError
from cqtdiff_jax.audio import open_audio, spool
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.damage.clipping import locate_clipping
from cqtdiff_jax.dsp.runs import merge_runs
from cqtdiff_jax.repair import declip, tiles


def assert_consistent(restored, clipped, low, high):
    intact = (clipped > low) & (clipped < high)
    np.testing.assert_array_equal(restored[intact], clipped[intact])
    assert (np.abs(restored) >= np.abs(clipped)).all()


def test_each_channel_and_sign_has_its_own_level(partials, sdr):
    clean = np.stack([partials(2.0, seed=seed) for seed in (0, 1, 2, 0)], axis=1)
    low, high = np.array([-0.15, -1, -1, -0.15]), np.array([0.2, 0.12, 1, 0.2])
    clipped = clean.clip(low, high)
    restored = declip(clipped, 8000)
    assert_consistent(restored, clipped, low, high)
    assert sdr(clean, restored) > sdr(clean, clipped) + 10
    np.testing.assert_array_equal(restored[:, 0], restored[:, 3])


def test_a_recording_may_be_shorter_than_a_window(partials, sdr):
    clipped = partials(0.1).clip(-0.15, 0.15)
    assert sdr(partials(0.1), declip(clipped, 8000, 0.15)) > sdr(partials(0.1), clipped) + 10


@pytest.mark.parametrize("rate", [8000, 11025])
def test_a_model_takes_up_the_first_estimate(partials, wiener_model, sdr, rate):
    clean = partials(1.0, rate)
    clipped = clean.clip(-0.15, 0.15)
    restored = declip(clipped, rate, 0.15, model=wiener_model)
    assert_consistent(restored, clipped, -0.15, 0.15)
    assert sdr(clean, restored) > sdr(clean, clipped) + 8
    assert not np.array_equal(restored, declip(clipped, rate, 0.15, model=wiener_model, seed=1))


def test_patches_that_wait_on_disk_are_the_same(partials, monkeypatch):
    clipped = partials(3.001).clip(-0.15, 0.15)
    in_memory = declip(clipped, 8000, 0.15)
    monkeypatch.setattr(spool, "_SPOOL_BYTES", 70_000)
    np.testing.assert_array_equal(declip(clipped, 8000, 0.15), in_memory)


@given(st.lists(st.tuples(st.integers(0, 5000), st.integers(1, 900)), max_size=8), st.integers(64, 1000))
def test_the_windows_cover_the_damage_and_overlap_only_to_fade(spans, length):
    runs = merge_runs(np.array([(start, start + size) for start, size in spans], int).reshape(-1, 2))
    covered, previous = np.zeros(6000, bool), (0, 0)
    for start, stop, fade in tiles._plan(runs, length):
        assert fade < stop - start <= length
        assert start + fade == previous[1] and start >= previous[0] if fade else start >= previous[1]
        covered[start:stop], previous = True, (start, stop)
    assert all(covered[start:stop].all() for start, stop in runs)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "FLOAT", "ULAW"])
def test_smooth_peaks_and_silence_are_not_clipping(partials, tmp_path, subtype):
    time = np.arange(48000) / 48000
    slow = [gain * np.sin(2 * np.pi * hertz * time) for gain, hertz in ((0.9, 20), (0.01, 31), (0.5, 1000))]
    audio = np.stack([*slow, partials(1, 48000), 0 * time, 0 * time + 0.2], axis=1)
    soundfile.write(tmp_path / "clean.wav", audio, 48000, subtype)
    with open_audio(tmp_path / "clean.wav") as recording:
        assert np.isinf(locate_clipping(recording, None).levels).all()


def test_a_dithered_top_is_found(partials, tmp_path):
    dither = np.random.default_rng(0).triangular(-1, 0, 1, 48000) / 32768
    soundfile.write(tmp_path / "take.wav", partials(1, 48000).clip(-0.2, 0.2) + dither, 48000, "PCM_16")
    with open_audio(tmp_path / "take.wav") as recording:
        levels = locate_clipping(recording, None).levels
    assert ((levels > 0.1995) & (levels < 0.2 - 1 / 32768)).all()


def test_a_folder_keeps_its_formats_and_is_not_done_twice(partials, sdr, tmp_path, capsys):
    clean, tapes, fixed = partials(0.5, 22050), tmp_path / "tapes", tmp_path / "fixed"
    tapes.mkdir()
    with soundfile.SoundFile(tapes / "hot.flac", "w", 22050, 1, "PCM_16") as file:
        file.title = "Hot"
        file.write(clean.clip(-0.125, 0.125))
    soundfile.write(tapes / "fine.wav", clean, 22050, "PCM_24")
    command = ["declip", str(tapes), "-o", str(fixed)]
    assert main(command) == 0
    assert "declipped 1 passage" in capsys.readouterr().out
    assert (fixed / "fine.wav").read_bytes() == (tapes / "fine.wav").read_bytes()
    with soundfile.SoundFile(fixed / "hot.flac") as file:
        assert (file.subtype, file.title) == ("PCM_16", "Hot")
        restored = file.read()
    assert_consistent(restored, soundfile.read(tapes / "hot.flac")[0], -0.125, 0.125)
    assert sdr(clean, restored) > 25

    assert main(command) == 0
    assert "0 written, 2 already done" in capsys.readouterr().out
    assert main([*command, "--level", "0.1"]) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_clipping_at_full_scale_needs_room(partials, sdr, tmp_path, capsys):
    loud, output = 5 * partials(0.5, 22050), tmp_path / "out.wav"
    soundfile.write(tmp_path / "hot.wav", loud.clip(-1, 1), 22050, "PCM_16")
    command = ["declip", str(tmp_path / "hot.wav"), "-o", str(output), "--overwrite"]
    assert main(command) == 1
    assert "--gain -6" in capsys.readouterr().err and not output.exists()
    assert main([*command, "--gain", "-1"]) == 0
    assert "would hold them" in capsys.readouterr().err
    assert main([*command, "--gain", "-7"]) == 0
    assert not capsys.readouterr().err
    assert sdr(loud * 10 ** (-7 / 20), soundfile.read(output)[0]) > 35


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"level": -6}, "sample value above 0"),
        ({"level": 1e-9}, "too little to restore"),
        ({"model": "nowhere"}, "no model at nowhere"),
        ({"variant": "fats"}, "did you mean 'fast'"),
    ],
)
def test_bad_settings_are_refused(partials, settings, message):
    with pytest.raises(InputError, match=message):
        declip(partials(), 8000, **settings)
