"""Short-time spectra in float32, and their powers in overlapping bands, alike at every sample rate."""

import functools
import math

import numpy as np
from jaxtyping import Complex, Float, Shaped

from cqtdiff_jax.audio.stft import hann

FRAME_SECONDS = 2048 / 44100


def frame_size(sample_rate: int) -> int:
    """The size nearest to `FRAME_SECONDS` that is 2 or 3 times a power of two."""
    wanted = FRAME_SECONDS * sample_rate
    power = 2 ** int(math.log2(wanted))
    return min((power, power * 3 // 2, 2 * power), key=lambda size: abs(math.log(size / wanted)))


@functools.cache
def band_centres(least_hz: float, share: float, highest_hz: float) -> tuple[float, ...]:
    """Centres `share` of their frequency apart, but at least `least_hz`; above 3 kHz, half as far again."""
    centres = [least_hz]
    while centres[-1] < highest_hz:
        centres.append(centres[-1] + max(least_hz, share * centres[-1] * (1.5 if centres[-1] > 3000 else 1)))
    return tuple(centres[:-1])


@functools.cache
def triangles(centres: tuple[float, ...], sample_rate: int) -> Float[np.ndarray, "bins bands"]:
    """Each bin's share in each band. A bin's shares add up to 1, so the transpose interpolates."""
    hertz = np.fft.rfftfreq(frame_size(sample_rate), 1 / sample_rate)
    return np.stack([np.interp(hertz, centres, row) for row in np.eye(len(centres))], 1).astype(np.float32)


def spectra(frames: Float[np.ndarray, "*frames size"]) -> Complex[np.ndarray, "*frames bins"]:
    # With the orthonormal scale NumPy keeps to single precision, at twice the speed.
    return np.fft.rfft(frames * hann(frames.shape[-1]).astype(np.float32), norm="ortho")


def framed(
    signal: Shaped[np.ndarray, "*signals _samples"], size: int
) -> Float[np.ndarray, "*signals _ size"]:
    """Frames a quarter apart. Frame n is centred at (n − 2) quarters, so every sample is in four."""
    padded = np.pad(signal.astype(np.float32, copy=False), [(0, 0)] * (signal.ndim - 1) + [(size, size)])
    return np.lib.stride_tricks.sliding_window_view(padded, size, -1)[..., :: size // 4, :]


def power(cells: Complex[np.ndarray, "*cells"]) -> Float[np.ndarray, "*cells"]:
    return np.square(cells.real) + np.square(cells.imag)
