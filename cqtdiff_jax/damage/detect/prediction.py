"""Linear prediction, by which damage is told from music: what the samples around it cannot explain.

It needs NumPy alone, since a search for clicks takes less time than importing SciPy and Numba would.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from cqtdiff_jax.baselines import toeplitz

Signal = Float[np.ndarray, "_frames"]
Mask = Bool[np.ndarray, "_frames"]
Filter = Float[np.ndarray, "_taps"]
"""A prediction error filter: 1, and then minus the weight of each earlier sample."""

ORDER = 32
TINY = 1e-30
_NOISE_FLOOR = 1e-9  # Of the power. Without it a band that a codec has emptied would outweigh all others.

_BLOCK = 32  # Samples whose errors are judged together.
_BLOCKS_ASIDE = 8  # On each side: they show how large the errors usually are.
_FRAME = 2048  # Samples that share a predictor in a scan, which judges the middle half of them.
_FRAMES_AT_ONCE = 64
HOP = _FRAME // 2
_TAPER = np.hanning(_FRAME)
# For so few lags a product is quicker than an FFT. The second holds real and imaginary parts in turn.
_DELAYS = np.fft.rfft(np.eye(ORDER + 1, _FRAME))
_TO_LAGS = (_DELAYS.real * np.r_[1, np.full(HOP - 1, 2), 1] / _FRAME).T
_TO_SPECTRUM = _DELAYS.view(float)


def fit(x: Signal, usable: Mask | None = None, order: int = ORDER, floor: float = _NOISE_FLOOR) -> Filter:
    """The filter with the least error, forwards and backwards, over the stretches that are all usable."""
    rows = sliding_window_view(x, order + 1)
    rows = rows.copy() if usable is None else rows[clear_rows(usable, order)]
    gram = rows.T @ rows
    gram = gram + gram[::-1, ::-1]
    gram.flat[:: order + 2] += floor * gram[0, 0] + TINY
    return np.concatenate([[1.0], -np.linalg.solve(gram[1:, 1:], gram[1:, 0])])


def clear_rows(usable: Mask, order: int = ORDER) -> Mask:
    """Which of `errors` involve usable samples only."""
    spoilt = np.concatenate([[0], np.cumsum(~usable)])
    return spoilt[order + 1 :] == spoilt[: -order - 1]


def errors(x: Signal, a: Filter) -> Signal:
    """The error in predicting each sample from those before it. The first is that of x[len(a) - 1]."""
    return np.convolve(x, a, "valid")


def precision(a: Filter, places: Int[np.ndarray, " unknown"]) -> Float[np.ndarray, "unknown unknown"]:
    """Half the Hessian of the summed squared errors, with respect to the samples at `places`."""
    lags = np.append(np.correlate(a, a, "full")[len(a) - 1 :], 0)
    lags[0] *= 1 + 1e-12
    return lags[np.minimum(np.abs(places[:, None] - places), len(a))]


def interpolated(x: Signal, places: Int[np.ndarray, " unknown"], a: Filter) -> Signal:
    """`x` with the samples at `places`, which lie at least the order from its ends, as `a` expects them."""
    first = max(places[0] - len(a), 0)
    gradient = np.convolve(errors(x[first : places[-1] + len(a)], a), a[::-1])
    result = x.copy()
    result[places] -= np.linalg.solve(precision(a, places), gradient[places - first])
    return result


def power(x: Signal) -> float:
    return float(x @ x / max(len(x), 1)) + TINY


def decibels(power_ratio: float) -> float:
    return float(10 * np.log10(max(power_ratio, TINY)))


def surprises(x: Signal, least: float) -> list[int]:
    """Where an error peaks at `least` times the RMS error on both sides of it, the most surprising first.

    An onset does not count, since the errors stay high after it.
    """
    if len(x) < 2:
        return []
    margin = HOP // 2
    padded = np.pad(x, (margin, margin + -len(x) % HOP), "reflect", reflect_type="odd")
    frames = sliding_window_view(padded, _FRAME)[::HOP]
    hops = np.arange(len(frames))
    found: list[tuple[float, int]] = []
    for first in range(0, len(hops), _FRAMES_AT_ONCE):
        some = hops[first : first + _FRAMES_AT_ONCE]
        blocks = _frame_errors(frames[some]).reshape(len(some), -1, _BLOCK) ** 2
        own = np.arange(margin // _BLOCK, (margin + HOP) // _BLOCK)
        ranked = np.sort(sliding_window_view(blocks.mean(axis=2), _BLOCKS_ASIDE, axis=1))
        typical, peaks = ranked[..., _BLOCKS_ASIDE // 2 - 1], blocks.max(axis=2)
        usual = np.maximum(typical[:, own - 1 - _BLOCKS_ASIDE], typical[:, own + 2]) + TINY
        ratios = peaks[:, own] / usual
        highest = peaks[:, own] >= np.maximum(peaks[:, own - 1], peaks[:, own + 1])
        frame, block = np.nonzero(highest & (ratios > least**2))
        places = some[frame] * HOP + block * _BLOCK + blocks[frame, own[block]].argmax(axis=1)
        found += zip(ratios[frame, block].tolist(), places.tolist(), strict=True)
    return [place for _, place in sorted(found, reverse=True) if place < len(x)]


def _frame_errors(frames: Float[np.ndarray, "frames samples"]) -> Float[np.ndarray, "frames samples"]:
    """Each frame's errors under its own predictor. The first `ORDER` of them wrap around."""
    spectra = np.fft.rfft(frames * _TAPER)
    filters = levinson((spectra.real**2 + spectra.imag**2) @ _TO_LAGS)[0]
    return np.fft.irfft(np.fft.rfft(frames) * (filters @ _TO_SPECTRUM).view(complex))


def levinson(
    correlation: Float[np.ndarray, "signals taps"],
) -> tuple[Float[np.ndarray, "signals taps"], Float[np.ndarray, " signals"]]:
    """The filter for each autocorrelation, and the power of its errors."""
    lags = correlation.T.copy()
    lags[0] += _NOISE_FLOOR * lags[0] + TINY
    a, error = toeplitz.predictors(lags)
    return a.T.copy(), error
