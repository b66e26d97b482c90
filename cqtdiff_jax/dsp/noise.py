"""Noise for what a fill lacks, in the spectrum of the audio around it."""

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.dsp.signals import Mask, Piece, Signal
from cqtdiff_jax.dsp.stft import frames_of, hann, istft, stft

TOLERANCE = 2.0  # In power: a fill within 3 dB of its surroundings is left as it is.
FRAME_SECONDS = 0.046
SMOOTHING_FRAMES = 17
_CONTEXT_FRAMES = 40
_LOWEST_BAND_HZ = 200.0
_DEEPEST_FADE = 1e-6
TINY = np.finfo(np.float64).tiny ** 0.5


def missing_noise(
    signal: Signal, known: Mask, start: int, stop: int, sample_rate: int, seed: int, above_hz: float = 0.0
) -> Piece:
    """Noise that makes up what the fill from `start` to `stop` lacks, in each half octave over `above_hz`.

    An autoregressive fill carries partials on but loses noise within milliseconds. The noise made here
    has the spectrum of the audio before the gap at first, and that of the audio after it at last.
    """
    length = stop - start
    size = 2 ** round(np.log2(np.clip(length / 2, 64, FRAME_SECONDS * sample_rate)))
    reach = size * _CONTEXT_FRAMES // 4
    sides = [slice(max(start - reach, 0), start), slice(stop, stop + reach)]
    powers = [power for side in sides if (power := _mean_power(signal[side], known[side], size)) is not None]
    if not powers or length < size:
        return np.zeros(length)

    # The fill is measured in frames that lie wholly inside it; those across its edges repeat the nearest.
    noise = stft(np.random.default_rng(seed).standard_normal(length + 2 * size), size)
    have = np.abs(stft(signal[start:stop], size)) ** 2
    have = np.pad(have, ((4, len(noise) - len(have) - 4), (0, 0)), "edge")

    hertz = np.fft.rfftfreq(size, 1 / sample_rate)
    lowest = max(above_hz, _LOWEST_BAND_HZ)
    band = np.floor(2 * np.log2(np.maximum(hertz / lowest, 0.5))).clip(-1).astype(int)
    _, edges, band = np.unique(band, return_index=True, return_inverse=True)

    # Each band's level moves evenly in decibels; a mix of powers would jump at once to near the louder side.
    spectra = np.stack([powers[0], powers[-1]])
    levels = np.add.reduceat(spectra, edges, axis=1)
    levels = np.maximum(levels, _DEEPEST_FADE * levels.max(axis=0) + TINY)
    position = np.clip((np.arange(len(noise)) - 2) * size / 4 / length, 0, 1)
    weights = np.stack([1 - position, position], axis=1)
    want_by_band = np.exp(weights @ np.log(levels))
    want = weights @ (spectra / levels[:, band]) * want_by_band[:, band]

    ratio = np.minimum(np.add.reduceat(have, edges, axis=1) / want_by_band, 1.0)
    ratio = moving_mean(ratio, SMOOTHING_FRAMES)
    lacking = np.maximum(1 - TOLERANCE * ratio, 0)[:, band] * (hertz >= above_hz)

    noise *= np.sqrt(want * lacking / np.sum(hann(size) ** 2))
    return istft(noise, size)[size : size + length] * fades(start, stop, len(signal), size // 8)


def _mean_power(signal: Signal, known: Mask, size: int) -> Float[np.ndarray, " bins"] | None:
    """The power spectrum of the frames that are wholly known, if there are any."""
    if len(signal) < size:
        return None
    whole = frames_of(known, size, size // 4).all(axis=1)
    return np.mean(np.abs(stft(signal, size)[whole]) ** 2, axis=0) if whole.any() else None


def moving_mean(values: np.ndarray, width: int) -> np.ndarray:
    """The centred mean along the first axis, over fewer values near the ends."""
    sums = np.insert(np.cumsum(values, axis=0), 0, 0.0, axis=0)
    index = np.arange(len(values))
    first, last = np.maximum(index - width // 2, 0), np.minimum(index + width // 2 + 1, len(values))
    return ((sums[last] - sums[first]).T / (last - first)).T


def fades(start: int, stop: int, frames: int, fade: int) -> Signal:
    """Ones from `start` to `stop`, fading out over `fade` samples at each end with audio beyond it."""
    rise = np.sin(np.pi / 2 * np.minimum(np.arange(stop - start) / max(fade, 1), 1.0))
    return (rise if start > 0 else 1.0) * (rise[::-1] if stop < frames else np.ones_like(rise))
