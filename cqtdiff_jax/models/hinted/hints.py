"""What a hinted model is told about a window, computed on the host in the same way to train and to repair.

A small network cannot infer the spectral envelope or the phases of partials in the time that a CPU can train
it. So the window is equalised until its known audio is white, and autoregressive fills are handed over.
"""

import dataclasses
import functools
from typing import Self

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.dsp.ar_fill import default_context, extrapolate, janssen
from cqtdiff_jax.dsp.ar_fit import STEADY_FLOOR
from cqtdiff_jax.dsp.fades import rise
from cqtdiff_jax.dsp.runs import runs_of
from cqtdiff_jax.dsp.stft import frames_of, hann, istft, spectra, stft
from cqtdiff_jax.models.config import ModelConfig
from cqtdiff_jax.models.hinted.grid import Grid
from cqtdiff_jax.models.recipe import Hints, Known, Samples

# These are part of the model format: trained weights depend on them.
_FRAME = 2048  # of the equaliser's spectrum estimate, and so about the length of its filter
_FLOOR = 1e-11  # of that spectrum, as a share of its peak
_JANSSEN_ITERATIONS = 2  # from the cross-faded extrapolations
_CONTEXTS = (2, 1, 0.25)  # of the extrapolations, as multiples of LPC's
_EDGE = 256  # samples, over which the fill's part in a gap fades in
_DITHER = 1e-3  # added to the equalised fill before its phases are taken, as a share of σ_data

# The rows of the hints "fills" and "position", which `_hints` describes.
WHOLE, PHASES, INSIDE, FORWARD, BACKWARD = range(5)
FILLS = FORWARD + 2 * len(_CONTEXTS)
GAP_SHARE, POSITIONS = 0, 4


