"""Linear prediction, by which damage is told from music: what the samples around it cannot explain.

It needs NumPy alone, since a search for clicks takes less time than importing SciPy and Numba would.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from cqtdiff_jax.dsp.ar_fit import to_lags, yule_walker
from cqtdiff_jax.dsp.stft import frames_of

Signal = Float[np.ndarray, "_frames"]
Mask = Bool[np.ndarray, "_frames"]
Filter = Float[np.ndarray, "_taps"]
"""A prediction error filter: 1, and then minus the weight of each earlier sample."""

ORDER = 32
TINY = 1e-30

_BLOCK = 32  # Samples whose errors are judged together.
_BLOCKS_ASIDE = 8  # On each side: they show how large the errors usually are.
_FRAME = 2048  # Samples that share a predictor in a scan, which judges the middle half of them.
_FRAMES_AT_ONCE = 64
HOP = _FRAME // 2
_TAPER = np.hanning(_FRAME)
_TO_LAGS = to_lags(_FRAME, ORDER)
_TO_SPECTRUM = np.fft.rfft(np.eye(ORDER + 1, _FRAME)).view(float)  # Real and imaginary parts in turn.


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
    frames = frames_of(padded, _FRAME, HOP)
    hops = np.arange(len(frames))
    found: list[tuple[float, int]] = []
    for first in range(0, len(hops), _FRAMES_AT_ONCE):
        some = hops[first : first + _FRAMES_AT_ONCE]
        blocks = _frame_errors(frames[some]).reshape(len(some), -1, _BLOCK) ** 2
        own = np.arange(margin // _BLOCK, (margin + HOP) // _BLOCK)
        ranked = np.sort(frames_of(blocks.mean(axis=2), _BLOCKS_ASIDE))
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
    filters = yule_walker((spectra.real**2 + spectra.imag**2) @ _TO_LAGS)
    return np.fft.irfft(np.fft.rfft(frames) * (filters @ _TO_SPECTRUM).view(complex))
