"""The kinds of damage that `measure_detection.py` makes, apart from plain dropouts.

Each takes audio, its rate, a frame and a random generator. It damages the audio there, in place, and returns
the frames that it spoilt.
"""

from collections.abc import Callable

import numpy as np
import scipy.signal
from jaxtyping import Float

Audio = Float[np.ndarray, "frames channels"]
Glitch = Callable[[Audio, int, int, np.random.Generator], tuple[int, int]]

BUFFERS = (64, 128, 256, 441, 480, 512, 1024, 2048, 4096)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def zeros(audio: Audio, rate: int, start: int, rng: np.random.Generator) -> tuple[int, int]:
    """2 to 24 samples."""
    stop = start + round(log_uniform(rng, 2, 24))
    audio[start:stop] = 0
    return start, stop


def zero_pattern(audio: Audio, rate: int, start: int, rng: np.random.Generator) -> tuple[int, int]:
    """One to three zeros in every four to ten samples, for 5 to 50 ms."""
    frames = np.arange(round(log_uniform(rng, 0.005, 0.05) * rate))
    audio[start + frames[frames % rng.integers(4, 11) < rng.integers(1, 4)]] = 0
    return start, start + len(frames)


def constant(audio: Audio, rate: int, start: int, rng: np.random.Generator) -> tuple[int, int]:
    """One value in 5 to 40% of the samples of 10 to 50 ms, at random or in a pattern."""
    frames, share = np.arange(round(log_uniform(rng, 0.01, 0.05) * rate)), log_uniform(rng, 0.05, 0.4)
    pattern = rng.permutation(rng.integers(10, 30))
    lost = (
        rng.random(len(frames)) < share
        if rng.random() < 0.5
        else np.resize(pattern < share * len(pattern), len(frames))
    )
    audio[start + frames[lost]] = (
        -1 if rng.random() < 0.25 else rng.choice([-1, 1]) * log_uniform(rng, 0.02, 1)
    )
    return start, start + len(frames)


def static(audio: Audio, rate: int, start: int, rng: np.random.Generator) -> tuple[int, int]:
    """2 to 200 ms of random samples."""
    stop = start + round(log_uniform(rng, 0.002, 0.2) * rate)
    audio[start:stop] = rng.uniform(-1, 1, audio[start:stop].shape)
    return start, stop


def faded(audio: Audio, rate: int, start: int, rng: np.random.Generator) -> tuple[int, int]:
    """5 to 200 ms of silence, between straight or raised-cosine fades of 1 to 10 ms."""
    ramp = np.linspace(0, 1, round(log_uniform(rng, 0.001, 0.01) * rate))
    ramp = ramp if rng.random() < 0.5 else np.sin(ramp * np.pi / 2) ** 2
    gain = np.r_[ramp[::-1], np.zeros(round(log_uniform(rng, 0.005, 0.2) * rate)), ramp]
    audio[start : start + len(gain)] *= gain[:, None]
    return start, start + len(gain)


def click(audio: Audio, rate: int, start: int, rng: np.random.Generator) -> tuple[int, int]:
    """A pulse, a burst of noise or a damped ring of 1 to 40 samples, from 0.05 to 0.5 of full scale."""
    frames = np.arange(round(log_uniform(rng, 1, 40)))
    ring = np.exp(-4 * frames / len(frames)) * np.cos(frames * rng.uniform(0, 2))
    shape = [np.ones(len(frames)), rng.uniform(-1, 1, len(frames)), ring][rng.integers(3)]
    shape *= rng.choice([-1, 1]) * log_uniform(rng, 0.05, 0.5) / np.abs(shape).max()
    audio[start + frames] += shape[:, None]
    return start, start + len(frames)


def repeat(audio: Audio, rate: int, start: int, rng: np.random.Generator) -> tuple[int, int]:
    """A buffer in place of the next."""
    length = rng.choice(BUFFERS)
    audio[start : start + length] = audio[start - length : start]
    return start, start + length


def splice(audio: Audio, rate: int, start: int, rng: np.random.Generator) -> tuple[int, int]:
    """A buffer is gone. The end of the audio is mirrored, to keep its length."""
    length = rng.choice(BUFFERS)
    audio[start:] = np.pad(audio[start + length :], [(0, length), (0, 0)], "reflect", reflect_type="odd")
    return start, start


def dip(audio: Audio, rate: int, start: int, rng: np.random.Generator) -> tuple[int, int]:
    """15 to 100 ms, and 10 to 24 dB deep. One in three is half as deep below 2 kHz."""
    bell, depth = np.hanning(round(log_uniform(rng, 0.015, 0.1) * rate))[:, None], rng.uniform(10, 24)
    round_bottom, flat_bottom = 1 - (1 - 10 ** (-depth / 20)) * bell, np.minimum(3 * bell, 1)
    gain = [10 ** (-depth * bell / 20), round_bottom, 10 ** (-depth * flat_bottom / 20)][rng.integers(3)]
    part = audio[start : start + len(bell)]
    bass = scipy.signal.sosfiltfilt(scipy.signal.butter(1, 2000, fs=rate, output="sos"), part, axis=0)
    part[:] = (part - bass) * gain + bass * gain ** rng.choice([1, 1, 0.5])
    return start, start + len(bell)


GLITCHES: dict[str, tuple[Glitch, str | None]] = {
    "A few zeros": (zeros, None),
    "A pattern of zeros": (zero_pattern, None),
    "Faded dropouts": (faded, None),
    "Clicks": (click, "clicks"),
    "Repeats": (repeat, "repeats"),
    "Splices": (splice, "splices"),
    "Dips": (dip, "dips"),
    "A scattered constant": (constant, None),
    "Static": (static, None),
}
"""Each with what `find` must name."""
