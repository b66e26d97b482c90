"""Runs of zeros too short to stand out by their length, as a bad cable or a DV deck leaves them.

Audio passes through zero all the time, so a run counts only if prediction puts its samples far from there.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Int

from cqtdiff_jax.damage.detect.findings import Span
from cqtdiff_jax.damage.detect.prediction import ORDER, Mask, Signal, decibels, errors, interpolated, power
from cqtdiff_jax.damage.kinds import ZEROS
from cqtdiff_jax.dsp.ar_fit import clear_rows, least_squares
from cqtdiff_jax.dsp.runs import Runs, merge_runs, runs_of

DITHER_STEPS = 8.5
"""How far from zero noise-shaped dither takes a silence, in steps of the resolution."""

_LONGEST_SECONDS = 0.0015
_SHORTEST_DITHERED = 4
_DITHERED_JUMP = 6  # Times the dither's reach.
_NEIGHBOURS = 16  # Samples on each side, which show the resolution and how smooth the signal is.
_CONTEXT = 512
_RUNS_AT_ONCE = 1 << 14
_LEAST_STEPS = 4  # Of the resolution: the jump into a run, or out of it.
_LONE_BEND = 5.0  # A single zero bends the waveform this many times more than the samples around it do.
_CHANCE_DB = 130.0  # Against a run's being chance, from which on prediction need not bear it out much.
_EXPLAINED_DB, _LONE_DB, _UNLIKELY_DB = 22.0, 27.0, 13.0  # The error that interpolation must remove.
_LEFT_DB = 6.0  # The errors that it may leave, over the usual ones.
_CROWD_STEPS = 16  # Of the resolution: the typical jump in a crowd.
_CROWD = 12  # Runs in a row, each within the predictor's order of the last.


def zero_runs(x: Signal, known: Mask, rate: int) -> Iterator[Span]:
    """The runs of zeros among the `known` samples that the signal around them does not explain."""
    size = np.abs(x)
    step = size[::7][size[::7] > 0].min(initial=np.inf)
    near_zero, missing = known & (size <= DITHER_STEPS * step), size == 0
    longest = max(_LONGEST_SECONDS * rate, ORDER)
    exact = _entered_by_a_jump(size, known & missing, longest, _LEAST_STEPS * step)
    parts = np.split(exact, range(_RUNS_AT_ONCE, len(exact), _RUNS_AT_ONCE))
    exact = np.concatenate([part[_is_suspect(x, part)] for part in parts])
    dithered = _entered_by_a_jump(size, near_zero, longest, _DITHERED_JUMP * DITHER_STEPS * step)
    dithered = dithered[dithered[:, 1] - dithered[:, 0] >= _SHORTEST_DITHERED]
    dithered = dithered[[size[start + 1 : stop - 1].any() for start, stop in dithered.tolist()]]
    runs = merge_runs(np.concatenate([exact, dithered]))
    usable = known.copy()
    for start, stop in runs.tolist():
        usable[start:stop], missing[start:stop] = False, True
    for group in np.split(runs, 1 + np.flatnonzero(runs[1:, 0] - runs[:-1, 1] > ORDER)) if len(runs) else ():
        first, last = int(group[0, 0]), int(group[-1, 1])
        places = first + np.flatnonzero(missing[first:last])
        crowded = len(group) >= _CROWD
        if _is_pattern(x, group, step) if crowded else _is_unexplained(x, usable, places, step):
            for start, stop in (first + runs_of(missing[first:last])).tolist():
                yield Span(start, stop, ZEROS)


def _entered_by_a_jump(size: Signal, mask: Mask, longest: float, jump: float) -> Runs:
    """The runs of `mask` next to which the signal's magnitude is at least `jump`."""
    runs = runs_of(mask)
    starts, stops = runs.T
    runs = runs[(starts >= ORDER) & (stops <= len(size) - ORDER) & (stops - starts <= longest)]
    return runs[np.maximum(size[runs[:, 0] - 1], size[runs[:, 1]]) >= jump]


def _is_suspect(x: Signal, runs: Runs) -> Bool[np.ndarray, " _runs"]:
    """A cheap first test: several zeros, or a single one that makes a spike or comes at even intervals."""
    around = x[runs[:, :1] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)]
    bends = np.abs(np.diff(around, 2))
    spike = bends[:, _NEIGHBOURS - 1] > _LONE_BEND * np.median(bends, axis=1)
    one_sign = around[:, _NEIGHBOURS - 1] * around[:, _NEIGHBOURS + 1] > 0
    suspect = (runs[:, 1] - runs[:, 0] > 1) | (spike & one_sign)
    intervals = np.diff(runs[:, 0])
    even = np.flatnonzero((intervals[:-2] == intervals[1:-1]) & (intervals[1:-1] == intervals[2:]))
    suspect[even[intervals[even] <= ORDER, None] + np.arange(4)] = True
    return suspect


def _is_pattern(x: Signal, group: Runs, step: float) -> bool:
    """A crowd of runs leaves nothing to predict from, but loud audio never meets zero so often.

    A synthetic wave may, but it has few values, or is on its way through zero.
    """
    before, after = x[group[:, 0] - 1], x[group[:, 1]]
    loud = np.median(np.abs(np.r_[before, after])) > _CROWD_STEPS * step
    varied = len(np.unique(np.r_[before, after])) > min(len(group) // 2, 2 * ORDER)
    return bool(loud and varied and np.mean(before * after > 0) > 1 / 3)


def _is_unexplained(x: Signal, usable: Mask, places: Int[np.ndarray, " _places"], step: float) -> bool:
    near = slice(max(places[0] - _CONTEXT, 0), places[-1] + _CONTEXT)
    x, usable, places = x[near], usable[near], places - near.start
    start, stop = places[0], places[-1] + 1
    clear = clear_rows(usable, ORDER)
    if clear.sum() < 4 * ORDER:
        return False
    a = least_squares(x, ORDER, usable)
    usual = errors(x, a)
    sides = usual[:start][clear[:start]][-_CONTEXT // 2 :], usual[start:][clear[start:]][: _CONTEXT // 2]
    variance = max(*map(power, sides), step**2 / 12)
    part = x[start - ORDER : stop + ORDER]
    mended = interpolated(part, places - start + ORDER, a)
    left = errors(mended, a)
    explained = (power(errors(part, a)) - power(left)) * len(left) / variance
    # Each zero is a coincidence of about one in as many steps as the signal moves from sample to sample.
    chance = len(places) * decibels(power(np.diff(mended)) / max(step**2, 1e-10 * power(x)))
    needed = _LONE_DB if len(places) == 1 else _UNLIKELY_DB if chance > _CHANCE_DB else _EXPLAINED_DB
    return decibels(explained) > needed and decibels(power(left) / variance) < _LEFT_DB
