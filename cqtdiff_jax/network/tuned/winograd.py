"""The 5×3 convolution by Winograd's minimal filtering (Lavin and Gray 2016), for wide layers on a CPU.

A strip of 4 output rows depends on 8 input rows. After a fixed linear transform of both strip and kernel, it
takes 8 convolutions along time in place of 20. In float32 the relative error is about 2e-6.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from cqtdiff_jax.network.tuned.fusion import after, computed_once

_STRIP = 4
_POINTS = (0, 1, -1, 2, -2, 1 / 2, -1 / 2)


def _evaluation(terms: int) -> Float[np.ndarray, "8 terms"]:
    """Of a polynomial, at the points and at infinity."""
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


# Toom and Cook's Aᵀ, G and Bᵀ: Aᵀ·((G·kernel)(Bᵀ·x)) correlates.
_OUTPUT, _KERNEL, _INPUT = (
    matrix.astype(np.float32)
    for matrix in (_evaluation(_STRIP).T, _evaluation(5), np.linalg.inv(_evaluation(8)).T)
)


def winograd(
    x: Float[Array, "batch rows frames width"], kernel: Float[Array, "5 3 width width"], dilation: int
) -> Float[Array, "batch rows frames width"]:
    """Always computes in float32: the transforms would multiply bfloat16's rounding many times over."""
    return _convolve_strips(x, kernel, *_strips(len(x), x.shape[1], dilation))


def winograd_kernel_gradient(
    x: Float[Array, "batch rows frames width"], dy: Float[Array, "batch rows frames width"], dilation: int
) -> Float[Array, "5 3 width width"]:
    return _correlate_strips(x, dy, _strips(len(x), x.shape[1], dilation)[0])


def _strips(
    batch: int, rows: int, dilation: int
) -> tuple[Int[np.ndarray, " reads"], Int[np.ndarray, " places"]]:
    """The 8 rows that each strip reads, and each output row's place among the strips' rows.

    With dilation d, each of the d interleaved sets of rows has strips of its own. Since only these tables
    know the dilation, the layers of a block share their compiled kernels.
    """
    grid = (batch, math.ceil(rows / (_STRIP * dilation)), dilation)
    example, band, offset = np.indices(grid).reshape(3, -1)
    read = (_STRIP * band + np.arange(-2, 6)[:, None]) * dilation + offset
    sources = np.where((read >= 0) & (read < rows), example * rows + read, batch * rows)
    example, row = np.indices((batch, rows)).reshape(2, -1)
    targets = np.ravel_multi_index(
        (row // dilation % _STRIP, example, row // dilation // _STRIP, row % dilation), (_STRIP, *grid)
    )
    return sources.ravel().astype(np.int32), targets.astype(np.int32)


@jax.jit
def _convolve_strips(x: Array, kernel: Array, sources: Array, targets: Array) -> Array:
    frames, width = x.shape[2:]
    rows = _padded(x)
    taps = _KERNEL @ after(rows, kernel).astype(jnp.float32).reshape(5, -1)

    def at_point(point: Array, lines: Array) -> Array:
        line = _take(lines, point).reshape(1, 1, -1, width)
        kernel = _take(taps, point).reshape(1, 3, width, width)
        y = lax.conv_general_dilated(line, kernel, (1, 1), "SAME", None, None, ("NHWC", "HWIO", "NHWC"))
        return lax.dynamic_update_index_in_dim(lines, y.ravel(), point, 0, allow_negative_indices=False)

    products = lax.fori_loop(0, 8, at_point, _INPUT @ _take(rows, sources).reshape(8, -1))
    y = _take((_OUTPUT @ products).reshape(-1, frames + 1, width), targets)
    return y[:, :frames].reshape(x.shape).astype(x.dtype)


@jax.jit
def _correlate_strips(x: Array, dy: Array, sources: Array) -> Array:
    width, middles = x.shape[3], sources.reshape(8, -1)[2:6].ravel()
    lines = _INPUT @ _take(_padded(x), sources).reshape(8, -1)
    products = _OUTPUT.T @ _take(_padded(dy), middles).reshape(_STRIP, -1)

    def at_point(pair: tuple[Array, Array]) -> Array:
        line, product = jnp.pad(pair[0].reshape(-1, width), ((1, 1), (0, 0))), pair[1].reshape(-1, width)
        return jnp.concatenate([line[:-2], line[1:-1], line[2:]], 1).T @ product

    taps = lax.map(at_point, (lines, products))
    return (_KERNEL.T @ taps.reshape(8, -1)).reshape(5, 3, width, width).astype(x.dtype)


def _padded(x: Array) -> Array:
    """A row of zeros stands for all rows outside, and a frame of zeros parts the strips.

    They lie end to end because XLA shares only long rows among its threads.
    """
    return computed_once(jnp.pad(x.astype(jnp.float32).reshape(-1, *x.shape[2:]), ((0, 1), (0, 1), (0, 0))))


def _take(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
