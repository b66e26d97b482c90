"""Formulations for a CPU, where XLA is good at large matmuls, wide convolutions and gathers."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from cqtdiff_jax.network import ops
from cqtdiff_jax.network.ops import Features, Inputs, Kernel, Outputs, Resampled
from cqtdiff_jax.network.tuned.fusion import computed_once
from cqtdiff_jax.network.tuned.winograd import winograd, winograd_kernel_gradient

_NARROW = 16  # channels; up to here XLA's CPU convolutions reach half the matmul rate, or far less
_WIDE = 32  # channels; from here Winograd's transforms cost less than they save
_LARGE = 1 << 16  # values in an example; under that, Winograd is not worth its compile


def convolve(x: Inputs, kernel: Kernel, dilation: int) -> Outputs:
    if suits_winograd(x, kernel.shape[3]):
        return winograd(x, kernel, dilation)
    if kernel.shape[3] <= _NARROW and x.shape[2] % 2 == 0:
        return _two_frames_at_once(x, kernel, dilation)
    return ops.convolve(x, kernel, dilation)


def kernel_gradient(x: Inputs, dy: Outputs, dilation: int) -> Kernel:
    return (winograd_kernel_gradient if suits_winograd(x, dy.shape[3]) else _one_matmul)(x, dy, dilation)


def suits_winograd(x: Inputs, outputs: int) -> bool:
    return x.shape[3] == outputs >= _WIDE and x.size // len(x) >= _LARGE


def resample(x: Features, matrix: Float[np.ndarray, "_outputs frames"]) -> Resampled:
    """A sum of gathers, one for each tap. A reflection and its slices are slow, and their transposes more."""
    columns = np.argsort(matrix == 0, axis=1, stable=True)[:, : np.count_nonzero(matrix, axis=1).max()]
    x = computed_once(x)
    terms = [
        x.at[:, :, frames].get(mode="promise_in_bounds", wrap_negative_indices=False) * weights[:, None]
        for frames, weights in zip(
            columns.T.astype(np.int32), np.take_along_axis(matrix, columns, 1).T, strict=True
        )
    ]
    return computed_once(functools.reduce(jnp.add, terms).astype(x.dtype))


def _two_frames_at_once(x: Inputs, kernel: Kernel, dilation: int) -> Outputs:
    """A 5×4 kernel with stride 2 and twice the outputs: a third more arithmetic, in vectors twice as wide."""
    pair = jnp.concatenate([jnp.pad(kernel, ((0, 0), (i, 1 - i), (0, 0), (0, 0))) for i in range(2)], -1)
    padding = (2 * dilation, 2 * dilation), (1, 1)
    y = lax.conv_general_dilated(x, pair, (1, 2), padding, None, (dilation, 1), ops.LAYOUT)
    return y.reshape(*x.shape[:3], -1)


def _one_matmul(x: Inputs, dy: Outputs, dilation: int) -> Kernel:
    """The kernel's gradient, from x at three shifts in time and dy at five in frequency."""
    _, rows, frames, _ = x.shape
    x = jnp.pad(x, ((0, 0), (0, 0), (1, 1), (0, 0)))
    dy = jnp.pad(dy, ((0, 0), (2 * dilation, 2 * dilation), (0, 0), (0, 0)))
    in_time = jnp.concatenate([x[:, :, j : j + frames] for j in range(3)], 3)
    in_frequency = jnp.concatenate([dy[:, (4 - i) * dilation :][:, :rows] for i in range(5)], 3)
    products = in_time.reshape(-1, 3 * x.shape[3]).T @ in_frequency.reshape(-1, 5 * dy.shape[3])
    return products.reshape(3, x.shape[3], 5, -1).transpose(2, 0, 1, 3)
