"""Dropouts in which the signal stands still: digital silence and held values."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Int

from cqtdiff_jax.damage.detect.findings import Span
from cqtdiff_jax.damage.detect.prediction import Signal
from cqtdiff_jax.damage.kinds import FADED, HELD, SILENCE

_SHORTEST_SECONDS = 0.0005
_SHORTEST_SAMPLES = 6
_NEIGHBOURS = 24  # values on each side that show how lively the signal is
_CONTEXT_SECONDS = 0.03
_STRAY_SAMPLES = 16
_EDGE_SECONDS = 0.0005
_SHORTEST_REST_SECONDS = 0.01
_FADE = 10 ** (-20 / 20)  # an edge this far below its context has faded
_IMBALANCE = 10 ** (-35 / 20)  # a side this far below the other has died away


def flat_dropouts(x: Signal, rate: int, longest: int) -> Iterator[Span]:
    """Each run of one value that the signal around it does not explain. A faded one may yet be a rest."""
    shortest = max(round(_SHORTEST_SECONDS * rate), _SHORTEST_SAMPLES)
    changes = x[1:] != x[:-1]
    repeats = np.flatnonzero(~changes)
    if not (repeats[shortest - 2 :] - repeats[: max(len(repeats) - shortest + 2, 0)] == shortest - 2).any():
        return
    starts = np.flatnonzero(np.r_[True, changes, True])
    lengths = np.diff(starts)
    # The first and last runs are silence at an end of the recording, or belong to another block.
    runs = 1 + np.flatnonzero((lengths[1:-1] >= shortest) & (lengths[1:-1] <= longest + 1))
    for run in runs[_stands_out(x, starts, lengths, runs)]:
        start, stop = int(starts[run]), int(starts[run + 1])
        if _is_clipping(x, start, stop, rate):
            continue
        if is_rest(x, start, stop, rate, x[start]):
            if x[start] == 0:
                yield Span(start, stop, FADED)
        elif x[start] == 0:
            yield Span(start, stop, SILENCE)
        else:  # the first sample is good, unless the signal jumped to it
            steps = np.abs(np.diff(x[max(start - _NEIGHBOURS, 0) : start + 1]))
            yield Span(start + int(steps[-1] <= 2 * steps[:-1].max(initial=0)), stop, HELD)


def _stands_out(
    x: Signal,
    starts: Int[np.ndarray, " all_plus_1"],
    lengths: Int[np.ndarray, " all"],
    runs: Int[np.ndarray, " runs"],
) -> Bool[np.ndarray, " runs"]:
    """Quiet or slow audio lingers on one value too, but among other long runs, and leaves by one step."""
    distances = np.arange(1, _NEIGHBOURS + 1)
    around = (runs[:, None, None] + [-distances, distances]).clip(
        0, len(lengths) - 1
    )  # [runs, side, distance]
    length, neighbours = lengths[runs], lengths[around]
    offsets = x[starts[around]] - x[starts[runs], None, None]
    moves = np.abs(np.diff(offsets, prepend=0))
    step = np.where(moves > 0, moves, np.inf).min(axis=(1, 2))
    jumps = moves[:, :, 0].max(axis=1) > 3.5 * step
    lively = np.median(neighbours[:, :, :7], axis=2).max(axis=1) * 5 <= length
    far = np.abs(offsets).max(axis=2).min(axis=1) > 2.5 * step
    outlasts = neighbours.sum(axis=2).max(axis=1) * 4 <= length
    return (jumps & lively) | (outlasts & far)


def _is_clipping(x: Signal, start: int, stop: int, rate: int) -> bool:
    """A plateau that nothing nearby exceeds, and that the signal leaves no faster than it moves anyway.

    Among other plateaus of the same value, a click may exceed it.
    """
    context = round(_CONTEXT_SECONDS * rate)
    before, after = x[max(start - context, 0) : start], x[stop : stop + context]
    value, around = x[start], np.concatenate([before, after])
    beyond = np.count_nonzero(np.sign(value) * around > 1.001 * abs(value))
    if value == 0 or beyond > min(int(np.sum(np.abs(around) == abs(value))) // 2, _STRAY_SAMPLES):
        return False
    fastest = max(np.abs(np.diff(side)).max(initial=0) for side in (before, after))
    return bool(max(abs(before[-1] - value), abs(after[0] - value)) <= 3 * fastest)


def is_rest(x: Signal, start: int, stop: int, rate: int, value: float = 0.0) -> bool:
    """Whether the sound fades or dies away on either side. A dropout cuts it off at full strength."""
    if stop - start < _SHORTEST_REST_SECONDS * rate:
        return False
    context, edge = round(_CONTEXT_SECONDS * rate), max(round(_EDGE_SECONDS * rate), 8)
    sides = x[max(start - context, 0) : start][::-1], x[stop : stop + context]  # both lead away from the gap
    for side in sides:
        # Level alone would miss a cut at a zero crossing, where the slope is steepest.
        level, slope = side - value, np.diff(side, prepend=value)
        if all(_rms(each[:edge]) < _FADE * _rms(each) for each in (level, slope)):
            return True
    quieter, louder = sorted(map(_rms, sides))
    return quieter < _IMBALANCE * louder


def _rms(x: Signal) -> float:
    return float(np.sqrt(x @ x / max(len(x), 1)))
