"""The 5×3 convolution, which is nearly all of the network's work. Every back-end choice is made here."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from cqtdiff_jax.network.fusion import after, computed_once
from cqtdiff_jax.network.winograd import winograd, winograd_kernel_gradient

Features = Float[Array, "batch rows frames channels"]
Kernel = Float[Array, "5 3 inputs outputs"]

_LAYOUT = ("NHWC", "HWIO", "NHWC")
_NARROW = 16  # channels; up to here XLA's CPU convolutions reach half the matmul rate, or far less
_WIDE = 32  # channels; from here Winograd's transforms cost less than they save
_LARGE = 1 << 16  # values in an example; under that, Winograd is not worth its compile


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def convolve(x: Features, kernel: Kernel, dilation: int) -> Features:
    """Cross-correlate with zero padding, dilated in frequency."""
    return _convolve(x, kernel, dilation)


def _forward(x: Any, kernel: Any, dilation: int) -> tuple[Features, tuple[Features | None, Kernel]]:
    # Guidance wants only the input's gradient, which does not need the input.
    return _convolve(x.value, kernel.value, dilation), (x.value if kernel.perturbed else None, kernel.value)


def _backward(
    dilation: int, saved: tuple[Features | None, Kernel], dy: Features
) -> tuple[Features, Kernel | None]:
    x, kernel = saved
    dy = dy if x is None else computed_once(dy)
    # XLA's own input gradient is 30 times slower on a CPU inside a scan than this forward convolution.
    dx = _convolve(dy, _flipped(after(dy, kernel)), dilation)
    return dx, None if x is None else _kernel_gradient(x, dy, dilation)


convolve.defvjp(_forward, _backward, symbolic_zeros=True)


@jax.jit
def _flipped(kernel: Kernel) -> Kernel:
    return kernel[::-1, ::-1].swapaxes(2, 3)


@functools.partial(jax.jit, static_argnums=2)
def _convolve(x: Features, kernel: Kernel, dilation: int) -> Features:
    if _suits_winograd(x, kernel.shape[3]):
        on_cpu = winograd
    elif kernel.shape[3] <= _NARROW and x.shape[2] % 2 == 0:
        on_cpu = _two_frames_at_once
    else:
        return _direct(x, kernel, dilation)
    return lax.platform_dependent(
        x, kernel, cpu=lambda x, k: on_cpu(x, k, dilation), default=lambda x, k: _direct(x, k, dilation)
    )


@functools.partial(jax.jit, static_argnums=2)
def _kernel_gradient(x: Features, dy: Features, dilation: int) -> Kernel:
    def transposed(x: Features, dy: Features) -> Kernel:
        like = jax.ShapeDtypeStruct((5, 3, x.shape[3], dy.shape[3]), x.dtype)
        return jax.linear_transpose(lambda kernel: _direct(x, kernel, dilation), like)(dy)[0]

    on_cpu = winograd_kernel_gradient if _suits_winograd(x, dy.shape[3]) else _one_matmul
    return lax.platform_dependent(x, dy, cpu=lambda x, dy: on_cpu(x, dy, dilation), default=transposed)


def _suits_winograd(x: Features, outputs: int) -> bool:
    return x.shape[3] == outputs >= _WIDE and x.size // len(x) >= _LARGE


def _direct(x: Features, kernel: Kernel, dilation: int) -> Features:
    return lax.conv_general_dilated(x, kernel, (1, 1), "SAME", None, (dilation, 1), _LAYOUT)


def _two_frames_at_once(x: Features, kernel: Kernel, dilation: int) -> Features:
    """A 5×4 kernel with stride 2 and twice the outputs: a third more arithmetic, in vectors twice as wide."""
    pair = jnp.concatenate([jnp.pad(kernel, ((0, 0), (i, 1 - i), (0, 0), (0, 0))) for i in range(2)], -1)
    padding = (2 * dilation, 2 * dilation), (1, 1)
    y = lax.conv_general_dilated(x, pair, (1, 2), padding, None, (dilation, 1), _LAYOUT)
    return y.reshape(*x.shape[:3], -1)


def _one_matmul(x: Features, dy: Features, dilation: int) -> Kernel:
    """The kernel's gradient, from x at three shifts in time and dy at five in frequency."""
    _, rows, frames, _ = x.shape
    x = jnp.pad(x, ((0, 0), (0, 0), (1, 1), (0, 0)))
    dy = jnp.pad(dy, ((0, 0), (2 * dilation, 2 * dilation), (0, 0), (0, 0)))
    in_time = jnp.concatenate([x[:, :, j : j + frames] for j in range(3)], 3)
    in_frequency = jnp.concatenate([dy[:, (4 - i) * dilation :][:, :rows] for i in range(5)], 3)
    products = in_time.reshape(-1, 3 * x.shape[3]).T @ in_frequency.reshape(-1, 5 * dy.shape[3])
    return products.reshape(3, x.shape[3], 5, -1).transpose(2, 0, 1, 3)
