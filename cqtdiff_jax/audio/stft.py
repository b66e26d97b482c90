"""A short-time Fourier transform in NumPy, with Hann frames a quarter apart."""

import numpy as np
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view

Signal = Float[np.ndarray, " samples"]
Spectra = Complex[np.ndarray, "frames bins"]


def hann(size: int) -> Signal:
    return np.hanning(size + 1)[:-1]


def stft(signal: Signal, size: int) -> Spectra:
    """Each frame is taken without its offset, which is no sound."""
    frames, window = sliding_window_view(signal, size)[:: size // 4], hann(size)
    return np.fft.rfft((frames - (frames @ window / window.sum())[:, None]) * window)


def istft(spectra: Spectra, size: int) -> Signal:
    quarters = (np.fft.irfft(spectra) * hann(size) / 1.5).reshape(len(spectra), 4, size // 4)
    signal = np.zeros((len(spectra) + 3, size // 4))
    for quarter in range(4):
        signal[quarter : quarter + len(spectra)] += quarters[:, quarter]
    return signal.ravel()
