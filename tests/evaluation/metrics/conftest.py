import numpy as np
import pytest


@pytest.fixture(scope="session")
def melody():
    """melody(rate, seconds): notes of a quarter of a second with decaying harmonics, alike at any rate."""

    def play(rate=44100, seconds=1.0):
        t = np.arange(round(rate * seconds)) / rate
        pitch = 220 * 2 ** (np.array([0, 4, 7, 12, 9, 5])[(4 * t).astype(int) % 6] / 12)
        since = t % 0.25
        envelope = np.sin(4 * np.pi * since) ** 0.5 * np.exp(-4 * since)
        return 0.2 * envelope * sum(np.sin(2 * np.pi * k * pitch * since) / k for k in range(1, 9))

    return play


@pytest.fixture(scope="session")
def muted():
    """muted(audio, rate, milliseconds): a copy with a silent gap from 0.3 s on."""

    def mute(audio, rate, milliseconds):
        audio = audio.copy()
        audio[round(0.3 * rate) : round((0.3 + milliseconds / 1000) * rate)] = 0
        return audio

    return mute
