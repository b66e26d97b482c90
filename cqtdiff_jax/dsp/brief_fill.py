"""Interpolating many brief gaps at once, as Janssen's method does but with no autoregressive model to fit.

A frame's spectrum is its smoothed periodogram. The missing samples take the values that make the frame
likeliest under that spectrum, and the two steps alternate. An iteration costs four FFTs a frame, and a small
linear system for each gap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cqtdiff_jax.dsp import toeplitz
from cqtdiff_jax.dsp.ar_fill import default_context, janssen
from cqtdiff_jax.dsp.runs import longest_run, runs_of
from cqtdiff_jax.dsp.signals import Mask, Signal
from cqtdiff_jax.dsp.stft import frames_of

_FRAME_SECONDS = 0.186
# In each iteration, the periodogram is summed over so many bins twice. The error of the first fills is
# broadband, and a fine spectrum would take it for part of the sound.
_SMOOTHING = (16, 8, 4)
_QUICK_SMOOTHING = (16, 4)  # This loses about 1 dB in gaps of a millisecond or more.
_NOISE_FLOOR = 1e-11  # Of the power.
_REACH, _NEAR = 6, 24  # Gaps depend on each other within so many times their length, and samples.
_JOINED, _WIDEST = 96, 256  # About the most unknown samples in a system of several gaps, and its extent.
_PADDED = 8  # Such systems are padded to a multiple of this, so that many have one size.
_SAMPLES_AT_ONCE = 1 << 17  # So that the FFTs stay in the cache.
_CLICK_SECONDS = 0.001  # Up to here, half the order does as well in Janssen's method.
_JANSSEN_ITERATIONS = 2

Indices = Int[np.ndarray, "_indices"]


class _Systems(NamedTuple):
    """Groups of missing samples that are solved together, in order of time."""

    places: Indices
    """Of all their samples."""
    firsts: Indices
    """Where in `places` each begins."""
    sizes: Indices


def frame_length(sample_rate: int) -> int:
    return 1 << round(np.log2(_FRAME_SECONDS * sample_rate))


def suits(known: Mask, sample_rate: int) -> bool:
    """Whether there are gaps, with audio on both sides, and each is short enough."""
    if len(known) < frame_length(sample_rate) // 4 or not (known[0] and known[-1]):
        return False
    return 0 < longest_run(~known) <= frame_length(sample_rate) // 16


def is_crowded(known: Mask) -> bool:
    """Whether gaps that depend on each other are solved apart. Janssen's method then gains several dB."""
    places = np.flatnonzero(~known)
    firsts, sizes, between = _gaps(places)
    depend = between < _REACH * np.maximum(sizes[1:], sizes[:-1])
    return bool(np.isin(firsts[1:][depend], _systems(places).firsts).any())


def interpolate(
    signals: Sequence[np.ndarray], masks: Sequence[np.ndarray], sample_rate: int, quick: bool = False
) -> list[np.ndarray]:
    """Each signal with its unknown samples filled. No result depends on the other signals."""
    if not signals:
        return []
    length = frame_length(sample_rate)
    hop = length // 2
    offsets = np.cumsum([hop] + [len(x) + -len(x) % hop + length for x in signals])
    x, places, scales = np.zeros(offsets[-1], np.float32), [], []
    for signal, known, offset in zip(signals, masks, offsets.tolist(), strict=False):
        scales.append(np.abs(signal).max() or 1.0)
        own = x[offset - hop : offset + len(signal) + hop]
        places.append(offset - hop + _start(own, signal / scales[-1], known, hop))
    systems = _systems(np.concatenate(places))
    for smoothing in _QUICK_SMOOTHING if quick else _SMOOTHING:
        _improve(x, systems, length, smoothing)
    filled = [signal.copy() for signal in signals]
    for signal, known, offset, scale in zip(filled, masks, offsets.tolist(), scales, strict=False):
        missing = np.flatnonzero(~known)
        signal[missing] = scale * x[offset + missing]
    return filled


def by_janssen(signal: Signal, known: Mask, sample_rate: int) -> Signal:
    """For gaps that `interpolate` does not suit. Lines across them spoil the first fit less than zeros."""
    if not known.any():
        return np.zeros(len(known))
    start, context = signal.copy(), default_context(sample_rate) // 2
    start[~known] = np.interp(np.flatnonzero(~known), np.flatnonzero(known), signal[known])
    order = context // (4 if longest_run(~known) <= _CLICK_SECONDS * sample_rate else 2)
    return janssen(signal, known, sample_rate, _JANSSEN_ITERATIONS, start, order=order, context=context)


def _start(x: Float[np.ndarray, " padded"], signal: Signal, known: Mask, margin: int) -> Indices:
    """Write the signal into `x` with mirrored ends and lines across its gaps, and return their places."""
    missing, edges = np.flatnonzero(~known), (runs_of(~known) - [1, 0]).ravel()
    signal[missing] = np.interp(missing, edges, signal[edges])
    x[:] = np.pad(signal, margin, "reflect", reflect_type="odd")
    return margin + missing


def _gaps(places: Indices) -> tuple[Indices, Indices, Indices]:
    """Where in `places` each gap begins, its size, and the known samples between one and the next."""
    firsts = np.flatnonzero(np.diff(places, prepend=-2) > 1)
    return firsts, np.diff(firsts, append=len(places)), places[firsts[1:]] - places[firsts[1:] - 1] - 1


