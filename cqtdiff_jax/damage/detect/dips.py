"""Dips in level, as when tape lifts off the head.

Music has dips too, between its notes. But there the bands fall by different amounts, the sound returns with
an attack, and other notes follow. A dip on tape is a change of gain: it is much the same in all bands, or
deeper in the treble, and the same sound comes back as it went. `Traits` measures these things.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.damage.detect.findings import Span
from cqtdiff_jax.damage.detect.prediction import TINY, Mask, Signal
from cqtdiff_jax.damage.kinds import DIP
from cqtdiff_jax.dsp.stft import frames_of

Levels = Float[np.ndarray, "_hops _bands"]

_HOP_SECONDS = 0.0029
_BAND_EDGES = np.unique(np.rint(np.geomspace(1, 93, 17)).astype(int))  # In bins of 172 Hz.
_WIDTHS = (2, 3, 5, 8, 12, 18, 27, 40)  # Of a dip's bottom, in hops.
_SHORTEST_SIDE, _WIDE_SIDE, _NOTE, _NEARBY = 6, 40, 16, 100  # In hops.
_ABOVE_ROUNDING_DB = 10.0  # A band any quieter cannot dip.
_FEWEST_BANDS = 3
_SHALLOWEST_DB = 4.0
_DEEP_DB = 16.0  # More depth is no more evidence: it is as quiet between two drums.
_EDGE_DB = 0.7  # A dip ends where it is shallower than this.
_HOPS_AT_ONCE = 1024


class Traits(NamedTuple):
    depth: float
    """In dB: four bands in five dip by at least this."""
    unevenness: float
    """In dB: how much the depth varies over the bands, apart from growing with frequency."""
    width: float
    """The logarithm of its hops."""
    asymmetry: float
    """How far the level differs from its mirror image, as a share of the depth."""
    attack: float
    """The logarithm of the steepest rise over the steepest fall."""
    overshoot: float
    """In dB: how far the level rises past where it then settles."""
    sameness: float
    """The correlation between the partials before and after."""
    prominence: float
    """The logarithm of its mean depth over that of the music's other dips nearby."""


# Log-odds for each trait, by logistic regression of made dips against those that music has of its own.
# Both lines come from scripts/detection/fit_dips.py.
_WEIGHTS = Traits(0.68, -0.94, -2.16, -1.34, -1.96, -0.39, 5.19, 1.82)
_LEAST_ODDS = 2.10


class Candidate(NamedTuple):
    start: int
    stop: int
    depth: float
    traits: Traits


def find_dips(x: Signal, known: Mask, rate: int) -> Iterator[Span]:
    """The dips that hold no other damage."""
    found = [each for each in candidates(x, rate) if known[each.start : each.stop].all()]
    for each in found:
        if np.dot(_WEIGHTS, each.traits) > _LEAST_ODDS:
            # The width that shows a dip best may be less than all of it. At its own, it is deepest.
            middle = (each.start + each.stop) // 2
            same = [other for other in found if other.start <= middle < other.stop]
            whole = max((other for other in same if other.traits.width <= each.traits.width + 1), key=_depth)
            yield Span(whole.start, whole.stop, DIP)


def _depth(candidate: Candidate) -> float:
    return candidate.depth


