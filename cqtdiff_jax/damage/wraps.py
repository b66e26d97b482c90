"""Peaks that overflowed an integer, and came back in from the other side of full scale.

The signal then jumps by nearly twice full scale, and is smooth again once that is added back.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from cqtdiff_jax.audio.recording import block_ranges
from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.dsp.runs import Runs, runs_within

_SPAN = 2.0  # From one end of full scale to the other.
_AROUND = np.arange(-3, 4)  # The steps by which a jump is judged.
_SMOOTH = 0.3  # The RMS of those steps, with the jumps taken out. Full-scale noise has 0.58.
_STEEPER = 4.0  # How many times the steepest of its neighbours the step across a wrap may be.
_FEWEST_SMOOTH = 0.15  # As a share of a channel's jumps. Clicks and noise have 0.02.
_FEWEST_PAIRED = 0.7  # The share of the jumps that begin or end a wrapped run. A sawtooth's all go one way.
# Between wrapped runs music often returns to a mean within this of zero, and a square wave does not.
_MIDDLE, _FEWEST_RETURNS = 0.5, 0.15
_ENERGY_COST = 100.0  # For each second, against the squares of the steps. It keeps wrapped runs short.
_TURNS = (0, -1, 1)


Sides = Sequence[tuple[Runs, Runs]]
"""For each channel, runs at its negative peaks, and runs at its positive ones."""


class Unwrapped:
    """Reads `source` with its wrapped peaks put back, beyond full scale."""

    def __init__(self, source: Source, wraps: Sides) -> None:
        self.sample_rate, self.channels, self.frames = source.sample_rate, source.channels, source.frames
        self.sample_format, self._source = getattr(source, "sample_format", None), source
        self._wraps = wraps

    def read(self, start: int, stop: int) -> Float[np.ndarray, "frames channels"]:
        audio = self._source.read(start, stop)
        for channel, sides in enumerate(self._wraps):
            for sign, runs in zip((-1, 1), sides, strict=True):
                for first, last in (runs_within(runs, start, stop) - start).tolist():
                    audio[first:last, channel] += sign * _SPAN
        return audio


def find_wraps(source: Source) -> Sides:
    """The wrapped runs. A channel has none unless its jumps, taken together, look like wraps."""
    jumps: list[list[np.ndarray]] = [[np.zeros((0, 4))] for _ in range(source.channels)]
    sums = np.zeros(source.channels)
    for start, stop in block_ranges(source.frames, source.channels):
        first = max(start - len(_AROUND), 0)
        audio = source.read(first, min(stop + len(_AROUND), source.frames))
        if np.abs(audio).max() > 1:  # No integer held this.
            return [(np.zeros((0, 2), int),) * 2] * source.channels
        for channel, x in enumerate(audio.T):
            own, steps = x[start - first : stop - first], np.diff(x, prepend=x[0])
            if len(at := np.flatnonzero(np.abs(steps[start - first : stop - first]) > _SPAN / 2)):
                before = sums[channel] + np.cumsum(own)[at] - own[at]
                near = steps[np.clip((at + start - first)[:, None] + _AROUND, 0, len(x) - 1)]
                jumps[channel].append(np.c_[start + at, steps[at + start - first], before, _is_smooth(near)])
            sums[channel] += own.sum()
    return [_runs(np.concatenate(rows), total, source) for rows, total in zip(jumps, sums, strict=True)]


def _runs(jumps: Float[np.ndarray, "jumps 4"], total: float, source: Source) -> tuple[Runs, Runs]:
    """Each jump has its frame, its size, the sum of the samples before it, and whether it is smooth."""
    places, sizes, before, smooth = jumps.T
    edges = np.r_[0, places, source.frames].astype(int)
    pieces, lengths, sums = np.c_[edges[:-1], edges[1:]], np.diff(edges), np.diff(np.r_[0, before, total])
    if smooth.sum() >= max(_FEWEST_SMOOTH * len(smooth), 2):
        turns = _turns(sizes, lengths, sums, source.sample_rate)
        between = (turns == 0) & (np.r_[1, turns[:-1]] != 0) & (np.r_[turns[1:], 1] != 0)
        returns = between & (np.abs(sums) < _MIDDLE * lengths)
        paired = np.mean(np.diff(turns) != 0) >= _FEWEST_PAIRED
        if paired and returns.sum() >= _FEWEST_RETURNS * np.count_nonzero(turns):
            return pieces[turns < 0], pieces[turns > 0]
    return pieces[:0], pieces[:0]


def _is_smooth(steps: Float[np.ndarray, "jumps around"]) -> Bool[np.ndarray, " jumps"]:
    """Whether the signal moves up to each jump, and would move on no more steeply across it."""
    folded = np.abs((steps + _SPAN / 2) % _SPAN - _SPAN / 2)
    across = folded[:, len(_AROUND) // 2]
    steepest = np.where(np.abs(steps) > _SPAN / 2, 0, folded).max(axis=1)
    return (np.sqrt(np.mean(folded**2, axis=1)) < _SMOOTH) & (across < _STEEPER * steepest)


def _turns(
    jumps: Float[np.ndarray, " jumps"],
    lengths: Int[np.ndarray, " pieces"],
    sums: Float[np.ndarray, " pieces"],
    sample_rate: int,
) -> Int[np.ndarray, " pieces"]:
    """How often each piece between two jumps has wrapped, by Viterbi's search.

    Counting the jumps would do until loud treble makes a true one, and then be wrong to the end.
    """
    turns = np.array(_TURNS)
    energies = 2 * _SPAN * turns * sums[:, None] + (_SPAN * turns) ** 2 * lengths[:, None]
    costs, shifts = energies * _ENERGY_COST / sample_rate, _SPAN * (turns[:, None] - turns)
    best, came_from = costs[0], np.zeros((len(jumps), len(turns)), np.int8)
    for index, jump in enumerate(jumps.tolist()):
        ways = best + (jump + shifts) ** 2
        came_from[index], best = ways.argmin(axis=1), ways.min(axis=1) + costs[index + 1]
    path = [int(best.argmin())]
    for choices in came_from[::-1].tolist():
        path.append(choices[path[-1]])
    return turns[path[::-1]]
