"""Fitting an autoregressive (AR) model. Every fit gives a prediction error filter a, with a[0] = 1.

Σ a[k]·x[n − k] is then the error in predicting x[n]. Use `burg` for a fill, which needs a stable model of a
high order. The detectors need low orders and no Numba: `least_squares` can leave damaged samples out, and
`yule_walker` fits thousands of frames at once.
"""

import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax.dsp import toeplitz
from cqtdiff_jax.dsp.kernels import burg_lattice, burg_recursion
from cqtdiff_jax.dsp.signals import Mask, Signal
from cqtdiff_jax.dsp.stft import fast_length, frames_of

Coefficients = Float[np.ndarray, " order_plus_1"]

# White noise assumed in a fit, as a share of the signal's power. The first lies far below the noise of 16-bit
# audio; a fill turns to the others only if it overshoots.
NOISE_FLOORS = (1e-11, 1e-9, 1e-7, 1e-5, 1e-3)
STEADY_FLOOR = NOISE_FLOORS[1]
"""The lowest floor at which rounding never decides a fit, even if a codec has emptied most of the bands."""

# Burg's fit from the autocorrelation is the quicker one for signals of more than this many times the order.
# Its rounding stays under −100 dB of a fill while the prediction error has this share of the energy.
_LONG_SIGNAL, _LEAST_ERROR_SHARE = 2.5, 3e-8
_TINY = 1e-30


def burg(x: Signal, order: int, *, noise_floor: float = NOISE_FLOORS[0]) -> Coefficients:
    """Fit a stable AR model by Burg's method: a[0] = 1, and Σ a[k]·x[n − k] is the prediction error.

    Coefficients that x is too short for are zero, as are all but the first for silence.
    """
    x = np.asarray(x, np.float64)
    a = np.zeros(order + 1)
    a[0] = 1.0
    order = min(order, len(x) - 1)
    if order > 0 and (peak := np.abs(x).max()) > 0:
        x = x / peak
        error_share = 0.0
        if len(x) > _LONG_SIGNAL * order:
            size = fast_length(len(x) + order)
            autocorrelation = np.fft.irfft(np.abs(np.fft.rfft(x, size)) ** 2, size)[: order + 1]
            autocorrelation[0] *= 1 + noise_floor
            a[: order + 1], error_share = burg_recursion(x, x[::-1].copy(), autocorrelation)
        if error_share < _LEAST_ERROR_SHARE:
            a[: order + 1] = burg_lattice(x, order, noise_floor * (x @ x))
    return a


def least_squares(
    x: Signal, order: int, usable: Mask | None = None, noise_floor: float = STEADY_FLOOR
) -> Coefficients:
    """The filter with the least error, forwards and backwards, over the stretches that are all usable."""
    rows = frames_of(x, order + 1)
    rows = rows.copy() if usable is None else rows[clear_rows(usable, order)]
    gram = rows.T @ rows
    gram = gram + gram[::-1, ::-1]
    gram.flat[:: order + 2] += noise_floor * gram[0, 0] + _TINY
    return np.concatenate([[1.0], -np.linalg.solve(gram[1:, 1:], gram[1:, 0])])


def clear_rows(usable: Mask, order: int) -> Bool[np.ndarray, " _errors"]:
    """Which prediction errors involve usable samples only. The first error is that of sample `order`."""
    spoilt = np.concatenate([[0], np.cumsum(~usable)])
    return spoilt[order + 1 :] == spoilt[: -order - 1]


def yule_walker(autocorrelations: Float[np.ndarray, "signals taps"]) -> Float[np.ndarray, "signals taps"]:
    """The filter for each row."""
    lags = autocorrelations.T.copy()
    lags[0] += STEADY_FLOOR * lags[0] + _TINY
    *_, (a, _) = toeplitz.stages(lags)
    return a.T.copy()


def to_lags(size: int, order: int) -> Float[np.ndarray, "bins taps"]:
    """The matrix from a frame's power spectrum to its autocorrelation. For few lags it beats an FFT."""
    matrix = np.cos(2 * np.pi / size * np.outer(np.arange(size // 2 + 1), np.arange(order + 1))) / size
    matrix[1:-1] *= 2
    return matrix
