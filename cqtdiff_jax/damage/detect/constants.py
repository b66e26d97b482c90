"""One value scattered among good samples, as a tape deck writes it for each sample that it cannot read.

Audio meets one value again and again only where it is quiet, clipped or synthetic, and then without a jump.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from cqtdiff_jax.damage.detect.findings import Span
from cqtdiff_jax.damage.detect.prediction import Mask, Signal
from cqtdiff_jax.damage.kinds import CONSTANT
from cqtdiff_jax.dsp.runs import Runs, runs_of

_FRAME = 32  # Samples, of which the sharpest is a suspect.
_FRAMES_AHEAD, _RECURRENCES = 8, 2  # A suspect's value comes again so often, among so many next suspects.
_FRAMES_AT_ONCE = 2048
_LEAST_BEND = 64  # In steps of the resolution.
_APART = 128  # The most samples between two runs of one group.
_FEWEST = 8  # Runs in a group.
_JUMP, _CLIPPED_JUMP = 2.0, 6.0  # Times the slope beside it; and if nothing around exceeds the value.
_COMMONER = 3  # How many times more often the value occurs than any other.


def constant_runs(x: Signal, known: Mask) -> Iterator[Span]:
    """The runs among the `known` samples, but for those of zeros."""
    done: dict[float, int] = {}
    for place in _suspects(x).tolist():
        value = float(x[place])
        if place < done.get(value, 0):
            continue
        start, stop = place - _reach(x[place::-1]), place + _reach(x[place:]) + 1
        done[value] = stop
        start, stop = max(start, 2), min(stop, len(x) - 2)
        runs = start + runs_of((x[start:stop] == value) & known[start:stop])
        if len(runs) >= _FEWEST and _is_foreign(x, runs, value):
            yield from (Span(first, last, CONSTANT) for first, last in runs.tolist())


def _suspects(x: Signal) -> Int[np.ndarray, " _places"]:
    """Where the waveform bends sharply, at a value at which it soon does so again."""
    frames = (len(x) - 2) // _FRAME
    if frames <= _FRAMES_AHEAD:
        return np.zeros(0, int)
    places = 1 + _FRAME * np.arange(frames)
    for first in range(0, frames, _FRAMES_AT_ONCE):  # Small parts stay in the processor's cache.
        part = x[first * _FRAME : min(first + _FRAMES_AT_ONCE, frames) * _FRAME + 2].astype(np.float32)
        places[first : first + _FRAMES_AT_ONCE] += np.abs(np.diff(part, 2)).reshape(-1, _FRAME).argmax(axis=1)
    values = x[places]
    again = np.zeros(frames, np.int8)
    for lag in range(1, _FRAMES_AHEAD + 1):
        again[:-lag] += values[:-lag] == values[lag:]
    places = places[(again >= _RECURRENCES) & (values != 0)]
    # Clipping would make many more, but it is entered no faster than the waveform moves.
    beside, beyond = (x[(places + np.array([[-n], [n]])).clip(0, len(x) - 1)] for n in (1, 2))
    jumps = (np.abs(beside - x[places]) > _JUMP * np.abs(beside - beyond)) | (beyond == x[places])
    places = places[(jumps & (beside != x[places])).any(axis=0)]
    if not len(places):
        return places
    moves = np.abs(np.diff(x[::7]))
    bends = np.abs(x[places - 1] - 2 * x[places] + x[places + 1])
    return places[bends >= _LEAST_BEND * moves[moves > 0].min(initial=np.inf)]


def _reach(x: Signal) -> int:
    """The last place up to which the first value keeps coming again."""
    length = 4 * _APART
    while True:
        places = np.flatnonzero(x[:length] == x[0])
        ends = places[np.diff(places, append=length) > _APART]
        if len(ends):
            return int(ends[0])
        length *= 4


def _is_foreign(x: Signal, runs: Runs, value: float) -> bool:
    starts, stops = runs.T
    near = x[max(starts[0] - _APART, 0) : stops[-1] + _APART]
    good = near[near != value]
    beside, beyond = x[np.r_[starts - 1, stops]], x[np.r_[starts - 2, stops + 1]]
    slopes = np.abs(beside - beyond)[beyond != value]
    if not len(slopes):  # Every other sample is lost.
        slopes = np.abs(np.diff(good))
    extreme = not len(good) or not good.min() < value < good.max()
    if np.median(np.abs(beside - value)) <= (_CLIPPED_JUMP if extreme else _JUMP) * np.median(slopes):
        return False
    # A synthetic wave jumps to one value in each period, but from a few others.
    within = x[starts[0] : stops[-1]]
    counts = np.unique(within[within != value], return_counts=True)[1]
    return bool(len(counts) and len(runs) >= _COMMONER * counts.max())
