"""Music as a worn disc gives it, for measure_clicks.py and fit_clicks.py."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.signal

from cqtdiff_jax.audio import find_audio, read_audio, resample

RATE = 44100
MUSIC_RMS = 0.04
Audio = np.ndarray  # [frames, channels]


class Transfer(NamedTuple):
    condition: str
    rate: int
    clean: Audio
    damaged: Audio


def quantised(audio: Audio) -> Audio:
    return np.rint(audio * 2**15) / 2**15


def files(paths: list[Path]) -> list[Path]:
    return [path for each in paths for path in (find_audio(each) if each.is_dir() else [each])]


def load(path: Path) -> Audio:
    audio, rate = read_audio(path)
    return audio[:, :2] if rate == RATE else resample(audio[:, :2], rate, RATE)


def half_of_noise(path: Path, half: int) -> Audio:
    """The first half is for tuning and the second for scoring. The whole has a peak of 1."""
    noise = load(path)
    return np.array_split(noise / np.abs(noise).max(), 2)[half]


def mono(audio: Audio, rate: int) -> Audio:
    return resample(audio.mean(axis=1, keepdims=True), RATE, rate)


def crackle(frames: int, a_second: float, rng: np.random.Generator) -> Audio:
    """Ticks of 0.02 to 0.4 of full scale that ring in a pickup."""
    ticks, count = np.zeros(frames), round(a_second * frames / RATE)
    ticks[rng.integers(RATE // 20, frames - RATE // 20, count)] = (
        0.02 * 20 ** rng.random(count) * rng.choice([-1, 1], count)
    )
    pickup = scipy.signal.butter(2, [1500, 12000], "band", fs=RATE, output="sos")
    peak = np.abs(scipy.signal.sosfilt(pickup, np.eye(1, 64)[0])).max()
    return scipy.signal.sosfilt(pickup, ticks)[:, None] / peak


def with_clicks(clean: Audio, count: int, sizes: tuple[int, int], rng: np.random.Generator) -> Audio:
    """Pulses, bursts of noise and damped rings in all channels, of 0.03 to 0.3 of full scale."""
    damaged = clean.copy()
    for start in rng.choice(np.arange(1000, len(clean) - 1000, 200), count, replace=False):
        frames = np.arange(rng.integers(sizes[0], sizes[1] + 1))
        ring = np.exp(-4 * frames / len(frames)) * np.cos(frames * rng.uniform(0, 2))
        shape = [np.ones(len(frames)), rng.uniform(-1, 1, len(frames)), ring][rng.integers(3)]
        damaged[start + frames] += (
            shape[:, None] * rng.choice([-1, 1]) * 0.03 * 10 ** rng.random() / abs(shape).max()
        )
    return damaged


def transfers(music: Audio, noise: Audio, rng: np.random.Generator) -> Iterator[Transfer]:
    """Each condition takes another excerpt of the music, as long as the noise."""

    def excerpt() -> Audio:
        start = rng.integers(max(len(music) - len(noise), 0) + 1)
        part = np.broadcast_to(music[start : start + len(noise)], (min(len(noise), len(music)), 2))
        return part * MUSIC_RMS / part.std()

    def transfer(condition: str, rate: int, clean: Audio, added: Audio) -> Transfer:
        clean = quantised(clean)
        return Transfer(condition, rate, clean, quantised(clean + added[: len(clean)]))

    for peak_db in (-20, -12, -4):
        yield transfer(
            f"Surface noise, peak at {peak_db} dBFS", RATE, excerpt(), noise * 10 ** (peak_db / 20)
        )
    for rate, peak_db in ((22050, -12), (11025, -6)):
        added = mono(noise, rate) * 10 ** (peak_db / 20)
        yield transfer(f"Mono at {rate} Hz, {peak_db} dBFS", rate, mono(excerpt(), rate), added)
    for a_second in (60, 300):
        hissy = mono(excerpt(), RATE)
        hissy = hissy + rng.normal(0, 0.002, hissy.shape)
        yield transfer(f"Crackle, {a_second} a second", RATE, hissy, crackle(len(hissy), a_second, rng))
