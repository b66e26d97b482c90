"""Halving and doubling the frame rate. Both are linear, so each one's gradient is its transpose."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from cqtdiff_jax.network import ops
from cqtdiff_jax.network.ops import Features, Resampled
from cqtdiff_jax.network.tuned import cpu, tpu
from cqtdiff_jax.network.tuned.twins import precision_of, twin_of

Filter = Callable[..., Any]
"""`ops.downsample` or `ops.upsample`."""

_LONGEST_MATRIX = 4096  # frames; a product with the whole matrix grows with their square


@twin_of(ops.downsample)
def downsample(x: Features) -> Resampled:
    return _resample(x, ops.downsample, x.shape[2])


@twin_of(ops.upsample)
def upsample(x: Features) -> Resampled:
    return _resample(x, ops.upsample, x.shape[2])


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _resample(x: Features, plain: Filter, frames: int) -> Resampled:
    return _apply(x, plain, frames, False)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _apply(x: Features, plain: Filter, frames: int, transposed: bool) -> Resampled:
    def by_slices(x: Array) -> Array:
        if not transposed:
            return plain(x)
        like = jnp.zeros_like(x, shape=(*x.shape[:2], frames, x.shape[3]))
        return jax.linear_transpose(plain, like)(x)[0]

    matrix = _matrix(plain, frames).T if transposed else _matrix(plain, frames)
    by_matrix = functools.partial(tpu.resample, matrix=matrix)
    with precision_of(x):
        return lax.platform_dependent(
            x,
            cpu=functools.partial(cpu.resample, matrix=matrix),
            tpu=by_matrix if max(matrix.shape) <= _LONGEST_MATRIX else by_slices,
            default=by_slices,
        )


_resample.defvjp(
    lambda x, plain, frames: (_apply(x, plain, frames, False), None),
    lambda plain, frames, _, dy: (_apply(dy, plain, frames, True),),
)


@functools.lru_cache(maxsize=2)
def _matrix(plain: Filter, frames: int) -> Float[np.ndarray, "outputs frames"]:
    return plain(np.eye(frames, dtype=np.float32)[None, None], np)[0, 0]