def candidates(x: Signal, rate: int) -> Iterator[Candidate]:
    """Wherever, at some width, the bands lie well under both of their sides."""
    hop, slope = round(_HOP_SECONDS * rate), np.diff(x)
    if len(slope) < 2 * (_NOTE + _SHORTEST_SIDE) * hop or not slope.any():
        return
    levels, rounding = _band_levels(slope, hop, np.abs(slope[slope != 0]).min())
    sums = np.cumsum(np.pad(levels, ((1, 0), (0, 0))), axis=0)
    for width in _WIDTHS:
        flank, side = max(width // 2, 1) + (width > 2), max(width, _SHORTEST_SIDE)
        margin = flank + max(side, _NOTE)
        hops = np.arange(margin, len(levels) - width - margin)
        before = sums[hops - flank] - sums[hops - flank - side]
        after = sums[hops + width + flank + side] - sums[hops + width + flank]
        around = np.minimum(before, after) / side
        depths, heard = (
            around - (sums[hops + width] - sums[hops]) / width,
            around > rounding + _ABOVE_ROUNDING_DB,
        )
        bands = heard.sum(axis=1)
        depth = np.where(bands >= _FEWEST_BANDS, (depths * heard).sum(axis=1) / np.maximum(bands, 1), 0)
        peaks = (depth[1:-1] > _SHALLOWEST_DB) & (depth[1:-1] > depth[2:]) & (depth[1:-1] >= depth[:-2])
        for index in (1 + np.flatnonzero(peaks)).tolist():
            first, last = hops[index] - flank, hops[index] + width + flank
            curve = levels[first - side : last + side, heard[index]].mean(axis=1)
            settled = np.median(levels[last : last + _WIDE_SIDE, heard[index]], axis=0).mean()
            sameness = _partials(slope[(first - _NOTE) * hop : first * hop]) @ _partials(
                slope[(last + 1) * hop : (last + 1 + _NOTE) * hop]
            )
            below = curve - np.linspace(curve[:side].mean(), curve[-side:].mean(), len(curve))
            steps = curve[2:] - curve[:-2]
            traits = Traits(
                depth=min(float(np.percentile(depths[index, heard[index]], 20)), _DEEP_DB),
                unevenness=_unevenness(depths[index, heard[index]]),
                width=np.log(width),
                asymmetry=np.sqrt(np.mean((below - below[::-1]) ** 2)) / depth[index],
                attack=np.log(
                    max(steps[len(steps) // 2 :].max(), 0.5) / max(-steps[: len(steps) // 2].min(), 0.5)
                ),
                overshoot=max(curve[-side - flank :].max() - settled, 0),
                sameness=float(sameness),
                prominence=np.log(depth[index] / max(_usual(depth, index, width + flank + side), 0.5)),
            )
            start, stop = first - side + _extent(below, flank + side, width)
            yield Candidate(int(start * hop), int((stop + 1) * hop), depth[index], traits)


def _band_levels(slope: Signal, hop: int, step: float) -> tuple[Levels, Signal]:
    """In dB, of frames two hops long; and the level in each band of rounding to `step`."""
    edges, window = _BAND_EDGES[hop >= _BAND_EDGES], np.hanning(2 * hop)
    frames = frames_of(slope, 2 * hop, hop)
    powers = [
        np.add.reduceat(np.abs(np.fft.rfft(some * window)[:, : edges[-1]]) ** 2, edges[:-1], axis=1)
        for some in np.split(frames, range(_HOPS_AT_ONCE, len(frames), _HOPS_AT_ONCE))
    ]
    response = (2 * np.sin(np.pi * np.arange(edges[-1]) / (2 * hop))) ** 2
    step = max(step, 1e-5 * np.abs(slope).max())
    rounding = np.add.reduceat(response, edges[:-1]) * (window @ window) * step**2 / 12 + TINY
    return 10 * np.log10(np.concatenate(powers) + rounding), 10 * np.log10(rounding)


def _partials(x: Signal) -> Signal:
    """The fine structure of the spectrum up to 11 kHz, as a unit vector."""
    spectrum = np.abs(np.fft.rfft(x * np.hanning(len(x)))[4:512]) ** 2
    level = np.log(spectrum + 1e-9 * spectrum.max() + TINY)
    fine = level - np.convolve(np.pad(level, 12, "symmetric"), np.full(25, 1 / 25), "valid")
    return fine / (np.linalg.norm(fine) + TINY)


def _usual(depth: Signal, index: int, own: int) -> float:
    reach = own + _NEARBY
    others = np.r_[0, depth[max(index - reach, 0) : max(index - own, 0)], depth[index + own : index + reach]]
    return float(np.percentile(others, 97))


def _unevenness(depths: Signal) -> float:
    band = np.arange(len(depths)) - (len(depths) - 1) / 2
    return float(np.std(depths - band * max(band @ depths / (band @ band), 0)))


def _extent(below: Signal, first: int, width: int) -> np.ndarray:
    """The hops around the bottom that are too low. A flank takes no longer again than to reach half depth."""
    bottom = first + int(below[first : first + width].argmin())
    reaches = []
    for flank in (below[bottom::-1], below[bottom:]):
        half, end = (int(np.append(flank > level, True).argmax()) for level in (flank[0] / 2, -_EDGE_DB))
        reaches.append(min(end, 2 * half + 1, len(flank) - 1))
    return np.array([bottom - reaches[0], bottom + reaches[1] + 1])
