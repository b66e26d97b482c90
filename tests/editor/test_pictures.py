import numpy as np
import pytest
import soundfile

from cqtdiff_jax.editor.spectrogram import LOWEST_HZ, ROWS, STEPS_A_DB


@pytest.mark.parametrize("width", [20, 800], ids=["overview", "close"])
def test_a_tone_is_drawn_at_its_frequency_and_level_in_its_channel(edit, tmp_path, width):
    hertz, amplitudes = np.array([250, 2500]), np.array([0.5, 0.05])
    audio = amplitudes * np.sin(2 * np.pi * hertz * np.arange(40_000)[:, None] / 8000)
    soundfile.write(tmp_path / "tones.wav", audio, 8000, "FLOAT")
    with edit(tmp_path / "tones.wav", gaps=[]) as session:
        picture = session.picture(4000, 36_000, width, [0, 1], None)
    assert picture.complete and picture.peaks.shape == (2, 2, width)
    np.testing.assert_allclose(picture.peaks[:, 1].T / amplitudes, 1, rtol=1e-3)
    rows = ROWS * np.log(hertz / LOWEST_HZ) / np.log(4000 / LOWEST_HZ)
    assert np.abs(picture.spectra.argmax(axis=2).T - rows).max() < 2
    assert (
        np.abs((picture.spectra.max(axis=2).T - 255.0) / STEPS_A_DB - 20 * np.log10(amplitudes)).max() < 1.5
    )


def test_the_closest_view_is_the_samples(edit, take):
    with edit() as session:
        peaks = session.picture(47_976, 48_000, 1000, [1], None).peaks
    np.testing.assert_array_equal(peaks[0], [soundfile.read(take)[0][-24:, 1]] * 2)


@pytest.mark.parametrize("width", [120, 480], ids=["overview", "close"])
def test_a_picture_shows_the_take_that_is_heard(edit, width):
    def peak_in_gap(hearing):
        while not (picture := session.picture(0, 48_000, width, [0], hearing)).complete:
            pass
        return picture.peaks[0, 1, width * 32_400 // 48_000]

    with edit() as session:
        assert peak_in_gap(None) == 0
        session.repair(1, "lpc")
        session.wait()
        assert peak_in_gap(None) > 0.1
        assert peak_in_gap((1, None)) == 0
        assert peak_in_gap((0, None)) > 0.1
