"""Identities that steer XLA, whose CPU back end ignores `optimization_barrier`."""

from collections.abc import Callable

import jax
from jax import Array, lax

from cqtdiff_jax.network.tuned.twins import twin_of


def _both_ways(identity: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`identity`, which is then applied to the gradient too."""
    once = jax.jit(identity)
    both = jax.custom_vjp(lambda x: once(x))
    both.defvjp(lambda x: (once(x), None), lambda _, dx: (once(dx),))
    return both


@twin_of(lambda x: x)
def computed_once(x: Array) -> Array:
    """x itself, and its gradient itself, each computed once however many operations read it.

    XLA's CPU back end copies cheap arithmetic into every reader, so along a chain of residual layers each
    one would add up all the layers before it again. It never copies a division.
    """
    return _fence(x)


@_both_ways
def _fence(x: Array) -> Array:
    return lax.platform_dependent(x, cpu=lambda x: x / (1 + 0 * x), default=lambda x: x)


@twin_of(lambda x: x)
def in_own_layout(x: Array) -> Array:
    """x itself. On a TPU, a reshape on one side of this does not change how the other side is laid out.

    Splitting attention's heads would otherwise transpose its kernel, which is far larger than its input.
    """
    return _bar(x)


@_both_ways
def _bar(x: Array) -> Array:
    return lax.platform_dependent(x, tpu=lax.optimization_barrier, default=lambda x: x)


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
