"""The short-time Fourier transform in JAX. The one in NumPy is `dsp.stft`."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex

from cqtdiff_jax.cqt.fft import irfft, rfft
from cqtdiff_jax.diffusion.edm import Signals
from cqtdiff_jax.dsp.stft import HANN_OVERLAP, hann

Cells = Complex[Array, "batch frames bins"]


def frame_count(length: int, size: int, hop: int) -> int:
    """How many frames reach into a signal, if the first holds one hop of it."""
    return -(-length // hop) + size // hop - 1


def stft(x: Signals, size: int, hop: int, centred: bool = False) -> Cells:
    """The spectra of all Hann frames that reach into x. `size` is a multiple of `hop`.

    With `centred`, there is one frame for each whole hop, centred on its start, and the rest of x is ignored.
    """
    frames = x.shape[1] // hop if centred else frame_count(x.shape[1], size, hop)
    x, before = (x[:, : frames * hop], size // 2) if centred else (x, size - hop)
    after = (frames - 1) * hop + size - before - x.shape[1]
    hops = jnp.pad(x, ((0, 0), (before, after))).reshape(len(x), -1, hop)
    framed = jnp.concatenate([hops[:, i : i + frames] for i in range(size // hop)], -1)
    return rfft(framed * hann(size).astype(np.float32))


def istft(cells: Cells, length: int) -> Signals:
    """The inverse of `stft`, for frames that are a quarter of their length apart."""
    batch, frames, size = *cells.shape[:2], 2 * (cells.shape[2] - 1)
    quarters = (irfft(cells, size) * hann(size).astype(np.float32) / HANN_OVERLAP).reshape(
        batch, frames, 4, -1
    )
    hops = jnp.stack([quarters[:, 3 - i : frames - i, i] for i in range(4)]).sum(0)
    return hops.reshape(batch, -1)[:, :length]
