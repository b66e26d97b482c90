"""Spectra on a logarithmic frequency axis, as bytes."""

import functools

import numpy as np
from jaxtyping import Float, Int, UInt8

from cqtdiff_jax.dsp import stft

ROWS = 320
LOWEST_HZ = 40.0
STEPS_A_DB = 1.6
"""255 is a sine at full scale, and 0 lies 159 dB below it."""

_LONGEST_WINDOW_SECONDS = 0.046
_FRAMES_AT_ONCE = 128  # They stay in the CPU's cache.


def longest_window(sample_rate: int) -> int:
    return 1 << round(np.log2(_LONGEST_WINDOW_SECONDS * sample_rate))


def spectra(
    signal: Float[np.ndarray, " _frames"], starts: Int[np.ndarray, " columns"], size: int, sample_rate: int
) -> UInt8[np.ndarray, "columns _rows"]:
    """The spectrum of the `size` samples from each start, from the lowest row up."""
    below, weight, edges = _plan(size, sample_rate)
    windows, levels = stft.frames_of(signal, size), np.empty((len(starts), ROWS), np.float32)
    for first in range(0, len(starts), _FRAMES_AT_ONCE):
        part = slice(first, first + _FRAMES_AT_ONCE)
        # By bin and then frame, so that each row is made of whole lines.
        bins = np.ascontiguousarray(np.abs(stft.spectra(windows[starts[part]], "forward")).T)
        narrow = bins[below] * (1 - weight) + bins[below + 1] * weight
        wide = functools.reduce(np.maximum, (bins[each] for each in edges))
        levels[part] = 4 * np.concatenate([narrow, wide]).T  # A sine has a quarter of its amplitude in a bin.
    return (255.5 + 20 * STEPS_A_DB * np.log10(levels + 1e-9)).clip(0, 255).astype(np.uint8)


@functools.cache
def _plan(size: int, sample_rate: int) -> tuple[np.ndarray, ...]:
    """A row that is narrower than a bin lies between two. A wider one shows the loudest that it covers."""
    borders = np.geomspace(LOWEST_HZ * size / sample_rate, size / 2, ROWS + 1)
    narrow = int(np.count_nonzero(np.diff(borders) < 1))
    centres = np.sqrt(borders[:-1] * borders[1:])[:narrow]
    first = np.rint(borders[narrow:]).astype(int)
    covered = np.minimum(first[:-1] + np.arange(np.diff(first).max(initial=1))[:, None], first[1:] - 1)
    weight = (centres % 1)[:, None].astype(np.float32)
    return centres.astype(int), weight, covered
