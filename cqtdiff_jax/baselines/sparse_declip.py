"""Declipping with no model, by social sparsity (Siedenburg, Kowalski and Dörfler 2014).

It alternates between shrinking the STFT and putting back what is known, while the threshold falls.
"""

import numpy as np

from cqtdiff_jax.dsp.signals import Piece, Signal
from cqtdiff_jax.dsp.stft import HANN_OVERLAP, Spectra, frames_of, hann, overlap_add, power

_FRAME_SECONDS = 0.093
_ITERATIONS = 100
_FIRST_THRESHOLD, _LAST_THRESHOLD = 0.1, 1e-4  # Shares of the largest coefficient.
_MOMENTUM = 0.9


def consistent(estimate: Signal, clipped: Signal, low: float | Signal, high: float | Signal) -> Signal:
    """The signal nearest to `estimate` that clips to `clipped`."""
    floor, ceiling = np.where(clipped <= low, -np.inf, clipped), np.where(clipped >= high, np.inf, clipped)
    return estimate.clip(floor, ceiling)


def sparse_declip(clipped: Signal, low: float | Signal, high: float | Signal, sample_rate: int) -> Signal:
    """Restore the samples at or beyond `low` and `high`. No other changes."""
    from scipy import fft  # Faster than NumPy's on many short frames.

    hop = 2 ** round(np.log2(_FRAME_SECONDS * sample_rate / 4))
    window = hann(4 * hop).astype(np.float32)
    dual = window / np.float32(HANN_OVERLAP)
    peak, padding = np.abs(clipped).max(), (3 * hop, 3 * hop + -len(clipped) % hop)

    def padded(signal: Signal, value: float) -> Piece:
        return np.pad((signal / peak).astype(np.float32), padding, constant_values=value)

    def analyse(x: Signal) -> Spectra:
        return fft.rfft(frames_of(x, 4 * hop, hop) * window)

    # What lies beyond the ends is unknown, not silent.
    floor = padded(np.where(clipped <= low, -np.inf, clipped), -np.inf)
    ceiling = padded(np.where(clipped >= high, np.inf, clipped), np.inf)
    x = before = padded(clipped, 0)
    largest = np.abs(analyse(x)).max()
    for threshold in (largest * np.geomspace(_FIRST_THRESHOLD, _LAST_THRESHOLD, _ITERATIONS)).tolist():
        cells = analyse(x + _MOMENTUM * (x - before))
        powers = np.pad(power(cells), ((2, 2), (0, 0)))
        neighbourhood = sum(powers[shift : shift + len(cells)] for shift in range(5)) / 5
        cells *= 1 - threshold**2 / np.maximum(neighbourhood, threshold**2)
        x, before = overlap_add(fft.irfft(cells) * dual).clip(floor, ceiling), x
    return consistent(x[padding[0] : -padding[1]].astype(np.float64) * peak, clipped, low, high)
