"""Pulses: a few samples whose replacement mends the linear prediction of a signal, and their traits.

Music has pulses too, and `clicks.py` tells the two apart. All of a signal's pulses are measured at once, one
in each row of an array. Squared errors are counted in units of their usual variance, which makes the error
that a replacement removes, its gain, a log-likelihood ratio.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax.damage.detect.prediction import ORDER, Signal
from cqtdiff_jax.damage.detect.scan import (
    BLOCK,
    CROWDED,
    HOP,
    MARGIN,
    TINY,
    Places,
    Rows,
    Scan,
    around,
    correlate,
)
from cqtdiff_jax.dsp import toeplitz

Values = Float[np.ndarray, "_pulses"]

LONGEST_SECONDS = 0.003
_SHORT_SECONDS = 0.00055  # Up to here every start and length is tried.
_SURPRISE = 3.3  # An error of this many times the usual RMS is looked into.
_ROUNDS = 3  # A loud pulse hides the softer ones beside it until it is out of the way.
_LEAST_GAIN = 12.0  # Beyond the cost of its samples.
_SURE_GAIN = 40.0
_SAMPLE_COST, _LONG_SAMPLE_COST = 3.0, 9.0  # What each sample of a pulse must explain.
_LOUD_SHARE = 2.5e-3  # Of the gain, on top: a loud pulse need not take in samples by chance.
_INEXACT = 1e-5  # Of the gain: what rounding and a predictor that the pulse has spoilt leave behind.
_LATE = 4  # Samples by which an error may peak after its pulse has ended.
_ECHO = 0.1  # Of a pulse's gain: a weaker one within the order of it may be only its own errors.
_LEAD = 16  # Errors before a pulse that count in what it leaves.
_CLEAN = 2.5  # The power of the errors that a whole pulse leaves.
_FLAT = 0.4  # The mean height of a flat pulse, against its peak.
_FADED = 0.65  # Of its peak: a pulse that ends lower goes on below what the errors show.
_SHARP = 25.0  # Unless it ends at this many times the usual RMS error.
_TAIL, _LONGEST_TAIL = 3, 8  # Samples that it then gets. A longer pulse gets more.
_PERIOD_SECONDS = 0.025  # Of the lowest voice or bass.


class Pulses(NamedTuple):
    starts: Places
    stops: Places
    heights: Values
    """The most by which a sample differs from its replacement."""
    gains: Values
    """Beyond the cost of the samples."""
    traits: Rows
    """A column for each of `TRAITS`. None depends on the signal's level."""


TRAITS = (
    "gain",
    "length",
    "gain for each sample, if high",
    "errors left",
    "rise of the errors",
    "fall of the errors",
    "errors just after",
    "errors just before",
    "errors against those further away",
    "peak against the usual errors",
    "peak against all others nearby",
    "peak against the calmer side",
    "like peaks a period away",
    "gain, if it has such peaks",
    "rise of the level",
    "height against the level",
    "level against the errors",
    "energy against the gain",
)


class _Fit(NamedTuple):
    """Spans, and what their replacement does."""

    starts: Places
    sizes: Places
    shapes: Rows
    """What is taken from the samples, with zeros after it."""
    gains: Values
    left: Values
    """The power of the errors that remain."""


def longest_pulse(rate: int) -> int:
    return min(int(LONGEST_SECONDS * rate), 256)


