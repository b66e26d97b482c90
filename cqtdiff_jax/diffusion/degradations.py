"""Degradations: what turned the clean signal x into the observation y = A(x).

Equations have the numbers that Moliner and Välimäki give them (docs/paper.md).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Shaped

from cqtdiff_jax.cqt.fft import irfft, rfft
from cqtdiff_jax.diffusion.edm import Signals
from cqtdiff_jax.diffusion.stft import frame_count, istft, stft
from cqtdiff_jax.errors import InputError

FADE = 100
"""The samples beside a gap over which data consistency fades out."""

STFT_SIZE, STFT_HOP = 1024, 256


class Degradation(NamedTuple):
    """A(x), and its projection. Wherever one is taken, a bare differentiable function A will do too."""

    apply: Callable[[Signals], Array]
    """A(x), with the batch on the first axis."""
    project: Callable[[Signals, Array], Signals] | None = None
    """`project(x, y)`: a signal near x that agrees with y."""

    def __call__(self, x: Signals) -> Array:
        return self.apply(x)


class TimeMask(Degradation):
    """What `time_mask` returns. Its type tells a conditioning that A only sets samples to zero."""


def linear_projection(apply: Callable[[Signals], Signals]) -> Degradation:
    """For a linear A that keeps part of the signal and removes the rest: x ← y + x − A(x)."""
    return Degradation(apply, lambda x, y: y + x - apply(x))


def time_mask(known: Shaped[Array, "*batch length"], fade: int = FADE) -> Degradation:
    """Gaps (eq. 5): `known` is 1 on the samples left. The projection (eq. 9) fades over `fade` of those."""
    m = jnp.asarray(known, jnp.float32)
    smooth = smooth_mask(m, fade)

    def apply(x: Signals) -> Signals:
        return _fitting(m, x.shape, "a time mask") * x

    return TimeMask(apply, lambda x, y: smooth * y + (1 - smooth) * x)


def smooth_mask(known: Float[Array, "*batch length"], fade: int) -> Float[Array, "*batch length"]:
    """The mask for eq. 9, with a raised cosine over the `fade` known samples beside each gap."""
    if fade == 0:
        return known
    since_gap, until_gap = distance_to_gap(known, fade, -1), distance_to_gap(known, fade, 1)
    k = jnp.clip(jnp.minimum(since_gap - 1, until_gap), 0, fade)
    return (1 - jnp.cos(jnp.pi * k / fade)) / 2


def distance_to_gap(known: Float[Array, "*batch length"], limit: int, direction: int) -> Array:
    """The samples to the next gap in that direction, up to `limit` + 1. Each pass looks twice as far.

    `lax.cummax` would be shorter, but it aborts the TPU's compiler under our options.
    """
    far, padding = limit + 1, [(0, 0)] * (known.ndim - 1) + [(limit, limit)]

    def look(doublings: Array, distance: Array) -> Array:
        step, padded = 1 << doublings, jnp.pad(distance, padding, constant_values=far)
        beyond = lax.dynamic_slice_in_dim(padded, limit + direction * step, known.shape[-1], -1)
        return jnp.minimum(distance, beyond + step)

    return lax.fori_loop(0, int(limit).bit_length(), look, jnp.where(known > 0, far, 0))


def time_frequency_mask(known: Shaped[Array, "*batch frames bins"]) -> Degradation:
    """Holes in the STFT: `known` is 1 on the cells that are left, on the grid that `stft_grid` gives."""
    m = jnp.asarray(known, jnp.float32)

    def apply(x: Signals) -> Signals:
        cells = stft(x, STFT_SIZE, STFT_HOP)
        return istft(_fitting(m, cells.shape, "a time-frequency mask", axes=2) * cells, x.shape[-1])

    return linear_projection(apply)


def stft_grid(
    length: int, sample_rate: float
) -> tuple[Float[np.ndarray, "frames 1"], Float[np.ndarray, " bins"]]:
    """The seconds and the Hz of the cells of a time-frequency mask (Hann 1024, hop 256)."""
    centres = (np.arange(frame_count(length, STFT_SIZE, STFT_HOP)) + 1) * STFT_HOP - STFT_SIZE // 2
    return centres[:, None] / sample_rate, np.fft.rfftfreq(STFT_SIZE, 1 / sample_rate)


def low_pass(cutoff_hz: ArrayLike, sample_rate: float) -> Degradation:
    """Everything above the cutoff, a number or one for each example, is gone: bandwidth extension."""

    def apply(x: Signals) -> Signals:
        kept = np.fft.rfftfreq(x.shape[-1], 1 / sample_rate) <= jnp.asarray(cutoff_hz)[..., None]
        return irfft(rfft(x) * kept, x.shape[-1])

    return linear_projection(apply)


def clipping(level: ArrayLike, lower: ArrayLike | None = None) -> Degradation:
    """Hard clipping at `level` and at `lower` (default −level), each a number or one for each example."""
    high = jnp.asarray(level)[..., None]
    low = -high if lower is None else jnp.asarray(lower)[..., None]

    def project(x: Signals, y: Signals) -> Signals:
        return jnp.where(y >= high, jnp.maximum(x, y), jnp.where(y <= low, jnp.minimum(x, y), y))

    return Degradation(lambda x: jnp.clip(x, low, high), project)


def _fitting(mask: Array, shape: tuple[int, ...], what: str, axes: int = 1) -> Array:
    if mask.shape not in (shape, shape[-axes:], (1, *shape[-axes:])):
        raise InputError(
            f"{what} must have shape {list(shape)} or {list(shape[-axes:])}; got {list(mask.shape)}"
        )
    return mask
