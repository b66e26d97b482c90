"""The frames and the overlapping bands in which donors are compared, which are alike at every sample rate."""

import functools
import math

import numpy as np
from jaxtyping import Float, Shaped

from cqtdiff_jax.dsp.stft import frames_of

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


def framed(
    signal: Shaped[np.ndarray, "*signals _samples"], size: int
) -> Float[np.ndarray, "*signals _ size"]:
    """Frames a quarter apart. Frame n is centred at (n − 2) quarters, so every sample is in four."""
    padded = np.pad(signal.astype(np.float32, copy=False), [(0, 0)] * (signal.ndim - 1) + [(size, size)])
    return frames_of(padded, size, size // 4)
