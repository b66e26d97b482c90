"""The prediction errors of a whole signal, under predictors that its clicks do not spoil."""

import numpy as np
from jaxtyping import Float, Int

from cqtdiff_jax.damage.detect.prediction import ORDER, Signal
from cqtdiff_jax.dsp.ar_fit import to_lags, yule_walker
from cqtdiff_jax.dsp.stft import frames_of

Rows = Float[np.ndarray, "_rows _columns"]
Places = Int[np.ndarray, "_places"]

HOP = 1024
"""Samples that share a predictor."""
BLOCK = 32
"""Samples whose errors are judged together."""
MARGIN = 3 * HOP
"""Samples of mirror image before the signal, and at least so many after it."""
CROWDED = 8.0
"""A median power of over so many times the lowest ones is that of clicks, and not of what lies between."""
TINY = 1e-20  # Of the peak's square: it must not underflow in float32.

_PIECE = 256  # Samples in one periodogram. The pieces overlap by half.
_PIECES_A_HOP = 2 * HOP // _PIECE
_HOPS_AT_ONCE = 64
_TAPER = np.hanning(_PIECE).astype(np.float32)
_TO_LAGS = to_lags(_PIECE, ORDER)


class Scan:
    """A signal with a peak of 1 and a margin, a filter for each hop, and the squared errors of each block."""

    def __init__(self, signal: Signal) -> None:
        self.scale = float(max(signal.max(), -signal.min())) or 1.0
        margins = MARGIN, MARGIN + -len(signal) % HOP
        self.x = np.pad((signal / self.scale).astype(np.float32), margins, "reflect", reflect_type="odd")
        self.filters = _filters(self.x)
        blocks = self.x.reshape(-1, BLOCK)
        self.level = blocks.var(axis=1) + TINY
        """The power of the signal itself, without its bass."""
        self.mean, self.peak = np.full((2, len(blocks)), TINY, np.float32)
        self.place = np.arange(0, len(self.x), BLOCK)
        """Where each block's peak is."""
        self.update(np.arange(1, len(self.filters) - 1))

    def update(self, hops: Places) -> None:
        """Measure the errors of these hops, as is needed after a change to `x`."""
        for first in range(0, len(hops), _HOPS_AT_ONCE):
            some = hops[first : first + _HOPS_AT_ONCE]
            rows = around(self.x, some * HOP, -ORDER, HOP)
            squares = correlate(rows, self.filters[some, ::-1]).reshape(-1, BLOCK) ** 2
            blocks = np.add.outer(some * (HOP // BLOCK), np.arange(HOP // BLOCK)).ravel()
            highest = squares.argmax(axis=1)
            self.mean[blocks] = squares @ np.full(BLOCK, 1 / BLOCK, np.float32) + TINY
            self.peak[blocks] = squares[np.arange(len(squares)), highest] + TINY
            self.place[blocks] = blocks * BLOCK + highest


def around(x: np.ndarray, places: Places, first: int, last: int) -> np.ndarray:
    """A row for each place, with the elements from `first` up to `last`, counted from that place."""
    return frames_of(x, last - first)[places + first]


def correlate(rows: Rows, taps: Rows) -> Rows:
    """As `np.correlate` of each row with its own taps. Long rows go through matrix products."""
    length = rows.shape[1] - taps.shape[1] + 1
    if length % BLOCK or length < 4 * BLOCK:
        return np.einsum("ijk,ik->ij", frames_of(rows, taps.shape[1]), taps)
    padded = np.zeros((len(taps), taps.shape[1] + 2 * BLOCK - 2), rows.dtype)
    padded[:, BLOCK - 1 : 1 - BLOCK] = taps[:, ::-1]
    matrices = frames_of(padded, BLOCK)[:, ::-1].copy()
    blocks = frames_of(rows, matrices.shape[1], BLOCK).copy()
    return (blocks @ matrices).reshape(len(rows), length)


def _filters(x: Float[np.ndarray, " samples"]) -> Rows:
    """Each is fitted to the periodograms of two hops, where those with a raised floor count for less."""
    pieces = frames_of(x, _PIECE, _PIECE // 2)
    lags, floors = np.empty((len(pieces), ORDER + 1)), np.empty(len(pieces))
    for first in range(0, len(pieces), _HOPS_AT_ONCE * _PIECES_A_HOP):
        some = slice(first, first + _HOPS_AT_ONCE * _PIECES_A_HOP)
        spectra = np.fft.rfft(pieces[some] * _TAPER, norm="ortho")
        power = spectra.real**2 + spectra.imag**2 + TINY
        lags[some] = power @ _TO_LAGS
        floors[some] = np.exp(np.log(power[:, 2::4]).mean(axis=1))
    count = 2 * _PIECES_A_HOP - 1
    own = slice(_PIECES_A_HOP // 2, _PIECES_A_HOP * (len(x) // HOP - 2), _PIECES_A_HOP)
    floors = frames_of(floors, count)[own]
    ranked = np.sort(floors, axis=1)
    usual = np.minimum(ranked[:, count // 2], CROWDED * ranked[:, 1])[:, None]
    weights = np.minimum(usual / floors, 1) ** 2 * np.hanning(count + 4)[2:-2]
    lags = (frames_of(lags.T, count).swapaxes(0, 1)[own] @ weights[..., None])[..., 0]
    return np.pad(yule_walker(lags), ((1, 1), (0, 0)), "edge")
