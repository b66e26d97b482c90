"""Fit the weights by which the search for donors tells speech from music, or check them.

    python scripts/donors/fit_speech.py SPEECH MUSIC [--check]

Each is a folder of recordings. Speech is also heard in a room, and under noise.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.signal import fftconvolve, lfilter

from cqtdiff_jax.audio import find_audio, read_audio
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.repair.donors import speech
from cqtdiff_jax.repair.donors.index import build_index

LONGEST_SECONDS, EVERY_STEPS = 100, 43
ROOM_SECONDS, NOISE = 0.4, 0.1
RIDGE = 1e-5


def versions(audio: np.ndarray, rate: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    yield audio
    time = np.arange(round(ROOM_SECONDS * rate)) / rate
    tail = rng.normal(size=len(time)) * 1e-3 ** (time / ROOM_SECONDS)
    yield audio + 0.5 * fftconvolve(audio, tail / np.linalg.norm(tail))[: len(audio)]
    noise = lfilter([1], [1, -0.8], rng.normal(size=len(audio)))
    yield audio + NOISE * audio.std() / noise.std() * noise


def features(folder: Path, is_speech: bool) -> dict[str, np.ndarray]:
    """A row for each second of each recording."""
    rng, found = np.random.default_rng(0), {}
    for path in find_audio(folder):
        audio, rate = read_audio(path)
        mono, rows = audio[: LONGEST_SECONDS * rate].mean(1), []
        for version in versions(mono, rate, rng) if is_speech else [mono]:
            levels = build_index(ArraySource(version, rate))
            intact = np.ones(len(levels), bool)
            rows += [speech.features(levels, intact, at, at) for at in range(0, len(levels), EVERY_STEPS)]
        found[path.stem] = np.array([row for row in rows if row is not None])
    return found


def fit(spoken: np.ndarray, played: np.ndarray) -> np.ndarray:
    def loss(weights: np.ndarray) -> float:
        errors = np.logaddexp(0, -spoken @ weights).mean() + np.logaddexp(0, played @ weights).mean()
        return errors + RIDGE * weights[1:] @ weights[1:]

    return minimize(loss, np.zeros(spoken.shape[1])).x.round(2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("speech", type=Path, metavar="SPEECH")
    parser.add_argument("music", type=Path, metavar="MUSIC")
    parser.add_argument("--check", action="store_true", help="use the weights that ship, and fit none")
    args = parser.parse_args()
    kinds = features(args.speech, True), features(args.music, False)
    pooled = [np.concatenate([*kind.values()]) for kind in kinds]
    weights = np.array(speech.WEIGHTS) if args.check else fit(*pooled)
    print("WEIGHTS =", tuple(weights.tolist()))
    for name, rows in {**kinds[0], **kinds[1], "all speech": pooled[0], "all music": pooled[1]}.items():
        print(f"{name}: {np.mean(rows @ weights > 0):.1%} of {len(rows)} seconds count as speech")
