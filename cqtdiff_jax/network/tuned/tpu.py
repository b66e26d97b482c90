"""Formulations for a TPU, whose vector registers hold a tile of a convolution's batch by its channels.

With a few examples on a chip, that tile would be nearly empty. So the frames stand in for the batch, and
every operation keeps the two as its last axes.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from cqtdiff_jax.network.ops import ByChannel, Features, Inputs, Kernel, Outputs, Resampled

_FRAMES_AS_BATCH = ("HWNC", "HWIO", "HWNC")  # The examples are a spatial axis, with a window of one.
_NARROW = 16  # channels; up to here, three frames side by side cost less than three convolutions


def convolve(x: Inputs, kernel: Kernel, dilation: int) -> Outputs:
    """One convolution along the rows for each of the kernel's three frames."""
    inputs, outputs = kernel.shape[2:]
    if inputs <= _NARROW:
        side_by_side = jnp.concatenate([_shifted(x, j - 1) for j in range(3)], 3)
        return _along_rows(side_by_side, kernel.reshape(5, -1, outputs), dilation)
    if outputs <= _NARROW:
        side_by_side = _along_rows(x, kernel.swapaxes(1, 2).reshape(5, inputs, -1), dilation)
        terms = [_shifted(y, j - 1) for j, y in enumerate(jnp.split(side_by_side, 3, 3))]
    else:
        terms = [_along_rows(_shifted(x, j - 1), kernel[:, j], dilation) for j in range(3)]
    return functools.reduce(jnp.add, terms)


def gate_in_kernel(gate: ByChannel) -> tuple[ByChannel, ByChannel]:
    """A lone example's gate can scale the kernel. Its gradient then needs no tensor of the layer's size."""
    return gate, jnp.ones_like(gate)


def resample(x: Features, matrix: Float[np.ndarray, "_outputs frames"]) -> Resampled:
    """One product with the filter's matrix, whose entries are exact in bfloat16. Strided slices are slow."""
    return jnp.einsum("ut,brtc->bruc", matrix.astype(x.dtype), x)


def _along_rows(x: Inputs, kernel: Float[Array, "5 inputs outputs"], dilation: int) -> Outputs:
    return lax.conv_general_dilated(x, kernel[None], (1, 1), "SAME", None, (1, dilation), _FRAMES_AS_BATCH)


def _shifted(x: Features, frames: int) -> Features:
    """y[t] = x[t + frames], and 0 beyond the edge."""
    return lax.pad(x, jnp.zeros((), x.dtype), ((0, 0, 0), (0, 0, 0), (-frames, frames, 0), (0, 0, 0)))