def _systems(places: Indices) -> _Systems:
    """Gaps that depend on each other are joined while that is cheap, since the cost grows as the cube."""
    firsts, sizes, between = _gaps(places)
    depend = between < np.maximum(_REACH * np.maximum(sizes[1:], sizes[:-1]), _NEAR)
    joins = (between < _NEAR) | (depend & (between < _JOINED) & (sizes[1:] + sizes[:-1] < _JOINED))
    chains = np.maximum.accumulate(np.where(np.r_[False, joins], 0, firsts))
    # A long chain is cut, by its unknown samples and by its extent.
    parts = (firsts - chains) // _JOINED + (places[firsts] - places[chains]) // _WIDEST
    firsts = firsts[np.r_[True, ~joins | (np.diff(parts) > 0)]]
    return _Systems(places, firsts, np.diff(firsts, append=len(places)))


def _improve(x: Float[np.ndarray, " samples"], systems: _Systems, length: int, smoothing: int) -> None:
    """One iteration, in place. Each system is solved in the frame whose middle half holds its middle."""
    places, firsts, sizes = systems
    hop, taper = length // 2, np.hanning(length).astype(np.float32)
    lasts = firsts + sizes - 1
    hops, frame_of_system = np.unique((places[firsts] + places[lasts]) // 2 // hop, return_inverse=True)
    starts, frame = hops * hop - hop // 2, np.repeat(frame_of_system, sizes)
    within = places - starts[frame]
    spans = places[lasts] - places[firsts] + 1

    weights, lags = np.empty((len(hops), hop + 1), np.float32), np.empty((len(hops), spans.max()))
    gradient, count = np.empty(len(places)), max(_SAMPLES_AT_ONCE // length, 1)
    chunks = [
        (slice(first, first + count), slice(*np.searchsorted(frame, [first, first + count])))
        for first in range(0, len(hops), count)
    ]
    for frames, own in chunks:
        spectra = np.fft.rfft(frames_of(x, length)[starts[frames]] * taper, norm="ortho")
        weights[frames] = 1 / _smoothed(spectra.real**2 + spectra.imag**2, smoothing)
        spectra *= weights[frames]
        gradient[own] = np.fft.irfft(spectra, norm="ortho")[frame[own] - frames.start, within[own]]
        lags[frames] = np.fft.irfft(weights[frames].astype(np.float64))[:, : lags.shape[1]]

    step = _solve(lags, frame_of_system, gradient, systems, spans)
    # The systems of a frame were solved as if alone, so their steps together may go too far.
    for frames, own in chunks:
        row = frame[own] - frames.start
        steps = np.zeros((row[-1] + 1, length), np.float32)
        steps[row, within[own]] = step[own]
        spectra = np.fft.rfft(steps, norm="ortho")
        curvature = 2 * np.einsum("ij,ij->i", spectra.real**2 + spectra.imag**2, weights[frames])
        slope = np.bincount(row, step[own] * gradient[own])
        step[own] *= np.minimum(slope / (curvature + 1e-30), 1)[row]
    x[places] -= step / taper[within]


def _smoothed(power: Float[np.ndarray, "frames bins"], width: int) -> Float[np.ndarray, "frames bins"]:
    """Under a triangle. `width` is a power of two. A running sum would lose the faint bins to rounding."""
    floor = _NOISE_FLOOR * power.mean(axis=1, keepdims=True) + 1e-20
    power = np.concatenate([power[:, width - 1 : 0 : -1], power, power[:, -2 : -width - 1 : -1]], axis=1)
    for shift in 2 * [1 << n for n in range(width.bit_length() - 1)]:
        power = power[:, shift:] + power[:, :-shift]
    return power + width**2 * floor


def _solve(
    lags: Float[np.ndarray, "frames lags"],
    frame: Indices,
    gradient: Float[np.ndarray, " unknown"],
    systems: _Systems,
    spans: Indices,
) -> Float[np.ndarray, " unknown"]:
    """Newton's step for each system. That of a single gap is Toeplitz."""
    places, firsts, sizes = systems
    step, single = np.empty(len(places)), spans == sizes
    if single.any():
        rows = np.arange(sizes[single].max())[:, None]
        index, inside = np.minimum(firsts[single] + rows, len(places) - 1), rows < sizes[single]
        solved = toeplitz.solve(lags[frame[single], : len(rows)].T, gradient[index], sizes[single])
        step[index[inside]] = solved[inside]
    padded = np.where(single, 0, sizes + -sizes % _PADDED)
    for size in np.unique(padded[~single]).tolist():
        chosen = np.flatnonzero(padded == size)
        for some in np.array_split(chosen, -(-len(chosen) * size**2 // (4 * _SAMPLES_AT_ONCE))):
            inside = np.arange(size) < sizes[some, None]
            index = firsts[some, None] + np.arange(size) * inside
            matrices = lags[
                frame[some, None, None], np.abs(places[index][:, :, None] - places[index][:, None])
            ]
            matrices = np.where(inside[:, None] & inside[:, :, None], matrices, np.eye(size))
            step[index[inside]] = np.linalg.solve(matrices, gradient[index][..., None])[inside, 0]
    return step
