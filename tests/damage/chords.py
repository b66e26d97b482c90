"""A second of made music, and ways to damage it."""

import numpy as np
import scipy.signal

RATE = 44100
TIME = np.arange(RATE) / RATE


def quantise(audio):
    return np.rint(audio * 2**15) / 2**15


def strings(seed=0):
    """A second of a chord with vibrato, over noise that falls towards the treble."""
    random = np.random.default_rng(seed)
    time = TIME + 2e-5 * np.sin(2 * np.pi * 5.3 * TIME)
    notes = random.uniform(130, 520, 3)
    chord = sum(
        np.sin(2 * np.pi * (n * hz * time + random.random())) / n for hz in notes for n in range(1, 9)
    )
    return quantise(0.06 * chord + scipy.signal.lfilter([4e-4], [1, -0.9], random.standard_normal(RATE)))


MUSIC = strings()


def replaced(start, values):
    audio = MUSIC.copy()
    audio[start : start + len(values)] = values
    return audio


def faded(start, fade, length, power=1):
    ramp = np.linspace(0, 1, fade) ** power
    gain = np.r_[ramp[::-1], np.zeros(length), ramp]
    return quantise(replaced(start, MUSIC[start : start + len(gain)] * gain))
