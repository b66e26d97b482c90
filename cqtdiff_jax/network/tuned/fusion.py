"""Identities that steer XLA, whose CPU back end ignores `optimization_barrier`."""

import jax
from jax import Array, lax

from cqtdiff_jax.network.tuned.twins import twin_of


@twin_of(lambda x: x)
def computed_once(x: Array) -> Array:
    """x itself, and its gradient itself, each computed once however many operations read it.

    XLA's CPU back end copies cheap arithmetic into every reader, so along a chain of residual layers each
    one would add up all the layers before it again. It never copies a division.
    """
    return _fenced_both_ways(x)


@jax.jit
def _fence(x: Array) -> Array:
    return lax.platform_dependent(x, cpu=lambda x: x / (1 + 0 * x), default=lambda x: x)


_fenced_both_ways = jax.custom_vjp(lambda x: _fence(x))
_fenced_both_ways.defvjp(lambda x: (_fence(x), None), lambda _, dx: (_fence(dx),))


@twin_of(lambda x: x)
def in_own_layout(x: Array) -> Array:
    """x itself. On a TPU, a reshape on one side of this does not change how the other side is laid out.

    Splitting attention's heads would otherwise transpose its kernel, which is far larger than its input.
    """
    return _barred_both_ways(x)


@jax.jit
def _bar(x: Array) -> Array:
    return lax.platform_dependent(x, tpu=lax.optimization_barrier, default=lambda x: x)


_barred_both_ways = jax.custom_vjp(lambda x: _bar(x))
_barred_both_ways.defvjp(lambda x: (_bar(x), None), lambda _, dx: (_bar(dx),))


@jax.jit
def after(earlier: Array, x: Array) -> Array:
    """x itself, which XLA cannot tell from it. On a CPU, it is not available before `earlier` is.

    The CPU's scheduler runs all it can at the very start, and then has to keep the results in memory.
    """
    return lax.platform_dependent(
        earlier[(0,) * earlier.ndim],
        x,
        cpu=lambda value, x: x + (value > float("inf")).astype(x.dtype),
        default=lambda _, x: lax.optimization_barrier(x),
    )


@twin_of(lambda first, second: (first, second))
def gradients_in_order(first: Array, second: Array) -> tuple[Array, Array]:
    """Both as they are, with the second's gradient `after` the first's."""
    return _ordered(first, second)


_ordered = jax.custom_vjp(lambda first, second: (first, second))
_ordered.defvjp(lambda *both: (both, None), lambda _, d: (d[0], after(*d)))
