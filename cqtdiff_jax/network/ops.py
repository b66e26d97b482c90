"""The network's operations in ordinary JAX. They define what their twins in `tuned` must compute."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

Features = Float[Array, "batch rows frames channels"]
Inputs = Float[Array, "batch rows frames inputs"]
Outputs = Float[Array, "batch rows frames outputs"]
Kernel = Float[Array, "5 3 inputs outputs"]
ByChannel = Float[Array, "batch channels"]
Resampled = Float[Array, "batch rows _frames channels"]

LAYOUT = ("NHWC", "HWIO", "NHWC")
GROUPS = 8
EPSILON = 1e-7
LEAST_VARIANCE = 1e-30  # It keeps the norm's gradient finite on silence.
LOW_PASS = tuple(tap / 256 for tap in (-3, -9, 29, 111, 111, 29, -9, -3))


def convolve(x: Inputs, kernel: Kernel, dilation: int) -> Outputs:
    """The residual block's convolution: a cross-correlation with zero padding, dilated in frequency."""
    return lax.conv_general_dilated(x, kernel, (1, 1), "SAME", None, (dilation, 1), LAYOUT)


def normalise(x: Features, scale: ByChannel, gelu: bool) -> Features:
    """The shift-free group norm (the mean stays in), then the noise level's scale, then the GELU."""
    groups = x.astype(jnp.float32).reshape(len(x), -1, GROUPS, x.shape[3] // GROUPS)
    std = jnp.sqrt(jnp.maximum(groups.var((1, 3), ddof=1, keepdims=True), LEAST_VARIANCE))
    u = (groups / (std + EPSILON)).reshape(x.shape) * scale[:, None, None]
    return (jax.nn.gelu(u, approximate=False) if gelu else u).astype(x.dtype)


def downsample(x: Features, xp: Any = jnp) -> Resampled:
    """Half the frames: y[n] = Σ h[k]·p[2n + k], where p is x padded by 3. `xp` may also be NumPy."""
    batch, rows, frames, channels = x.shape
    p = _reflect(x, 3, xp).reshape(batch, rows, frames // 2 + 3, 2, channels)
    return xp.asarray(sum(h * p[:, :, k // 2 : k // 2 + frames // 2, k % 2] for k, h in enumerate(LOW_PASS)))


def upsample(x: Features, xp: Any = jnp) -> Resampled:
    """Twice the frames: that filter's transpose on x padded by 2. It has no gain of 2."""
    batch, rows, frames, channels = x.shape
    p = _reflect(x, 2, xp)
    even = sum(LOW_PASS[7 - 2 * m] * p[:, :, m : m + frames] for m in range(4))
    odd = sum(LOW_PASS[6 - 2 * m] * p[:, :, m + 1 : m + 1 + frames] for m in range(4))
    return xp.stack([even, odd], axis=3).reshape(batch, rows, 2 * frames, channels)


def _reflect(x: Features, amount: int, xp: Any) -> Resampled:
    return xp.pad(x, ((0, 0), (0, 0), (amount, amount), (0, 0)), mode="reflect")
