"""The loss that a hinted model learns to fill gaps by: mostly a distance between auditory spectrograms.

The phases deep in a gap cannot be known. A mean square then asks for silence, and a true sample of the
posterior is twice as far from the recording as a steady fill at the likely level, which this loss asks for.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Real

from cqtdiff_jax.diffusion.edm import Signals
from cqtdiff_jax.diffusion.stft import stft

Spectrogram = Float[Array, "batch frames _bands"]

_HOP = 512
_ERB_HZ = 1 / 0.00437  # Glasberg and Moore's equivalent rectangular bandwidth is 24.7·(1 + f/this).
_BANDS = 128  # evenly spaced in ERBs
_CROSSOVER_HZ = 1000  # from frames of 2048 samples to frames of 1024
_FLOOR = 1e-8  # of a band's power, for a recording of power 1

# The weights beside `_structure`'s 1. They were chosen on validation music.
_LEVEL, _ENVELOPE, _SPECTRUM, _WAVEFORM = 0.04, 0.05, 0.1, 0.02


def distance(
    clean: Signals, restored: Signals, baseline: Signals, damaged: Real[Array, " batch"], sample_rate: int
) -> Float[Array, " batch"]:
    """For signals that differ in `damaged` samples. The waveform's error counts in dB over `baseline`'s."""
    scale = 1 / jnp.sqrt(jnp.mean(clean**2, -1, keepdims=True) + 1e-30)
    (fine, heard), (restored_fine, restored_heard) = (
        _analyse(x * scale, sample_rate) for x in (clean, restored)
    )

    level = _soft_root((heard - restored_heard) ** 2, 0.1).mean(-1)
    envelope = _soft_root((_envelope(heard) - _envelope(restored_heard)) ** 2, 0.3).mean(-1)
    spectrum = _soft_root(jnp.mean((fine - restored_fine) ** 2, -1), 0.03)
    structure = _structure(heard, restored_heard).mean(-1)
    by_frame = structure + _LEVEL * level + _ENVELOPE * envelope + _SPECTRUM * spectrum
    error, before = (jnp.sum(((x - clean) * scale) ** 2, -1) + 1e-4 * damaged for x in (restored, baseline))
    # Between a sum and a mean over the frames, so that neither long nor short gaps rule.
    return by_frame.sum(-1) / jnp.sqrt(20 * damaged / _HOP) + _WAVEFORM * 10 * jnp.log10(error / before)


def _analyse(x: Signals, sample_rate: int) -> tuple[Spectrogram, Spectrogram]:
    """The STFT in bels, and the auditory bands in decibels."""
    centres = np.geomspace(25 + _ERB_HZ, min(19000, 0.45 * sample_rate) + _ERB_HZ, _BANDS) - _ERB_HZ
    long, short = _power(x, 2048), _power(x, 1024)

    def bands(power: Spectrogram, centres: np.ndarray) -> Spectrogram:
        hertz = np.linspace(0, sample_rate / 2, power.shape[-1])[:, None]
        width = 0.3 * 24.7 * (1 + centres / _ERB_HZ)
        return power @ ((1 + ((hertz - centres) / width) ** 2) ** -3).astype(np.float32)

    low = centres < _CROSSOVER_HZ
    heard = jnp.concatenate([bands(long, centres[low]), bands(short, centres[~low])], -1)
    return jnp.log10(long + 1e-13), 10 * jnp.log10(heard + _FLOOR)


def _power(x: Signals, size: int) -> Spectrogram:
    cells = stft(x, size, _HOP, centred=True) * (4 / size)  # A sine then peaks at its amplitude.
    return cells.real**2 + cells.imag**2


def _envelope(heard: Spectrogram) -> Spectrogram:
    """The level of 8 bands and 3 frames together. In one cell noise varies so much that a dip goes unseen."""
    power = (10 ** (heard / 10)).reshape(*heard.shape[:2], -1, 8).mean(-1)
    return 10 * jnp.log10(
        jnp.einsum("ntb,ts->nsb", power, _moving_mean(heard.shape[1], 3), precision="highest")
    )


def _structure(a: Spectrogram, b: Spectrogram) -> Spectrogram:
    """1 less the correlation of their detail in 5×5 cells, as in SSIM (Wang et al. 2004)."""
    over_time, over_bands = (_moving_mean(n, 5) for n in a.shape[1:])

    def mean(x: Spectrogram) -> Spectrogram:
        return jnp.einsum("ntb,ts,bc->nsc", x, over_time, over_bands, precision="highest")

    a, b = a - mean(a), b - mean(b)
    ab, aa, bb = (mean(product) + 1e-3 for product in (a * b, a * a, b * b))
    return 1 - (ab + 0.2) / (jnp.sqrt(aa * bb) + 0.2)


def _moving_mean(size: int, width: int) -> Float[np.ndarray, "size size"]:
    box = np.abs(np.arange(size)[:, None] - np.arange(size)) <= width // 2
    return (box / box.sum(0)).astype(np.float32)


def _soft_root(square: Array, knee: float) -> Array:
    """The square root, but with a finite slope at 0."""
    return jnp.sqrt(square + knee**2) - knee
