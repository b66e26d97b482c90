"""Sparse baselines: A-SPAIN (Mokrý et al. 2019) and A-SPAIN-L (Tauböck, Rajbamshi and Balazs 2021).

Both seek a signal that agrees with the known samples and has few coefficients under an analysis operator A.
The settings are those of Mokrý and Rajmic (arXiv 2403.04433) at 44.1 kHz, and last as long at other rates.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from jaxtyping import Bool, Complex64, Float, Float32

from cqtdiff_jax.baselines.dictionary import Columns, learn_dictionary, multiply
from cqtdiff_jax.dsp.kernels import kernel
from cqtdiff_jax.dsp.runs import clusters_of
from cqtdiff_jax.dsp.signals import Mask, Signal, zero_filled
from cqtdiff_jax.dsp.stft import HANN_OVERLAP, fast_length, frames_of, hann, overlap_add

Batch = Float32[np.ndarray, "batch samples"]
Spectra = Complex64[np.ndarray, "batch_times_columns bins"]

_OVERLAP = 4  # Hops in a window.
_TRAINING_COLUMNS = 9  # On each side of a gap.
_TOLERANCE = 0.01  # Of ‖Ax − z‖, for a signal whose peak near the gap is 1.
GROWTH = 1 / 64


def hop_samples(sample_rate: float) -> int:
    """About 23 ms, and a quick length for the FFT."""
    return fast_length(max(int(1024 * sample_rate / 44100), 4))


def spain_context(sample_rate: float, learn: bool) -> int:
    """The samples read on each side of a gap."""
    return (_OVERLAP + learn * _TRAINING_COLUMNS) * hop_samples(sample_rate)


def aspain(signal: Signal, known: Mask, sample_rate: float, *, growth: float = GROWTH) -> Signal:
    """Fill each run by overlap-adding windowed frames, each made sparse in a twice oversampled DFT.

    Each iteration keeps `1 + ⌊growth·k⌋` more coefficients than the last one's k. Zero is the paper's pace.
    """
    return _fill_clusters(signal, known, sample_rate, partial(_by_frame, growth=growth), learn=False)


def aspain_l(
    signal: Signal, known: Mask, sample_rate: float, *, growth: float = GROWTH, learn: bool = True
) -> Signal:
    """Fill each run by making the columns of U·STFT sparse, with U learnt from the columns around it.

    `learn=False` keeps U = I. `growth` is as for `aspain`.
    """
    return _fill_clusters(signal, known, sample_rate, partial(_by_stretch, growth=growth), learn)


def training_columns(x: Signal, known: Mask, hop: int) -> Columns:
    """The spectra of those frames of x that hold no unknown sample."""
    frames, masks = (frames_of(v, _OVERLAP * hop, hop) for v in (x, known))
    return np.fft.rfft(frames[masks.all(1)] * _hann(hop), norm="ortho").astype(np.complex64)


def _fill_clusters(
    signal: Signal, known: Mask, sample_rate: float, solve: Callable[..., Signal], learn: bool
) -> Signal:
    """Hand `solve` the stretch that the frames over each cluster of runs cover, at a peak of 1."""
    x, known = zero_filled(signal, known)
    hop = hop_samples(sample_rate)
    window, margin = _OVERLAP * hop, learn * _TRAINING_COLUMNS * hop
    filled = x.copy()
    for first, last in clusters_of(~known, apart=window, span=8 * window):
        anchor = (first + last) // 2 + hop // 2  # Frames are centred, and so start, here and a hop apart.
        low = anchor + ((first - window - anchor) // hop + 1) * hop
        high = anchor + (last - 1 - anchor) // hop * hop + window
        wide, wide_known = (_cut(v, low - margin, high + margin) for v in (x, known))
        stretch = slice(margin, margin + high - low)
        if (peak := np.abs(wide[stretch]).max()) == 0:
            continue
        options = {"training": training_columns(wide / np.abs(wide).max(), wide_known, hop)} if learn else {}
        fill = solve((wide[stretch] / peak).astype(np.float32), wide_known[stretch], hop, **options)
        fill = peak * fill[first - low : last - low].astype(np.float64)
        np.copyto(filled[first:last], fill, where=~known[first:last])
    return filled


def _by_frame(x: Signal, known: Mask, hop: int, growth: float) -> Signal:
    from scipy import fft  # Unlike NumPy's, it transforms several rows at once with SIMD.

    window, size = _hann(hop), _OVERLAP * hop
    frames, masks = (frames_of(v, size, hop) for v in (x, known))
    solved = _sparsify(
        frames * window,
        masks,
        lambda x: fft.rfft(x, 2 * size, norm="ortho"),
        lambda z: fft.irfft(z, norm="ortho")[:, :size],
        growth,
    )
    return overlap_add(solved * window / HANN_OVERLAP)


def _by_stretch(x: Signal, known: Mask, hop: int, growth: float, training: Columns | None = None) -> Signal:
    from scipy import fft

    window = _hann(hop) / np.float32(np.sqrt(HANN_OVERLAP))
    dictionary = None if training is None else learn_dictionary(training)
    hops = len(x) // hop
    wrapped = (np.arange(hops)[:, None] + np.arange(_OVERLAP)) % hops

    def analyse(x: Batch) -> Spectra:
        z = fft.rfft(x.reshape(hops, hop)[wrapped].reshape(hops, -1) * window, norm="ortho")
        return z if dictionary is None else multiply(dictionary.forward, z)

    def synthesise(z: Spectra) -> Batch:
        z = z if dictionary is None else multiply(dictionary.inverse, z)
        x = overlap_add(fft.irfft(z, norm="ortho") * window).reshape(-1, hop)
        x[: _OVERLAP - 1] += x[hops:]
        return x[:hops].reshape(1, -1)

    return _sparsify(x[None], known[None], analyse, synthesise, growth)[0]


def _sparsify(
    x: Batch,
    known: Bool[np.ndarray, "batch samples"],
    analyse: Callable[[Batch], Spectra],
    synthesise: Callable[[Spectra], Batch],
    growth: float,
) -> Batch:
    """SPAIN's loop for each row of x, where `analyse` is a Parseval frame A and `synthesise` its adjoint.

    The ADMM's z and u are carried as the one array w = z − u, from which u = Ax − w.
    """
    best, least = x.copy(), np.full(len(x), np.inf)
    rows, unknown, x = np.arange(len(x)), ~known, x.copy()
    ax = analyse(x)
    w, bins = ax.copy(), ax.shape[1]
    for k in _sparsities(bins, growth):
        power = _power(ax, w)
        threshold = np.partition(power, bins - k)[:, bins - k].copy()
        residual = np.sqrt(_keep_largest(ax, w, power, threshold).reshape(len(rows), -1).sum(1))
        better = residual < least[rows]
        best[rows[better]], least[rows[better]] = x[better], residual[better]
        going = residual > _TOLERANCE
        if not going.any():
            break
        if not going.all():
            w = w.reshape(len(rows), -1)[going].reshape(-1, bins)
            rows, unknown, x = rows[going], unknown[going], x[going]
        np.copyto(x, synthesise(w), where=unknown)
        ax = analyse(x)
    return best


def _sparsities(bins: int, growth: float) -> Iterator[int]:
    k = 1
    while k <= bins:
        yield k
        k += 1 + int(growth * k)


@kernel
def _power(ax: Spectra, w: Spectra) -> Float32[np.ndarray, "rows bins"]:
    """|Ax + u|², halved at 0 Hz, which has no conjugate twin."""
    power = np.empty(ax.shape, np.float32)
    for row in range(len(ax)):
        for k in range(ax.shape[1]):
            v = ax[row, k] + ax[row, k] - w[row, k]
            power[row, k] = v.real * v.real + v.imag * v.imag
        power[row, 0] /= 2
    return power


@kernel
def _keep_largest(
    ax: Spectra, w: Spectra, power: Float32[np.ndarray, "rows bins"], threshold: Float32[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """Threshold Ax + u to z, and update w. Returns ‖Ax − z‖², counting the negative frequencies too."""
    energy = np.empty(len(ax))
    for row in range(len(ax)):
        total, least = np.float32(0), threshold[row]
        for k in range(ax.shape[1]):
            a, old = ax[row, k], w[row, k]
            residual = old - a if power[row, k] >= least else a
            w[row, k] = old - residual
            twins = np.float32(1 if k == 0 or k == ax.shape[1] - 1 else 2)
            total += twins * (residual.real * residual.real + residual.imag * residual.imag)
        energy[row] = total
    return energy


def _hann(hop: int) -> Float32[np.ndarray, " window"]:
    return hann(_OVERLAP * hop).astype(np.float32)


def _cut(x: np.ndarray, low: int, high: int) -> np.ndarray:
    """x[low:high], with zeros (or False) for what lies beyond its ends."""
    return np.pad(x[max(low, 0) : high], (max(-low, 0), max(high - len(x), 0)))