@dataclasses.dataclass(frozen=True)
class Equaliser:
    """A zero-phase filter that makes a window's known audio white, with an RMS of σ_data."""

    gain: Float[np.ndarray, " spectrum"]
    length: int

    @classmethod
    def fit(cls, filled: Samples, known: Known, sigma_data: float) -> Self:
        size = min(_FRAME, len(filled) // 4)
        taper, hop = hann(size), size // 4
        trust = (frames_of(known, size, hop) @ taper / taper.sum()) ** 4 + 1e-9
        cells = spectra(frames_of(np.asarray(filled, float), size, hop), "backward")
        power = trust @ np.abs(cells) ** 2 / (trust.sum() * np.sum(taper**2))
        power = np.convolve(np.pad(power, 1, "reflect"), [0.25, 0.5, 0.25], "valid")
        level = np.log(power + _FLOOR * power.max() + 1e-60)
        level = np.interp(np.fft.rfftfreq(len(filled)), np.fft.rfftfreq(size), level)
        return cls(sigma_data * np.exp(-level / 2), len(filled))

    def apply(self, x: Float[np.ndarray, "*signals length"]) -> Float[np.ndarray, "*signals length"]:
        """Equalise. The ends fade first: the filter is circular, and would boost the click between them."""
        from_end = np.minimum(np.arange(self.length), np.arange(self.length)[::-1])
        return np.fft.irfft(np.fft.rfft(x * rise(from_end / (_FRAME // 2))) * self.gain, self.length)

    def undo(self, x: Samples) -> Samples:
        return np.fft.irfft(np.fft.rfft(x) / self.gain, self.length)

    def colour(self, config: ModelConfig) -> Float[np.ndarray, "octaves bins"]:
        """The level that was taken out of each band, from 2 for the strongest down by 1 every 35 dB."""
        level = -np.log(self.gain / self.gain.min())
        hertz = np.fft.rfftfreq(self.length, 1 / config.sample_rate)
        return 2 + np.interp(config.frame.frequencies, hertz, level) / 4


def prior_hints(equaliser: Equaliser | None, config: ModelConfig) -> Hints:
    """Hints that say only how the audio was equalised, if it was."""
    everywhere = np.ones(config.length, bool)
    return _hints(
        np.zeros((FILLS, config.length)), everywhere, np.zeros(config.length), everywhere, equaliser, config
    )


def gap_hints(window: Samples, known: Known, config: ModelConfig) -> tuple[Samples, Equaliser, Hints]:
    """Janssen's fill, the equaliser and the hints. The model then samples `equaliser.apply(truth − fill)`."""
    n, rate = np.arange(len(window)), config.sample_rate
    progress, depth = np.zeros(len(window)), np.full(len(window), -np.inf)
    for start, stop in runs_of(~known).tolist():
        across = (np.arange(stop - start) + 0.5) / (stop - start)
        progress[start:stop] = 1 if start == 0 else 0 if stop == len(window) else across
        near = slice(max(start - _FRAME, 0), stop + _FRAME)
        depth[near] = np.maximum(depth[near], np.minimum(n[near] - start, stop - 1 - n[near]))

    contexts = [round(times * default_context(rate)) for times in _CONTEXTS]
    pairs = [extrapolate(window, known, rate, context=size, noise_floor=STEADY_FLOOR) for size in contexts]
    forward, backward = pairs[0]
    crossfaded = forward + rise(progress) * (backward - forward)
    fill = janssen(window, known, rate, _JANSSEN_ITERATIONS, crossfaded, noise_floor=STEADY_FLOOR)
    equaliser = Equaliser.fit(fill, known, config.sigma_data)
    # Each extrapolation fades out towards its far edge, where it would end in a click.
    fades = rise(4 - 4 * progress), rise(4 * progress)
    sides = [(side - fill) * fade for pair in pairs for side, fade in zip(pair, fades, strict=True)]
    whole, *parts = equaliser.apply(np.stack([fill, fill * rise(depth / _EDGE), *sides]))
    fills = np.stack([whole, config.sigma_data * _phases_of(whole / config.sigma_data), *parts])
    reach = rise(2 + 2 * depth / _FRAME)
    return fill, equaliser, _hints(fills, ~known, (2 * progress - 1) * ~known, reach, equaliser, config)


def _hints(
    fills: np.ndarray,
    gap: Known,
    side: Samples,
    reach: np.ndarray,
    equaliser: Equaliser | None,
    config: ModelConfig,
) -> Hints:
    """The arrays that `denoiser` reads. Cells are those of `Grid`.

    fills [FILLS, length], equalised: Janssen's; its phases alone; its part in the gaps; how each
        extrapolation, forward and backward, differs from it.
    reach [length]: 1 as far as the equaliser spreads the gaps, and 0 beyond.
    position [4, cells]: the share of a cell in a gap; the time since known audio; the time until it; −1 to 1
        across the gap.
    colour [octaves, bins]: see `Equaliser.colour`.
    undo [spectrum]: the inverse of the equaliser, up to a factor.
    """
    n = np.arange(config.length) / config.length
    since = n - np.maximum.accumulate(np.where(gap, -1, n))
    until = np.minimum.accumulate(np.where(gap, 2, n)[::-1])[::-1] - n
    curves = np.stack([gap, np.log1p(64 * since) / 2, np.log1p(64 * until) / 2, side])
    cells = Grid(config).cells
    means = {count: _frame_means(curves, count) for count in set(cells)}
    hints = {
        "fills": fills,
        "reach": reach,
        "position": np.concatenate([means[count] for count in cells], 1),
        "colour": equaliser.colour(config) if equaliser else np.zeros(config.frame.frequencies.shape),
        "undo": equaliser.gain.min() / equaliser.gain if equaliser else np.ones(config.length // 2 + 1),
    }
    return {name: hint.astype(np.float32) for name, hint in hints.items()}


def _phases_of(x: Samples) -> Samples:
    """A signal of unit variance with the STFT phases of x, and the same magnitude everywhere."""
    x = x + _dither(len(x))  # Where x is empty, in time or in frequency, its phases would be rounding errors.
    # Long frames keep the partials. Short ones then spread the energy that those leave outside a short gap.
    for size in (2048, 256):
        cells = stft(np.pad(x, size), size)
        cells[:, 0] = 0  # `stft` takes out the offset, so this bin holds only rounding errors.
        x = istft(cells / (np.abs(cells) + 1e-30), size)[size:][: len(x)]
    return x / (x.std() + 1e-30)


@functools.lru_cache(maxsize=4)
def _dither(length: int) -> Samples:
    """Faint white noise, from the one generator whose stream NumPy promises to keep."""
    return _DITHER * np.random.RandomState(0).standard_normal(length)


def _frame_means(curves: Float[np.ndarray, "n length"], frames: int) -> Float[np.ndarray, "n frames"]:
    """Frame m is centred at m/frames of the window, which is circular."""
    length = curves.shape[1]
    edges = np.arange(frames + 1) * length // frames
    sums = np.add.reduceat(np.roll(curves, length // frames // 2, 1), edges[:-1], 1)
    return sums / np.maximum(np.diff(edges), 1)
