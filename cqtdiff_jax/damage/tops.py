"""Clipping that no one level describes: tops that a high-pass has tilted, or whose level changes with time.

Such a top is known by its shape. It is straight, with a corner at each end, and nothing near it is higher.
Several of them at one height give the level there, which then finds the peaks that are too brief to judge.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cqtdiff_jax.dsp.runs import Runs, runs_of

Signal = Float[np.ndarray, " frames"]

_SCALES = (1, 4)  # Means of so many samples are searched. The larger hides hiss, and a resampler's ringing.
_CHUNK = 256  # Samples, over which the usual bend and the peak are measured.
_STRAIGHT = 0.15  # The most that a top bends, as a share of the usual bend.
_FEWEST_BENDS = 2  # So a top has four samples or more.
_CORNER = 6.0  # How many times the largest bend within a top each of its corners is.
_BRIEF, _BRIEF_CORNER = 5, 40.0  # The same for a run of fewer bends, which is often straight by chance.
_ONWARD = 0.25  # Of a corner: the least that the signal moves in one sample a little further out.
_MOST_TILT_HZ = 100.0  # The cutoff of the high-pass.
_NEAR_SECONDS = 0.008  # No higher sample lies this close to a top.
_REACH_SECONDS = 0.5  # How far a top vouches for its level.
_AGREEMENT = 0.03  # Of their level: how far the heights of neighbouring tops may differ.
_NEIGHBOURS = (-2, -1, 1, 2)
_FEWEST_TOPS = 4
_SHORTEST_FLANK = 32  # Samples. A flank is otherwise as wide as its top.
_LEAST_BETWEEN = 0.4  # The share of the flanks that lies well between their extremes. A slope has 0.7.


class _Tops(NamedTuple):
    runs: Int[np.ndarray, "tops 2"]
    signs: Int[np.ndarray, " tops"]
    corners: Float[np.ndarray, " tops"]
    """How far the signal moves in the two samples beside each top, on the side where that is less."""

    def where(self, chosen: np.ndarray) -> "_Tops":
        return _Tops(self.runs[chosen], self.signs[chosen], self.corners[chosen])


def find_tops(x: Signal, sample_rate: int, below: float, above: float) -> tuple[Runs, Runs]:
    """The clipped runs of a few seconds of audio, at its negative peaks and at its positive ones.

    Tops that reach `-below` or `above` are left out, since those levels explain them.
    """
    best = np.zeros((2, len(x)), bool)
    for scale in _SCALES:
        means = x[: len(x) // scale * scale].reshape(-1, scale).mean(axis=1)
        tops = _straight_tops(means)
        tops = tops._replace(runs=tops.runs * scale)
        peaks = _reduce(np.maximum, np.abs(x), tops.runs)
        tops = tops.where(peaks < np.where(tops.signs > 0, above, below))
        if len(tops.runs) >= _FEWEST_TOPS:
            tops = tops.where(tops.corners >= _CORNER * _steps(x, x[tops.runs[:, 0]]))
        if len(tops.runs) >= _FEWEST_TOPS:
            found = _clipped(x, tops, sample_rate)
            best = found if found.sum() > 2 * best.sum() else best  # The finer scale has truer edges.
    return runs_of(best[0]), runs_of(best[1])


def _reduce(
    operation: np.ufunc, x: np.ndarray, runs: Int[np.ndarray, "tops 2"]
) -> Float[np.ndarray, " tops"]:
    """Over each of the runs, which may overlap."""
    return operation.reduceat(np.r_[x, 0.0], runs.clip(0, len(x)).ravel())[::2]


def _steps(x: Signal, levels: Float[np.ndarray, " tops"]) -> Float[np.ndarray, " tops"]:
    """How far apart the sample values lie just under each level. Coarse ones flatten any peak."""
    values = np.unique(np.abs(x))
    places = values.searchsorted(np.abs(levels))
    return (values[places] - values[np.maximum(places - 4, 0)]) / 4


def _straight_tops(x: Signal) -> _Tops:
    """Straight runs near the peak, into which the signal rises and out of which it falls."""
    bends = np.pad(np.diff(x, 2), 1)
    if len(x) < _CHUNK or not bends.any():
        return _Tops(np.zeros((0, 2), int), np.zeros(0, int), np.zeros(0))
    size, starts = np.abs(bends), np.arange(0, len(x), _CHUNK)
    usual = np.add.reduceat(size, starts) / _CHUNK
    usual = np.maximum(usual, np.maximum(np.r_[usual[1:], 0], np.r_[0, usual[:-1]]))
    rounding = size[size > 1e-9 * size.max()].min()
    limits = np.repeat(np.maximum(_STRAIGHT * usual, 2.5 * rounding), _CHUNK)[: len(x)]
    runs = runs_of(size <= limits)
    runs = runs[(np.diff(runs)[:, 0] >= _FEWEST_BENDS) & (runs[:, 0] > 3) & (runs[:, 1] < len(x) - 3)]
    (first, last), brief = runs.T, np.diff(runs) < _BRIEF
    inner = runs + ~brief * np.array([1, -1])  # A corner may be spread over the outer bends.
    signs = np.sign(x[first]).astype(int)
    rise, fall = signs * (x[first] - x[first - 2]), signs * (x[last - 1] - x[last + 1])
    slope = np.abs(x[last - 1] - x[first]) / (last - 1 - first)
    corners = np.minimum(rise, fall) - 2 * slope
    bent = np.maximum(_reduce(np.maximum, size, inner), rounding)
    sharp = corners >= np.where(brief[:, 0], _BRIEF_CORNER, _CORNER) * bent
    # The steps of a staircase, as in a chip's waveform, are flat beyond their corners too.
    beyond = np.maximum(np.abs(x[first - 3] - x[first - 4]), np.abs(x[last + 3] - x[last + 2]))
    sharp &= beyond >= _ONWARD * corners
    return _Tops(runs, signs, corners).where(sharp & (signs * x[last - 1] > 0))


def _clipped(x: Signal, tops: _Tops, sample_rate: int) -> Bool[np.ndarray, "2 frames"]:
    """Which samples are clipped, below and above, if enough of these tops agree."""
    clipped, level = np.zeros((2, len(x)), bool), _levelled(x, tops, sample_rate)
    near, reach = round(_NEAR_SECONDS * sample_rate), round(_REACH_SECONDS * sample_rate)
    for side, sign in zip(clipped, (-1, 1), strict=True):
        runs, y = tops.runs[tops.signs == sign], sign * level
        widths, around = np.diff(runs)[:, 0], runs + np.array([-near, near])
        heights = _reduce(np.add, y, runs) / widths
        ruffles = _reduce(np.maximum, y, runs) - _reduce(np.minimum, y, runs)
        sizes = _reduce(np.add, np.abs(x), runs) / widths
        kept = _reduce(np.maximum, y, around) <= heights + _AGREEMENT * sizes + ruffles
        runs, heights, ruffles, sizes = runs[kept], heights[kept], ruffles[kept], sizes[kept]
        differences = np.full((len(_NEIGHBOURS), len(runs)), np.inf)
        for row, shift in zip(differences, _NEIGHBOURS, strict=True):
            other = np.arange(len(runs)) + shift
            own = np.flatnonzero((other >= 0) & (other < len(runs)))
            own = own[np.abs(runs[other[own], 0] - runs[own, 0]) < reach]
            row[own] = np.abs(heights[other[own]] - heights[own])
        drift = np.sort(differences, axis=0)[1]
        kept = drift <= _AGREEMENT * sizes
        if kept.sum() >= _FEWEST_TOPS and _have_flanks(x, runs[kept]):
            slack = np.maximum(ruffles, np.median(ruffles[kept])) + np.median(drift[kept])
            _mark(side, y, runs[kept], heights[kept], slack[kept], reach)
    return clipped


def _levelled(x: Signal, tops: _Tops, sample_rate: int) -> Signal:
    """Undo a first-order high-pass, under which each top falls by the same share of its height a sample."""
    first, last = tops.runs.T
    middle = (first + last) // 2
    early, late = (_reduce(np.add, x, np.c_[a, b]) / (b - a) for a, b in ((first, middle), (middle, last)))
    tilts = 4 * (early - late) / (early + late) / (last - first)
    order = np.argsort(tilts)
    weights = np.cumsum((last - first)[order].astype(float) ** 2)
    tilt = np.clip(tilts[order][weights.searchsorted(weights[-1] / 2)], 0, None)
    tilt = tilt if tilt <= 2 * np.pi * _MOST_TILT_HZ / sample_rate else 0.0
    centred = x - x.mean()
    return x + tilt * (np.cumsum(centred) - centred / 2)


def _have_flanks(x: Signal, runs: Int[np.ndarray, "tops 2"]) -> bool:
    """Whether the signal beside these tops is on its way somewhere. A square wave is always at an extreme."""
    offsets = (np.maximum(np.diff(runs), _SHORTEST_FLANK) * np.linspace(0, 1, 24)).astype(int)
    beside = x[np.c_[runs[:, :1] - offsets, runs[:, 1:] + offsets].clip(0, len(x) - 1)]
    heights = (beside - beside.min(axis=1, keepdims=True)) / (np.ptp(beside, axis=1, keepdims=True) + 1e-30)
    return bool(np.median(np.mean(np.abs(heights - 0.5) < 0.35, axis=1)) >= _LEAST_BETWEEN)


def _mark(
    clipped: Bool[np.ndarray, " frames"],
    y: Signal,
    runs: Int[np.ndarray, "tops 2"],
    heights: Float[np.ndarray, " tops"],
    slack: Float[np.ndarray, " tops"],
    reach: int,
) -> None:
    """Mark each top, and the peaks up to the tops beside it that reach its height and go no further."""
    firsts = np.maximum(np.r_[0, runs[:-1, 1]], runs[:, 0] - reach)
    lasts = np.minimum(np.r_[runs[1:, 0], len(y)], runs[:, 1] + reach)
    for (start, stop), first, last, height, room in zip(
        runs.tolist(), firsts.tolist(), lasts.tolist(), heights.tolist(), slack.tolist(), strict=True
    ):
        clipped[start:stop] = True
        room += 1e-9 * abs(height)
        for low, high in (first + runs_of(y[first:last] >= height - room)).tolist():
            clipped[low:high] |= y[low:high].max() <= height + 2 * room
