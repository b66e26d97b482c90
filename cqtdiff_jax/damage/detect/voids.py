"""Long dropouts in a lossy file, found from their empty middle outwards.

A codec blurs the edges of a dropout, and Opus takes 40 ms to die away in one. But the middle is still
emptier than a pause, and the sound stops and returns within one period of a voice's pitch.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.damage.detect.findings import Span
from cqtdiff_jax.damage.detect.prediction import Signal
from cqtdiff_jax.damage.kinds import NEAR_SILENCE
from cqtdiff_jax.dsp.runs import runs_of
from cqtdiff_jax.dsp.stft import frames_of

Hops = Float[np.ndarray, "_hops"]
"""A value for each millisecond."""

# Lengths are in hops, and levels in dBFS, since a codec's own floor does not follow the recording's level.
_FLOOR_DB = -100.0
_EMPTY_DB = (-83, -73)  # The levels under which a middle is looked for.
_PERIOD = 10  # Its loudest hop is the level of the sound, whatever the phase of a low voice.
_TROUGH, _ENDING = 7, 3
_SHORTEST = 30
_DECAY, _PRE_ECHO = 70, 35  # The most from the sound to the middle, and from there to the sound.
_RANGE_DB = 45.0  # Steps further under the sound than this are the codec's own.
_EDGE_DB = 12.0  # The most by which the last hop of the sound is under its level.
_FALL_DB, _RISE_DB = 12.0, 22.0  # The least steps of a dropout.
# A voice stops and starts as fast around a plosive. So a dropout is also near the floor, where the lulls that
# are about as empty are mostly cuts too. Or else its fall is steep, and adds up with its depth to more.
_NEAR_FLOOR_DB, _AS_EMPTY_DB, _MOSTLY = -90.0, 8.0, 0.6
_STEEP_DB, _FALL_AND_DEPTH_DB = 19.0, 85.0
# A sound whose last period is this much weaker was ending anyway, unless it then falls sheer.
_WANING, _SHEER_DB = 10 ** (-7 / 10), 40.0
_RELEASED = 10 ** (-6 / 10)  # A sound that ends this far under its recent troughs was not cut.


class _Edge(NamedTuple):
    distance: int
    """From the middle."""
    level: float
    step: float
    """From one period to the next."""


class _Lull(NamedTuple):
    start: int
    stop: int
    middle: float
    """The level of its emptiest period."""
    fall: _Edge
    rise: _Edge

    @property
    def is_abrupt(self) -> bool:
        return self.fall.step >= _FALL_DB and self.rise.step >= _RISE_DB


def voids(x: Signal, rate: int, longest: int) -> Iterator[Span]:
    """The dropouts of 30 ms up to `longest` samples."""
    hop = max(rate // 1000, 8)
    hops = x[: len(x) - len(x) % hop].reshape(-1, hop)
    powers = np.einsum("ij,ij->i", hops, hops) / hop
    # The variance ignores the offset that a filter against DC leaves in a silence.
    variances = np.maximum(powers - (np.einsum("ij->i", hops) / hop) ** 2, 10 ** (_FLOOR_DB / 10))
    lulls = list(_lulls(10 * np.log10(variances), longest // hop))
    middles = np.array([each.middle for each in lulls])
    cuts = np.array([_is_cut(each, powers, variances) for each in lulls])
    for lull, is_cut in zip(lulls, cuts, strict=True):
        start, stop, middle, fall, _ = lull
        among_cuts = middle <= _NEAR_FLOOR_DB and cuts[middles < middle + _AS_EMPTY_DB].mean() > _MOSTLY
        steep = fall.step >= max(_STEEP_DB + middle - _FLOOR_DB, _FALL_AND_DEPTH_DB + middle - fall.level)
        if (lull.is_abrupt and among_cuts) or (is_cut and steep):
            yield Span(start * hop, stop * hop, NEAR_SILENCE)


def _is_cut(lull: _Lull, powers: Hops, variances: Hops) -> bool:
    """Whether the sound was at full strength when it stopped, by either measure."""
    if not lull.is_abrupt:
        return False
    before = powers[: lull.start], variances[: lull.start]
    return not all(map(_is_released, before)) and (
        lull.fall.step >= _SHEER_DB or not all(map(_wanes, before))
    )


def _lulls(levels: Hops, longest: int) -> Iterator[_Lull]:
    """Pauses and dropouts alike, but for the silence at either end."""
    taken = np.zeros(len(levels), bool)
    for empty in _EMPTY_DB:
        middles = runs_of(levels < empty)
        for first, last in middles[middles[:, 1] - middles[:, 0] >= _PERIOD].tolist():
            if min(first, len(levels) - last) < 3 * _PERIOD or taken[first:last].any():
                continue
            fall, rise = _edge(levels, first, _DECAY), _edge(levels[::-1], len(levels) - last, _PRE_ECHO)
            start, stop = first - fall.distance, last + rise.distance
            if start >= 3 * _PERIOD and _SHORTEST <= stop - start <= longest:
                middle = np.convolve(levels[start:stop], np.ones(_PERIOD), "valid").min() / _PERIOD
                taken[first:last] = True
                yield _Lull(start, stop, middle, fall, rise)


def _edge(levels: Hops, middle: int, reach: int) -> _Edge:
    """The steepest fall in the `reach` hops before `middle`."""
    first = max(middle - reach, 0)
    near = levels[first : middle + _PERIOD]
    near = np.maximum(near, near.max() - _RANGE_DB)
    periods = frames_of(near, _PERIOD).max(axis=1)
    steps = periods[: -_PERIOD - 1] - periods[_PERIOD + 1 :]  # The hop between two periods holds the edge.
    at = int(steps.argmax())
    loud = np.flatnonzero(near[at : at + _PERIOD + 1] >= periods[at] - np.clip(steps[at] / 2, 0, _EDGE_DB))
    return _Edge(middle - (first + at + int(loud[-1]) + 1), periods[at], steps[at])


def _is_released(powers: Hops) -> bool:
    troughs = np.convolve(powers[-3 * _PERIOD : -_PERIOD], np.full(_TROUGH, 1 / _TROUGH), "valid")
    return powers[-_ENDING:].mean() < _RELEASED * troughs.min()


def _wanes(powers: Hops) -> bool:
    return powers[-_PERIOD:].max() < _WANING * powers[-3 * _PERIOD :].max()
