"""Finding the levels at which a recording is clipped, and the passages that reach them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.damage.locate import Damage, locate_damage
from cqtdiff_jax.damage.plateaus import BINS, find_plateau
from cqtdiff_jax.damage.tops import Signal, find_tops
from cqtdiff_jax.damage.wraps import Sides, Unwrapped, find_wraps
from cqtdiff_jax.dsp.runs import merge_runs, runs_of, runs_within
from cqtdiff_jax.errors import InputError

_SCAN_SAMPLES = 1 << 20
_PASSAGE_SECONDS = 0.1  # Clipped samples that lie closer than this are one passage.
_FLAT_SHARE = 1e-3  # Of the peak: how far a flat top may waver, as under dither.
_FLAT_SAMPLES = 3
_SHOULDER = 0.9  # Of a ruffled level: where the widths of the peaks are measured.
_VARIETY = 0.15  # Their standard deviation, as a share of their mean.
_FEWEST_PEAKS = 5
_TOPS_SECONDS, _MARGIN_SECONDS = 3.0, 0.5

Levels = Float[np.ndarray, "2 channels"]
"""How far from zero each channel is clipped, below and above; infinite where it is not."""


@dataclass(frozen=True, kw_only=True)
class Clipping(Damage):
    """The runs are passages: they hold all clipped samples, and the intact ones between those."""

    levels: Levels
    tops: Sides
    """The clipped runs that the levels do not reach, because they are tilted or at another level."""
    wraps: Sides
    """The runs that wrapped round. The levels and the tops are those of the unwrapped audio."""

    def limits(self, channel: int, start: int, samples: Signal) -> tuple[float | Signal, float | Signal]:
        """The values at or beyond which these samples are clipped: two numbers, or two for each sample."""
        low, high = (self.levels[:, channel] * [-1, 1]).tolist()
        below, above = (runs_within(runs, start, start + len(samples)) - start for runs in self.tops[channel])
        if not len(below) and not len(above):
            return low, high
        lows, highs = np.full(len(samples), low), np.full(len(samples), high)
        for limits, runs in ((lows, below), (highs, above)):
            for first, last in runs.tolist():
                limits[first:last] = samples[first:last]
        return lows, highs


def locate_clipping(source: Source, level: float | None) -> Clipping:
    """Samples of `level` or more in magnitude are clipped. With None, find each channel's levels."""
    locate_damage(source, [])  # Checks the layout, and that all samples are finite.
    wraps = find_wraps(source)
    source = Unwrapped(source, wraps)
    levels = _detect(source) if level is None else np.full((2, source.channels), level)
    tops = _tops(source, levels) if level is None else [(np.zeros((0, 2), int),) * 2] * source.channels
    reach = round(_PASSAGE_SECONDS * source.sample_rate)
    found: list[list[np.ndarray]] = [[*a, *b] for a, b in zip(tops, wraps, strict=True)]
    intact = np.zeros(source.channels, int)
    for start, sides in _blocks(source):
        clipped = np.asarray((sides >= levels).any(axis=1))
        intact += len(clipped) - clipped.sum(axis=0)
        for channel, runs in enumerate(found):
            runs.append(_join(start + runs_of(clipped[:, channel]), reach))
    if (intact < source.frames / 20).any():
        raise InputError(
            f"over 95% of channel {intact.argmin() + 1} is clipped, leaving too little to restore it from; "
            "if that is wrong, give the --level at which it clips"
        )
    by_channel = [_join(np.concatenate(runs), reach) for runs in found]
    return Clipping(by_channel, merge_runs(np.concatenate(by_channel)), levels=levels, tops=tops, wraps=wraps)


def _join(runs: np.ndarray, reach: int) -> np.ndarray:
    return merge_runs(runs + np.array([0, reach])) - np.array([0, reach])


def _blocks(source: Source) -> Iterator[tuple[int, Float[np.ndarray, "frames 2 channels"]]]:
    """Each block turned over, and as it is."""
    step = _SCAN_SAMPLES // source.channels
    for start in range(0, source.frames, step):
        block = source.read(start, min(start + step, source.frames))
        yield start, np.stack([-block, block], axis=1)


def _detect(source: Source) -> Levels:
    """Flat tops at the peak, or else under stray peaks, or else tops that were flat once."""
    peak = _peaks(source, math.inf)
    levels = _flat_tops(source, peak, math.inf)
    top, bottom = _plateaus(source, peak)
    lower = top < levels  # Stray peaks may have flat tops of their own.
    if not lower.any():
        return levels
    under_strays = _flat_tops(source, _peaks(source, top), top, exactly=True)
    ruffled = np.where(_peaks_vary(source, bottom), bottom, levels)
    return np.where(lower, np.where(np.isfinite(under_strays), under_strays, ruffled), levels)


