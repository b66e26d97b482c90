"""Telling speech from music in an index. Speech that fits a gap's surroundings has other words inside."""

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.dsp.stft import frames_of
from cqtdiff_jax.repair.donors.index import CENTRES, COMPRESSION, STEP_SECONDS, Levels
from cqtdiff_jax.repair.donors.matching import Steps

_REACH_STEPS, _LEAST_STEPS = round(5 / STEP_SECONDS), round(1 / STEP_SECONDS)
_BANDS = slice(*np.searchsorted(CENTRES[1:], (130, 3400)).tolist())  # A telephone has them all.
_LAGS = (2, 6)
_FLOOR = 1e-5  # Of the mean power.
_TINY = 1e-20

WEIGHTS = (-14.74, 16.35, 9.67, -0.77, 6.42)
"""Of a logistic regression on the `features`, from `scripts/donors/fit_speech.py`."""


def is_speech(levels: Levels, intact: Steps, start: int, stop: int) -> bool:
    """Whether the seconds around the steps from `start` to `stop` sound like speech alone."""
    found = features(levels, intact, start, stop)
    return found is not None and bool(found @ WEIGHTS > 0)


def features(levels: Levels, intact: Steps, start: int, stop: int) -> Float[np.ndarray, " 5"] | None:
    """A constant; how long partials last; and how fast the loudness and the tone colour change.

    Notes hold their pitch, where a voice glides, and syllables alternate loud vowels with quiet consonants.
    None if there is too little to tell by.
    """
    near = slice(max(start - _REACH_STEPS, 0), stop + _REACH_STEPS)
    heard = intact[near]
    powers = np.where(heard[:, None], levels[near, _BANDS], 0).astype(float) ** (1 / COMPRESSION)
    if np.count_nonzero(powers.any(1)) < _LEAST_STEPS:
        return None
    powers = powers / powers[heard].mean() + _FLOOR
    logs, loudness = np.log(powers), np.log(powers.mean(1))
    weights = heard * powers.mean(1) ** 0.25  # Pauses count for little.
    envelope = frames_of(logs, 7).mean(-1)
    partials, colour = logs[:, 3:-3] - envelope, envelope - envelope.mean(1, keepdims=True)

    def change(rows: np.ndarray, lag: int) -> float:
        pairs = weights[lag:] * weights[:-lag]
        return float(pairs @ np.square(rows[lag:] - rows[:-lag]).mean(1) / (pairs.sum() + _TINY))

    spread = 2 * weights @ np.square(partials).mean(1) / weights.sum() + _TINY
    changes = [change(partials, lag) / spread for lag in _LAGS]
    swings = [np.log(change(rows, _LAGS[1]) + 0.01) for rows in (loudness[:, None], colour)]
    return np.array([1.0, *changes, *swings])
