import numpy as np
import pytest
import soundfile


@pytest.fixture(scope="session")
def write_music():
    """Write a few partials over faint noise: different for each seed, and easy for LPC."""

    def write(path, seed, seconds=4.5, rate=44100, level=0.1, channels=1):
        rng, time = np.random.RandomState(seed), np.arange(round(seconds * rate)) / rate
        tones = sum(np.sin(2 * np.pi * hertz * time) for hertz in rng.uniform(200, 2000, 3))
        audio = level * (tones + 0.01 * rng.standard_normal(len(time)))
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, np.tile(audio[:, None], channels), rate, "FLOAT" if level > 0.3 else None)
        return path

    return write


@pytest.fixture(scope="session")
def recordings(tmp_path_factory, write_music):
    """Three recordings of one excerpt each, with names that mean something to HTML, URLs and spreadsheets."""
    folder = tmp_path_factory.mktemp("recordings")
    names = ["<img src=x onerror=\"go('a')\">.wav", "=SUM(1,2).wav", "side #1/100% Dvořák.flac"]
    for seed, name in enumerate(names):
        write_music(folder / name, seed)
    return folder
