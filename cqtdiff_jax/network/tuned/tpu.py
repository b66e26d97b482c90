"""Formulations for a TPU, whose vector registers hold a tile of a convolution's batch by its channels.

With a few examples on a chip, that tile would be nearly empty. So the frames stand in for the batch, and
every operation keeps the two as its last axes.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from cqtdiff_jax.network.ops import Features, Inputs, Kernel, Outputs, Resampled

_FRAMES_AS_BATCH = ("HWNC", "HWIO", "HWNC")  # The examples are a spatial axis, with a window of one.


def convolve(x: Inputs, kernel: Kernel, dilation: int) -> Outputs:
    """One convolution along the rows for each of the kernel's three frames."""
    terms = [
        lax.conv_general_dilated(
            _shifted(x, j - 1), kernel[None, :, j], (1, 1), "SAME", None, (1, dilation), _FRAMES_AS_BATCH
        )
        for j in range(3)
    ]
    return functools.reduce(jnp.add, terms)


def resample(x: Features, matrix: Float[np.ndarray, "_outputs frames"]) -> Resampled:
    """One product with the filter's matrix, whose entries are exact in bfloat16. Strided slices are slow."""
    return jnp.einsum("ut,brtc->bruc", matrix.astype(x.dtype), x)


def _shifted(x: Features, frames: int) -> Features:
    """y[t] = x[t + frames], and 0 beyond the edge."""
    return lax.pad(x, jnp.zeros((), x.dtype), ((0, 0, 0), (0, 0, 0), (-frames, frames, 0), (0, 0, 0)))