def _tops(source: Source, levels: Levels) -> Sides:
    """Each block is searched with the audio around it, whose tops vouch for its own."""
    step, margin = (round(seconds * source.sample_rate) for seconds in (_TOPS_SECONDS, _MARGIN_SECONDS))
    found: list[tuple[list[np.ndarray], ...]] = [([], []) for _ in range(source.channels)]
    for start in range(0, source.frames, step):
        first, stop = max(start - margin, 0), start + step
        audio = source.read(first, min(stop + margin, source.frames)).T.copy()
        for x, sides, (below, above) in zip(audio, found, levels.T.tolist(), strict=True):
            for side, runs in zip(sides, find_tops(x, source.sample_rate, below, above), strict=True):
                side.append(runs_within(first + runs, start, stop))
    return [(merge_runs(np.concatenate(below)), merge_runs(np.concatenate(above))) for below, above in found]


def _peaks(source: Source, ceiling: Levels | float) -> Levels:
    return np.max([np.where(sides > ceiling, 0, sides).max(axis=0) for _, sides in _blocks(source)], axis=0)


def _plateaus(source: Source, peak: Levels) -> tuple[Levels, Levels]:
    """The top and the bottom of each channel's `Plateau`, as sample values."""
    width = np.maximum(peak, 1e-30) / (BINS - 1)
    counts = np.zeros((*peak.shape, BINS), int)
    for _, sides in _blocks(source):
        for side, channel in np.ndindex(peak.shape):
            x = sides[:, side, channel]
            counts[side, channel] += np.bincount(
                (x[x > 0] / width[side, channel]).astype(int), minlength=BINS
            )
    edges, steps = np.full((2, *peak.shape), math.inf), _step(source, peak) / width
    for side, channel in np.ndindex(peak.shape):
        if plateau := find_plateau(counts[side, channel], steps[side, channel]):
            edges[:, side, channel] = np.array(plateau) * width[side, channel]
    return edges[0], edges[1]


def _peaks_vary(source: Source, level: Levels) -> Bool[np.ndarray, "2 channels"]:
    """Whether the peaks that reach `level` differ in width. A steady tone piles samples up at its top too."""
    moments = np.zeros((3, *level.shape))
    for _, sides in _blocks(source):
        for side, channel in np.argwhere(np.isfinite(level)):
            x, own = sides[:, side, channel], level[side, channel]
            if len(runs := runs_of(x >= _SHOULDER * own)):
                widths = np.diff(runs)[np.maximum.reduceat(x, runs[:, 0]) >= own]
                moments[:, side, channel] += (widths.astype(float) ** np.arange(3)).sum(axis=0)
    count = np.maximum(moments[0], 1)
    mean, square = moments[1] / count, moments[2] / count
    return (count >= _FEWEST_PEAKS) & (square - mean**2 > np.maximum(_VARIETY * mean, 0.6) ** 2)


def _flat_tops(source: Source, peak: Levels, ceiling: Levels | float, exactly: bool = False) -> Levels:
    """A top is flat if far more samples lie just at the peak than just under it.

    A smooth top has 1.4 times as many within δ of the peak as in the next 2δ, however slow it is.
    Samples above `ceiling` are left out. With `exactly`, a top that wavers does not count.
    """
    swing = peak.sum(axis=0)  # An offset alone is flat too.
    delta = np.maximum(_FLAT_SHARE * peak, 2.5 * _step(source, peak))
    exact, top, under, flat = np.zeros((4, 2, source.channels), int)
    for _, sides in _blocks(source):
        sides[sides > ceiling] = 0
        at_top = sides >= peak - delta
        exact += (sides == peak).sum(axis=0)
        top += at_top.sum(axis=0)
        under += (~at_top & (sides >= peak - 3 * delta)).sum(axis=0)
        flat += (at_top[:-2] & at_top[1:-1] & at_top[2:]).sum(axis=0)
    clipped = (
        (flat > 0) & (top >= 3 * np.maximum(under, _FLAT_SAMPLES - 1)) & (np.minimum(peak, swing) > 6 * delta)
    )
    clipped &= (2 * exact >= top) | (not exactly)
    return np.where(clipped, np.where(2 * exact >= top, peak, peak - delta), math.inf)


def _step(source: Source, peak: Levels) -> Levels | float:
    """The distance between two sample values that the format can hold, at the peak."""
    sample_format = getattr(source, "sample_format", None)
    if sample_format is None or sample_format.kind == "float":
        return 0.0
    if sample_format.kind in ("ulaw", "alaw"):
        return np.maximum(peak / 16, 2.0**-11)
    return 2.0 ** (1 - sample_format.bits)
