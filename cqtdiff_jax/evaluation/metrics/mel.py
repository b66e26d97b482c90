"""What the embeddings' mel spectrograms share: 25 ms frames every 10 ms at 16 kHz, and triangular bands."""

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.dsp.stft import frames_of, hann

RATE, WINDOW, HOP = 16_000, 400, 160


def magnitudes(signal: Float[np.ndarray, " n"], fft_size: int) -> Float[np.ndarray, "frames bins"]:
    """The magnitude spectrum of each whole frame, under a periodic Hann window."""
    return np.abs(np.fft.rfft(frames_of(signal, WINDOW, HOP) * hann(WINDOW), fft_size))


def triangles(
    bins: Float[np.ndarray, " bins"], edges: Float[np.ndarray, " bands_plus_2"]
) -> Float[np.ndarray, "bins bands"]:
    """Weights that rise from one edge to 1 at the next, and fall to the one after."""
    return np.stack([np.interp(bins, edges[k : k + 3], [0, 1, 0]) for k in range(len(edges) - 2)], axis=1)
