"""Finding a clipping level that is not the recording's peak, from how often each sample value occurs.

Music takes ever fewer samples towards its peak. Clipping piles them up at one level, and the pile stays when
a click rises above it, or when a resampler or a codec ruffles the flat tops.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

BINS = 1 << 14

_HALF_WIDTHS = (0.001, 0.002, 0.004, 0.008, 0.014, 0.022, 0.035, 0.05)  # Of a pile, as shares of its level.
_FEWEST = 24  # Samples in a pile.
_STRAYS = 0.1  # Samples above a pile, as a share of those in it.
_SURE = 5.0  # A pile over what lies just under it. A sine's top makes 2.8.
_LIKELY = 1.8  # The same, where the counts fall towards the pile, as they do not towards a smooth top.
_SPREADS = 12.0  # By this many standard deviations of a count, which the samples of one peak inflate.
_RUFFLE_QUANTILE, _RUFFLE_SLACK = 0.998, 1.3
_LEAST_RUFFLE, _MOST_RUFFLE = 0.015, 0.25


class Plateau(NamedTuple):
    """In bins of the histogram."""

    top: float
    """What lies above this is a stray peak."""
    bottom: float
    """The ruffles reach down to here. One that is taken for intact would hold its whole peak down."""


def find_plateau(counts: Int[np.ndarray, " bins"], step: float) -> Plateau | None:
    """The pile at the top of a histogram of magnitudes, if there is one. Values lie `step` bins apart."""
    edges, below = np.arange(len(counts) + 1.0), np.r_[0, np.cumsum(counts)].astype(float)

    def between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.interp(high, edges, below) - np.interp(low, edges, below)

    # Few levels have enough samples near them, and few enough above, for a pile of any width.
    levels, end, widest = edges[1:], 2 * edges[-1:], max(_HALF_WIDTHS)
    most, fewest_above = (between(share * levels, end) for share in (1 - widest, 1 + 2 * widest))
    levels = levels[(most >= _FEWEST) & (fewest_above <= _STRAYS * most)]

    for share in _HALF_WIDTHS:
        half = share * levels
        pile, above = between(levels - half, levels + half), between(levels + 2 * half, end)
        under, lower, lowest = (between(levels - (n + 2) * half, levels - n * half) for n in (2, 4, 6))
        around = np.maximum(np.maximum(under, lower), 1)
        falling = (under <= 1.1 * np.minimum(lower, lowest)) | (lower <= 1.03 * lowest)
        likely = falling & (pile >= _LIKELY * around) & (pile - around >= _SPREADS * np.sqrt(around))
        found = (likely | (pile >= _SURE * around)) & (pile >= _FEWEST) & (above <= _STRAYS * pile)
        # Coarse samples pile up at each of their values, with none between.
        found &= (half >= max(step, 1)) & (np.minimum(under, lower) > 0)
        if found.any():
            best = int(np.where(found, pile, 0).argmax())
            return _extent(counts, levels[best], half[best])
    return None


def _extent(counts: Int[np.ndarray, " bins"], level: float, half: float) -> Plateau:
    """Only the ruffles above the level can be told from the music, so those below are taken to be alike."""
    first = int(level)
    ruffles = np.cumsum(counts[first : int(first + min(_MOST_RUFFLE * level, 40 * half))])
    reach = np.searchsorted(ruffles, _RUFFLE_QUANTILE * ruffles[-1]) if len(ruffles) else 0
    return Plateau(
        level + 2 * half, level - max(_RUFFLE_SLACK * float(reach), 3 * half, _LEAST_RUFFLE * level)
    )