def find_pulses(signal: Signal, rate: int) -> Pulses:
    """They come in no order, and may overlap."""
    none = np.zeros(0, int)
    scan, found = (
        Scan(signal),
        [Pulses(none, none, np.zeros(0), np.zeros(0), np.zeros((0, len(TRAITS))))],
    )
    peaks, places = scan.peak.copy(), scan.place.copy()  # Before any pulse is taken out.
    longest = longest_pulse(rate)
    short = min(max(round(_SHORT_SECONDS * rate), 16), 48, longest)
    blocks = np.arange(MARGIN // BLOCK + 2, (MARGIN + len(signal)) // BLOCK - 2)
    inner = blocks
    for _ in range(_ROUNDS):
        peak = scan.peak[blocks]
        blocks = blocks[(peak >= scan.peak[blocks - 1]) & (peak > scan.peak[blocks + 1])]
        blocks = blocks[scan.peak[blocks] > _SURPRISE**2 * _usual(scan, blocks).max(axis=0)]
        variance = _usual(scan, blocks).max(axis=0)
        starts, sizes, gains = _short_spans(scan, scan.place[blocks], variance, short)
        kept = gains > _LEAST_GAIN + _SAMPLE_COST * sizes
        if not kept.any():
            break
        blocks, variance = blocks[kept], variance[kept]
        fit = _fit(scan, starts[kept], sizes[kept], variance, longest)
        _lengthen(fit, scan, scan.place[blocks], variance, short)
        kept = _stand_out(fit)
        blocks, fit = blocks[kept], _Fit._make(values[kept] for values in fit)
        traits = _traits(fit, scan, blocks, peaks, places, rate)
        starts, stops = _with_fades(fit, variance[kept]) - MARGIN
        heights = np.abs(fit.shapes).max(axis=1) * scan.scale
        found.append(Pulses(starts, stops, heights, fit.gains - _SAMPLE_COST * fit.sizes, traits))
        gone = _take_out(fit, scan)
        edges = np.r_[fit.starts[gone], (fit.starts + fit.sizes)[gone]] // BLOCK
        blocks = np.setdiff1d(np.add.outer(edges, np.arange(-2, 4)), np.delete(blocks, gone))
        blocks = blocks[(blocks >= inner[0]) & (blocks <= inner[-1])]
        scan.update(np.unique(blocks * BLOCK // HOP))
    return Pulses(*map(np.concatenate, zip(*found, strict=True)))


def _usual(scan: Scan, blocks: Places) -> Float[np.ndarray, "2 blocks"]:
    """The variance of the errors before and after each block, without other pulses."""
    sides = np.sort([around(scan.mean, blocks, -13, -1), around(scan.mean, blocks, 2, 14)], axis=2)
    return np.minimum(sides[..., 3:9].mean(axis=2), CROWDED * sides[..., :3].mean(axis=2))


def _precision(a: Rows, count: int) -> Rows:
    """The first lags of half the Hessian of the summed squared errors, which is Toeplitz."""
    padded, lags = np.zeros((len(a), 2 * ORDER + 1)), np.zeros((len(a), max(count, ORDER + 1)))
    padded[:, : ORDER + 1] = a
    lags[:, : ORDER + 1] = correlate(padded, a)
    lags[:, 0] *= 1 + 1e-12
    return lags[:, :count]


def _short_spans(scan: Scan, places: Places, variance: Values, short: int) -> tuple[Places, Places, Values]:
    """The start, size and gain of the span near each place that is best replaced.

    The gain is gᵀP⁻¹g for the gradient g and precision P of the span's samples. A lattice filter whitens g,
    and its next stage lengthens the spans of all starts by a sample.
    """
    lags = _precision(scan.filters[places // HOP], max(short, ORDER + 1))
    taps = np.concatenate([lags[:, ORDER:0:-1], lags[:, : ORDER + 1]], axis=1)
    rows = around(scan.x, places, -short - ORDER, short + 2 + ORDER).astype(np.float64)
    forward = backward = correlate(rows, taps).T.copy()
    gains, stages = np.zeros((short + 3, len(places))), toeplitz.stages(lags.T[:short].copy())
    best, starts = np.empty((short, len(places))), np.empty((short, len(places)), int)
    for last, (a, error) in enumerate(stages):
        if last:
            forward, backward = forward[1:] + a[-1] * backward[:-1], backward[:-1] + a[-1] * forward[1:]
        gains += forward[: short + 3] ** 2 / (error * variance)
        first = max(short - last - _LATE, 0)
        starts[last], best[last] = first + gains[first:].argmax(axis=0), gains[first:].max(axis=0)
    cost = np.minimum(_SAMPLE_COST + _LOUD_SHARE * best[-1], _SAMPLE_COST + _LONG_SAMPLE_COST)
    last = (best - np.outer(np.arange(short), cost + _INEXACT * best[-1])).argmax(axis=0)
    own = np.arange(len(places))
    return places - short + starts[last, own], last + 1, best[last, own]


def _fit(scan: Scan, starts: Places, sizes: Places, variance: Values, longest: int) -> _Fit:
    a, width, shapes = scan.filters[starts // HOP], int(sizes.max()), np.zeros((len(starts), longest))
    rows = around(scan.x, starts, -_LEAD - ORDER, width + ORDER).astype(np.float64)
    errors = correlate(rows, a[:, ::-1].copy())
    gradient = correlate(errors[:, _LEAD:], a)
    shapes[:, :width] = toeplitz.solve(_precision(a, width).T, gradient.T, sizes).T
    gains = np.einsum("ij,ij->i", shapes[:, :width], gradient) / variance
    errors *= np.arange(errors.shape[1]) < (_LEAD + sizes + ORDER)[:, None]
    left = (np.einsum("ij,ij->i", errors, errors) / variance - gains) / (_LEAD + ORDER)
    return _Fit(starts, sizes, shapes, gains, left)


def _lengthen(fit: _Fit, scan: Scan, places: Places, variance: Values, short: int) -> None:
    """In place, where a short span is only a part of its pulse.

    A long pulse begins where prediction from the past starts to fail, and ends where that from the future
    does.
    """
    longest = fit.shapes.shape[1]
    partial = (fit.sizes > short // 2) | (fit.left > _CLEAN + 10 * _INEXACT * fit.gains)
    own = np.flatnonzero((partial | (fit.sizes > short // 6)) & (fit.gains > _SURE_GAIN))
    places, a = places[own], scan.filters[places[own] // HOP]
    reach = longest + -longest % BLOCK
    forward = correlate(around(scan.x, places, 1 - reach - ORDER, 1), a[:, ::-1].astype(np.float32))
    backward = correlate(around(scan.x, places, -1 - _LATE, reach - 1 - _LATE + ORDER), a.astype(np.float32))
    cost = ((_LONG_SAMPLE_COST + _INEXACT * fit.gains[own]) * variance[own])[:, None]
    starts = places - np.cumsum(forward[:, ::-1][:, :longest] ** 2 - cost, axis=1).argmax(axis=1)
    starts = np.minimum(starts, fit.starts[own] + fit.sizes[own] - 1)
    sizes = places - _LATE + np.cumsum(backward[:, : longest + 1] ** 2 - cost, axis=1).argmax(axis=1) - starts
    if not (longer := (sizes >= fit.sizes[own]) & (sizes <= longest)).any():
        return
    own, starts, sizes = own[longer], starts[longer], sizes[longer]
    # Both edges of a pulse lead to it, and it is fitted once.
    _, once, again = np.unique(starts * (longest + 1) + sizes, return_index=True, return_inverse=True)
    long = _Fit._make(
        each[again] for each in _fit(scan, starts[once], sizes[once], variance[own[once]], longest)
    )
    pays = long.gains - fit.gains[own] > _LONG_SAMPLE_COST * (long.sizes - fit.sizes[own] + 1)
    better = pays & (long.left < np.maximum(fit.left[own], _CLEAN))
    # A ramp explains either edge of a flat pulse. But two whole pulses with nothing between them stay apart.
    heights = np.abs(long.shapes)
    better &= partial[own] | (heights.sum(axis=1) > _FLAT * long.sizes * heights.max(axis=1))
    for values, new in zip(fit, long, strict=True):
        values[own[better]] = new[better]


def _stand_out(fit: _Fit) -> Bool[np.ndarray, " pulses"]:
    """Those that no neighbour explains better. The others are looked at again once that one is taken out."""
    scores, stops = fit.gains - _LONG_SAMPLE_COST * fit.sizes, fit.starts + fit.sizes
    kept = np.ones(len(scores), bool)
    for distance in range(1, min(len(scores), 4)):
        one, other = slice(-distance), slice(distance, None)
        between = np.maximum(fit.starts[other] - stops[one], fit.starts[one] - stops[other])
        overlap, near = between < 0, between < ORDER
        first_wins = scores[one] >= scores[other]
        kept[one] &= ~np.where(overlap, ~first_wins, near & (fit.gains[one] < _ECHO * fit.gains[other]))
        kept[other] &= ~np.where(overlap, first_wins, near & (fit.gains[other] < _ECHO * fit.gains[one]))
    return kept


def _with_fades(fit: _Fit, variance: Values) -> np.ndarray:
    """The starts and stops. A disc's click swells and dies away, where a digital one has sharp edges."""
    heights = np.abs(fit.shapes)
    low = np.minimum(_FADED * heights.max(axis=1), _SHARP * np.sqrt(variance))
    swells, dies = heights[:, 0] < low, heights[np.arange(len(low)), fit.sizes - 1] < low
    return np.stack(
        [
            fit.starts - swells,
            fit.starts + fit.sizes + dies * np.minimum(_TAIL + fit.sizes // _TAIL, _LONGEST_TAIL),
        ]
    )


def _take_out(fit: _Fit, scan: Scan) -> Places:
    """Replace the pulses that could hide others, and return which they are. Of overlapping ones, one goes."""
    sure = np.flatnonzero(fit.gains > _SURE_GAIN + 2 * _SAMPLE_COST * fit.sizes)
    sure = sure[np.lexsort((-fit.sizes[sure], fit.starts[sure]))]
    ends = np.maximum.accumulate(np.r_[0, (fit.starts + fit.sizes)[sure]])
    sure = sure[fit.starts[sure] >= ends[:-1]]
    row, column = np.nonzero(np.arange(fit.shapes.shape[1]) < fit.sizes[sure, None])
    scan.x[fit.starts[sure][row] + column] -= fit.shapes[sure[row], column]
    return sure


def _traits(fit: _Fit, scan: Scan, blocks: Places, peaks: Values, places: Places, rate: int) -> Rows:
    before, after = usual = _usual(scan, blocks)
    variance, peak = usual.max(axis=0), scan.peak[blocks]
    first, last = fit.starts // BLOCK, (fit.starts + fit.sizes + BLOCK // 4) // BLOCK + 1
    far = min(max(round(_PERIOD_SECONDS * rate / BLOCK), 4), MARGIN // BLOCK // 2 - 2)
    others = around(peaks, first, -far, -1).max(axis=1), around(peaks, last, 1, far).max(axis=1)
    levels = around(scan.level, first, -16, 0).mean(axis=1), around(scan.level, last, 0, 16).mean(axis=1)
    level, squares = np.maximum(*levels), fit.shapes**2
    periodic = _periodic(scan.place[blocks], peak, peaks, places, far)
    columns = (
        fit.gains,
        fit.sizes,
        np.maximum(fit.gains / fit.sizes / 100, 1),
        np.maximum(fit.left, 1),
        np.maximum(after / before, 1),
        np.maximum(before / after, 1),
        np.maximum(around(scan.mean, last, 0, 4).min(axis=1) / before, 1),
        np.maximum(around(scan.mean, first, -4, 0).min(axis=1) / after, 1),
        variance / np.sort(around(scan.mean, blocks, -32, 32), axis=1)[:, 16],
        peak / variance,
        np.minimum(peak / np.maximum(*others), 100),
        np.minimum(peak / np.minimum(*others), 100),
        np.exp(periodic),
        np.exp(periodic**2 * np.log(fit.gains.clip(1))),
        np.maximum(levels[1] / levels[0], 1),
        np.clip(squares.max(axis=1) / level, 1e-4, 100),
        np.minimum(level / variance, 1e5),
        squares.sum(axis=1) / (fit.gains * variance + TINY),
    )
    return np.log(np.maximum(np.stack(columns, axis=1), 1e-9))


def _periodic(own: Places, peak: Values, peaks: Values, places: Places, far: int) -> Values:
    """From 0 to 1, how like each peak two others are that are evenly spaced with it, as in a voice."""
    blocks = np.add.outer(own // BLOCK, np.r_[-far:-1, 2 : far + 1])
    period, best = places[blocks] - own[:, None], np.zeros(len(own))

    def likeness(blocks: np.ndarray) -> Rows:
        ratios = peaks[blocks] / peak[:, None]
        return np.sqrt(np.minimum(ratios, 1 / ratios))

    near, slack = likeness(blocks), 1 + np.abs(period) // 128
    for expected in (own[:, None] - period, own[:, None] + 2 * period):
        there = np.abs(places[expected // BLOCK] - expected) <= slack
        best = np.maximum(best, (np.minimum(near, likeness(expected // BLOCK)) * there).max(axis=1))
    return best
