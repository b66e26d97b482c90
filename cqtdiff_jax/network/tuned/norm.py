"""The group norm and the GELU after it, as one function whose gradient keeps nothing but its input."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from cqtdiff_jax.network import ops
from cqtdiff_jax.network.ops import EPSILON, GROUPS, LEAST_VARIANCE, ByChannel, Features
from cqtdiff_jax.network.tuned.fusion import after, computed_once
from cqtdiff_jax.network.tuned.twins import twin_of


@twin_of(ops.normalise)
def normalise(x: Features, scale: ByChannel, gelu: bool) -> Features:
    return _with_gradients(x, scale, gelu)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _with_gradients(x: Features, scale: ByChannel, gelu: bool) -> Features:
    return _forward(x, scale, gelu)[0]


@functools.partial(jax.jit, static_argnums=2)
def _forward(x: Features, scale: ByChannel, gelu: bool) -> tuple[Features, tuple[Array, ...]]:
    wide, n = x.astype(jnp.float32), _group_size(x)
    mean = _over_group(wide.sum((1, 2))) / n
    variance = (_over_group((wide * wide).sum((1, 2))) - n * mean**2) / (n - 1)
    std = jnp.sqrt(jnp.maximum(variance, LEAST_VARIANCE))
    u = wide * _spread(scale / (std + EPSILON))
    return (u * _normal_cdf(u) if gelu else u).astype(x.dtype), (x, scale, mean, std)


@functools.partial(jax.jit, static_argnums=0)
def _backward(gelu: bool, saved: tuple[Array, ...], dh: Features) -> tuple[Features, ByChannel]:
    x, scale, mean, std = saved
    std = after(dh, std)  # Or XLA would see that the forward pass has computed erf, and keep that too.
    wide, du, gain = x.astype(jnp.float32), dh.astype(jnp.float32), scale / (std + EPSILON)
    if gelu:
        u = wide * _spread(gain)
        du = computed_once(du * (_normal_cdf(u) + u * jnp.exp(-0.5 * u * u) / math.sqrt(2 * math.pi)))
    dscale = (du * wide).sum((1, 2)) / (std + EPSILON)
    through_std = _over_group(dscale * gain) / ((_group_size(x) - 1) * std)
    return (du * _spread(gain) - (wide - _spread(mean)) * _spread(through_std)).astype(x.dtype), dscale


_with_gradients.defvjp(_forward, _backward)


def _normal_cdf(u: Array) -> Array:
    # `jax.nn.gelu` goes through erfc, which costs four times as much on a CPU.
    return 0.5 + 0.5 * lax.erf(u * math.sqrt(0.5))


def _group_size(x: Features) -> int:
    return math.prod(x.shape[1:]) // GROUPS


def _over_group(values: ByChannel) -> ByChannel:
    """For each channel, the sum over its group."""
    groups = values.reshape(len(values), GROUPS, -1)
    return jnp.broadcast_to(groups.sum(-1, keepdims=True), groups.shape).reshape(values.shape)


def _spread(values: ByChannel) -> Float[Array, "batch 1 1 channels"]:
    return values[:, None, None]
