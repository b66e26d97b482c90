"""The formulation for a GPU, where each step should be the cuDNN call that was made for it."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from cqtdiff_jax.network import ops
from cqtdiff_jax.network.ops import Features, Inputs, Kernel, Outputs

_LEAST_ROWS = 6  # XLA takes a convolution for a weight gradient only if the image is taller than the kernel.


def kernel_gradient(x: Inputs, dy: Outputs, dilation: int) -> Kernel:
    """As that of a convolution without dilation, which XLA gives to cuDNN's `convBackwardFilter`.

    A dilated one's would become a forward convolution whose window is the whole image.
    """
    like = jnp.zeros_like(x, shape=(5, 3, x.shape[3], dy.shape[3]))
    folded = _fold(x, dilation)
    return jax.linear_transpose(lambda kernel: ops.convolve(folded, kernel, 1), like)(_fold(dy, dilation))[0]


def _fold(x: Features, dilation: int) -> Array:
    """Each `dilation` rows end to end as one, with a frame of zeros between them. Nothing is transposed."""
    if dilation == 1:
        return x
    batch, rows, frames, channels = x.shape
    folded_rows = max(math.ceil(rows / dilation), _LEAST_ROWS)
    padded = jnp.pad(x, ((0, 0), (0, folded_rows * dilation - rows), (0, 1), (0, 0)))
    return padded.reshape(batch, folded_rows, dilation * (frames + 1), channels)
