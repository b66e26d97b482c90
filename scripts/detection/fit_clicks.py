"""Fit the two regressions of cqtdiff_jax/damage/detect/clicks.py, and print their weights.

    python scripts/detection/fit_clicks.py NOISE FILE_OR_FOLDER...

NOISE is a disc's surface noise, of which only the first half is used. The other recordings are music without
clicks. Keep them apart from those that measure_clicks.py scores.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import discs
import numpy as np
import scipy.signal
from discs import RATE, Audio
from logistic import logistic_regression

from cqtdiff_jax.damage.detect.clicks import WEIGHTS, log_odds, with_company
from cqtdiff_jax.damage.detect.pulses import Pulses, find_pulses

LOUD = 0.01  # A pulse of this height counts once.
LONE_CLICK_WEIGHT = 10.0  # They are few, and each of them is heard.
CLEAN_WEIGHT, NOISY_WEIGHT = 3.0, 0.3  # Of a pulse of the music itself, without and with damage around it.
BUZZES, BUZZ_WEIGHT = 60, 0.1


class LabelledPulses(NamedTuple):
    pulses: Pulses
    frames: int
    rate: int
    are_clicks: np.ndarray
    weights: np.ndarray


def example(clean: Audio, damaged: Audio, rate: int, click_weight: float = 1.0) -> LabelledPulses:
    """A pulse is a click if the damage, beyond a straight line, accounts for half of its height."""
    pulses, damage = find_pulses(damaged[:, 0].copy(), rate), (damaged - clean)[:, 0]
    heights = np.array(
        [
            np.abs(
                damage[start:stop] - np.linspace(damage[start - 1], damage[stop], stop - start + 2)[1:-1]
            ).max()
            for start, stop in zip(pulses.starts, pulses.stops, strict=True)
        ]
    )
    are_clicks, loudness = heights > pulses.heights / 2, np.clip(pulses.heights / LOUD, 0.2, 3)
    if damage.any():
        harm = NOISY_WEIGHT * np.clip(pulses.heights / LOUD, 0.2, 10)
    else:  # A short recording counts nearly as much as a long one.
        harm = CLEAN_WEIGHT * np.sqrt((pulses.stops - pulses.starts) * min(10 * rate / len(clean), 4))
    return LabelledPulses(
        pulses, len(clean), rate, are_clicks, np.where(are_clicks, click_weight * loudness, harm)
    )


def examples(music: Audio, noise: Audio, rng: np.random.Generator) -> Iterator[LabelledPulses]:
    for rate, seconds in ((RATE, 40), (22050, 20), (11025, 20)):
        clean = discs.quantised(
            music[: seconds * RATE] if rate == RATE else discs.mono(music[: seconds * RATE], rate)
        )
        yield example(clean, clean, rate)
    if len(music) < 3 * RATE:
        return
    for sides in (noise, noise[:, ::-1])[: 1 + (len(music) > 60 * RATE)]:
        for transfer in discs.transfers(music, sides, rng):
            yield example(transfer.clean, transfer.damaged, transfer.rate)
    clean = music[: 10 * RATE, :1]
    clean = discs.quantised(clean * discs.MUSIC_RMS / clean.std())
    for a_second, sizes, weight in (
        (1, (1, 8), LONE_CLICK_WEIGHT),
        (1, (8, 100), LONE_CLICK_WEIGHT),
        (30, (2, 100), 1),
    ):
        damaged = discs.with_clicks(clean, a_second * len(clean) // RATE, sizes, rng)
        yield example(clean, discs.quantised(damaged), RATE, weight)


def buzz(rng: np.random.Generator) -> LabelledPulses:
    """A second of a sawtooth, or of a voice's pulses through formants, with vibrato and a little noise."""
    rate = int(rng.choice([RATE, RATE, 22050, 11025]))
    vibrato = rng.uniform(0, 0.04) * np.sin(2 * np.pi * rng.uniform(1, 7) * np.arange(RATE) / RATE)
    phase = np.cumsum(45 * 10 ** rng.random() * (1 + vibrato)) / RATE
    sound = phase % 1 - 0.5
    if rng.random() < 0.7:
        poles = rng.uniform(0.95, 0.995, 3) * np.exp(
            2j * np.pi * rng.uniform([300, 900, 2300], [900, 2300, 3500]) / RATE
        )
        sound = (
            scipy.signal.lfilter([1], np.poly(np.r_[poles, poles.conj()]).real, sound) / 1e4
            + sound * rng.random()
        )
    sound = (
        discs.mono(0.1 * sound[:, None] / sound.std(), rate)
        if rate < RATE
        else 0.1 * sound[:, None] / sound.std()
    )
    clean = discs.quantised(sound + rng.normal(0, 10 ** rng.uniform(-5, -2.5), sound.shape))
    made = example(clean, clean, rate)
    return made._replace(weights=BUZZ_WEIGHT * made.weights)


def regression(traits: list[np.ndarray], data: list[LabelledPulses]) -> tuple[float, ...]:
    labels, weights = [each.are_clicks for each in data], [each.weights for each in data]
    return logistic_regression(*map(np.concatenate, (traits, labels, weights)))


def fit(data: list[LabelledPulses]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    alone = regression([each.pulses.traits for each in data], data)
    traits = [with_company(p, log_odds(p.traits, alone), frames, rate) for p, frames, rate, *_ in data]
    return alone, regression(traits, data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("noise", type=Path)
    parser.add_argument("music", type=Path, nargs="+")
    args = parser.parse_args()
    noise, rng = discs.half_of_noise(args.noise, 0), np.random.default_rng(0)
    data = [each for path in discs.files(args.music) for each in examples(discs.load(path), noise, rng)]
    data += [buzz(rng) for _ in range(BUZZES)]
    alone, in_company = fit(data)
    alone = (*alone[:-1], *[0.0] * (len(in_company) - len(alone)), alone[-1])
    for name, *weights in zip(WEIGHTS, alone, in_company, strict=True):
        print(f'    "{name}": {tuple(weights)},')


if __name__ == "__main__":
    main()
