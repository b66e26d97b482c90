"""The U-Net's parts: the noise embedding, and the residual block with its layers and attention."""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from cqtdiff_jax.network import initial_weights, options
from cqtdiff_jax.network.ops import ByChannel, Features, Inputs, Outputs
from cqtdiff_jax.network.tuned import computed_once, convolve, in_own_layout, normalise, split_gate

Embedding = Float[Array, "batch embedding"]
Gain = Array | float
"""A factor for each output channel."""

HALF_POWER = math.sqrt(0.5)


def _linear(features: int, name: str, kernel: initial_weights.Draw = initial_weights.KERNEL) -> nn.Dense:
    return nn.Dense(
        features, kernel_init=kernel, bias_init=initial_weights.ZEROS, precision="highest", name=name
    )


class NoiseEmbedding(nn.Module):
    """Random Fourier features of c_noise, through three linear maps."""

    size: int

    @nn.compact
    def __call__(self, c_noise: Float[Array, " batch"]) -> Embedding:
        frequencies = lax.stop_gradient(self.param("frequencies", initial_weights.FREQUENCIES, (32,)))
        t = 2 * math.pi * c_noise[:, None] * frequencies
        e = jnp.concatenate([jnp.sin(t), jnp.cos(t)], axis=-1)
        for i, features in enumerate((128, 256, self.size)):
            e = nn.relu(_linear(features, f"linear_{i}")(e))
        return e


class Projection(nn.Module):
    """A 1×1 convolution."""

    width: int

    @nn.compact
    def __call__(self, x: Float[Array, "*cells inputs"], gain: Gain = 1.0) -> Float[Array, "*cells outputs"]:
        kernel = self.param("kernel", initial_weights.KERNEL, (x.shape[-1], self.width)) * gain
        # With more than two axes, XLA's CPU back end transposes x for the kernel's gradient.
        return (x.reshape(-1, x.shape[-1]) @ kernel.astype(x.dtype)).reshape(*x.shape[:-1], self.width)


class Convolution(nn.Module):
    """Five rows by three frames, dilated in frequency."""

    width: int
    dilation: int = 1

    @nn.compact
    def __call__(self, x: Inputs, gain: Gain = 1.0) -> Outputs:
        kernel = self.param("kernel", initial_weights.KERNEL, (5, 3, x.shape[-1], self.width)) * gain
        return convolve(x, kernel.astype(x.dtype), self.dilation)


class _Gated(nn.Module):
    """A residual branch whose input is scaled, and whose output is gated, by the noise embedding."""

    def scale_and_gate(self, width: int, e: Embedding) -> tuple[ByChannel, ByChannel]:
        gamma = self.param("gamma", initial_weights.ONES, (width,))
        return gamma * (1 + _linear(width, "affine")(e)), _linear(width, "gate", initial_weights.GATE)(e)


def _join(x: Features, branch: Features, gate: ByChannel) -> Features:
    return computed_once(((x + branch * gate[:, None, None]) * HALF_POWER).astype(x.dtype))


class Layer(_Gated):
    """Norm, GELU and a convolution: 5×3 with this dilation, or 1×1 if it is None."""

    dilation: int | None

    @nn.compact
    def __call__(self, x: Features, e: Embedding) -> Features:
        width = x.shape[-1]
        scale, gate = self.scale_and_gate(width, e)
        h = normalise(x, scale, True)
        conv = (
            Convolution(width, self.dilation, name="conv")
            if self.dilation
            else Projection(width, name="conv")
        )
        gain, gate = split_gate(gate)
        return _join(x, conv(h, gain), gate)


class Attention(_Gated):
    """Each head is one channel, and attends over time with whole frames as its tokens."""

    heads: int

    @nn.compact
    def __call__(self, x: Features, e: Embedding) -> Features:
        batch, rows, frames, width = x.shape
        scale, gate = self.scale_and_gate(width, e)
        a = Projection(self.heads, name="proj_in")(normalise(x, scale, False))
        a = a.transpose(0, 2, 3, 1)  # [batch, frames, heads, rows]
        qk = Projection(2 * self.heads * rows, name="qk")(in_own_layout(a.reshape(batch * frames, -1)))
        q, k = jnp.split(in_own_layout(qk).reshape(batch, frames, self.heads, 2 * rows), 2, axis=-1)
        logits = jnp.einsum("bqhf,bkhf->bhqk", q, k, preferred_element_type=jnp.float32) / math.sqrt(rows)
        mixed = jnp.einsum("bhqk,bkhf->bfqh", jax.nn.softmax(logits).astype(x.dtype), a)
        return _join(x, Projection(width, name="proj_out")(mixed), gate)


class Block(nn.Module):
    """Gated layers at `width`, beside a shortcut. A projection between equal widths is left out."""

    width: int
    outputs: int
    dilations: tuple[int | None, ...]
    heads: int = 0
    remat: bool = False

    @nn.compact
    def __call__(self, x0: Inputs, e: Embedding) -> Outputs:
        def project(x: Inputs, width: int, name: str) -> Outputs:
            return x if x.shape[-1] == width else Projection(width, name=name)(x)

        x = project(x0, self.width, "proj_in")
        if self.heads:
            x = Attention(self.heads, name="attention")(x, e)
        layer = nn.remat(Layer) if self.remat or options.current().remat else Layer
        for i, dilation in enumerate(self.dilations):
            x = layer(dilation, name=f"layer_{i}")(x, e)
        y = project(x, self.outputs, "proj_out") + project(x0, self.outputs, "shortcut")
        return computed_once(y * HALF_POWER)
