"""The short-time Fourier transform in NumPy, and its parts. The one in JAX is `diffusion.stft`."""

from typing import Literal

import numpy as np
from jaxtyping import Complex, Float, Shaped
from numpy.lib.stride_tricks import sliding_window_view

from cqtdiff_jax.dsp.signals import Signal

Spectra = Complex[np.ndarray, "frames bins"]

HANN_OVERLAP = 1.5
"""The sum of the squares of Hann windows that are a quarter of their length apart."""


def fast_length(n: int) -> int:
    """A length of at least n, and at most a quarter more, whose FFT is quick."""
    return min(odd << (-(-n // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))


def hann(size: int) -> Signal:
    """The periodic Hann window."""
    return np.hanning(size + 1)[:-1]


def frames_of(
    signal: Shaped[np.ndarray, "*signals _samples"], size: int, hop: int = 1
) -> Shaped[np.ndarray, "*signals _frames _size"]:
    """A view of the whole frames that start a hop apart along the last axis."""
    return sliding_window_view(signal, size, -1)[..., ::hop, :]


def spectra(
    frames: Float[np.ndarray, "*frames _size"], norm: Literal["ortho", "backward", "forward"] = "ortho"
) -> Complex[np.ndarray, "*frames _bins"]:
    """Under a Hann window. With the default scale NumPy keeps to single precision, at twice the speed."""
    return np.fft.rfft(frames * hann(frames.shape[-1]).astype(frames.dtype), norm=norm)


def power(cells: Complex[np.ndarray, "*cells"]) -> Float[np.ndarray, "*cells"]:
    return np.square(cells.real) + np.square(cells.imag)


def overlap_add(frames: Float[np.ndarray, "frames size"]) -> Signal:
    """The sum of frames that are a quarter of their length apart."""
    quarters = frames.reshape(len(frames), 4, frames.shape[1] // 4)
    signal = np.zeros((len(frames) + 3, quarters.shape[2]), frames.dtype)
    for quarter in range(4):
        signal[quarter : quarter + len(frames)] += quarters[:, quarter]
    return signal.ravel()


def stft(signal: Signal, size: int) -> Spectra:
    """Hann frames a quarter apart. Each is taken without its offset, which is no sound."""
    frames, window = frames_of(signal, size, size // 4), hann(size)
    return spectra(frames - (frames @ window / window.sum())[:, None], "backward")


def istft(spectra: Spectra, size: int) -> Signal:
    return overlap_add(np.fft.irfft(spectra) * hann(size) / HANN_OVERLAP)
