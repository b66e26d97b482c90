"""Kriging: conditioning on the samples around gaps by a linear solve, with no gradient (docs/jax.md).

The denoiser's error r = y − D(x, σ) can be seen on the known samples. Taken as a stationary Gaussian process
near each gap, it tells what the error in the gap is. This is the Gaussian approximation of Boys et al. (arXiv
2310.06721) and Peng et al. (arXiv 2402.02149), with a covariance that is measured on r at each evaluation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from cqtdiff_jax.cqt.fft import irfft, rfft
from cqtdiff_jax.diffusion.checks import same_shape
from cqtdiff_jax.diffusion.degradations import Degradation, TimeMask, distance_to_gap
from cqtdiff_jax.diffusion.edm import Denoiser, Sigmas, Signals
from cqtdiff_jax.dsp.stft import fast_length
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.sharding import varying_together

SPREAD = 0.6
"""The share of the error's standard deviation that is drawn anew. Without it, few steps lose the treble."""

SPECTRA = 4
"""The most spectra that one window gets. Further gaps take the nearest one."""

_LENGTH_PER_ORDER, _ORDERS = 32, (8, 1024)
_CONTEXT_PER_ORDER = 4
_ITERATIONS = 8  # of conjugate gradients
_RESOLVED = 8  # The preconditioner keeps the lags up to this many lengths of the gap.
_DAMPING = 1e-2  # In it, no peak of the spectrum rises more than the inverse of this over the mean.
_FLOOR = 1e-4  # white noise assumed in a fit, as a share of the power
_FEWEST = 32  # Samples. A reflection coefficient that rests on fewer is shrunk.
_LANES = 128  # of a TPU's registers
_TINY = 1e-12  # Its inverse square, which a gradient needs, is finite in float32.

Known = Bool[Array, "batch length"]
Padded = Float[Array, "batch size"]


class _Group(NamedTuple):
    """The gaps that share a spectrum, which is measured beside one of them. Places count the padding."""

    sides: Int[Array, "*groups batch 2"]
    """Where the context before that gap begins, and the one after it."""
    own: Bool[Array, "*groups batch size"]
    unknown: Bool[Array, "*groups batch size"]
    """The group's gaps, and whatever else is missing within a context's length of them."""


def kriging(
    denoiser: Denoiser, degradation: Degradation, y: Array, xi: ArrayLike = 0.0, spread: float = SPREAD
) -> Denoiser:
    """x̂ is y on the known samples, and in the gaps D plus its error as predicted from them. Ignores ξ.

    The denoiser that it returns takes `noise`, which `sample` supplies. Without that it gives the mean.
    """
    if not isinstance(degradation, TimeMask):
        raise InputError(
            "kriging fills gaps in time, and needs a `time_mask`; for other damage use guidance, "
            "as the variant 'default' does"
        )
    known = degradation(jnp.ones_like(y)) > 0
    predict = interpolator(known)

    def kriged(x: Signals, sigma: Sigmas, noise: Signals | None = None) -> Signals:
        denoised = same_shape(denoiser(x, sigma), y, "to be compared with y, the denoiser")
        error = predict(y - denoised, None if noise is None else spread * noise)
        return jnp.where(known, y, denoised + error)

    return kriged


def interpolator(known: Known) -> Callable[[Signals, Signals | None], Signals]:
    """`(x, noise) -> x` with its gaps predicted by autoregressive models of the known samples beside them.

    With no noise that is the conditional mean, and with unit white noise it is a draw.
    """
    length = known.shape[1]
    order = int(np.clip(length // _LENGTH_PER_ORDER, *_ORDERS))
    # What lies beyond the window's ends is unknown, and keeps the circular filters from joining them.
    context = _CONTEXT_PER_ORDER * order
    padding = (0, 0), (context, fast_length(length + 2 * context) - length - context)
    groups = _groups(jnp.pad(~known, padding), heard := jnp.pad(known, padding), order)

    def predict(x: Signals, noise: Signals | None) -> Signals:
        given = jnp.pad(jnp.where(known, x, 0), padding)
        white = None if noise is None else jnp.pad(noise, padding)

        @jax.checkpoint
        def fill(filled: Padded, group: _Group) -> Padded:
            return jnp.where(group.own, _predict(given, heard, white, group, order), filled)

        def if_present(filled: Padded, group: _Group) -> tuple[Padded, None]:
            return lax.cond(group.own.any(), fill, lambda filled, _: filled, filled, group), None

        first, _ = varying_together((given, white))
        return lax.scan(if_present, first, groups)[0][:, context : context + length]

    return predict


def _groups(gap: Bool[Array, "batch size"], known: Bool[Array, "batch size"], order: int) -> _Group:
    """Measure first beside the longest gap, and then beside long ones that are far from those chosen."""
    size, context = gap.shape[1], _CONTEXT_PER_ORDER * order
    n, in_gap = jnp.arange(size), gap.astype(jnp.float32)
    start, stop = n + 1 - distance_to_gap(in_gap, size, -1), n + distance_to_gap(in_gap, size, 1)

    def choose(nearest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        need = jnp.where(gap & (nearest > context), (stop - start) * nearest, 0)
        at = need.argmax(1, keepdims=True)
        first, last = (jnp.where(n == at, edge, 0).sum(1, keepdims=True) for edge in (start, stop))
        apart = jnp.maximum(jnp.maximum(first - stop, start - last), 0).astype(jnp.float32)
        apart = jnp.where(need.any(1, keepdims=True), apart, jnp.inf)
        return jnp.minimum(nearest, apart), (jnp.concatenate([first - context, last], 1), apart)

    _, (sides, apart) = lax.scan(choose, jnp.full_like(in_gap, size + context), length=SPECTRA)
    own = gap & (apart.argmin(0) == jnp.arange(SPECTRA)[:, None, None])
    first, last = (
        jnp.where(own, n, 2 * size).min(2, keepdims=True),
        jnp.where(own, n, 0).max(2, keepdims=True),
    )
    return _Group(sides, own, ~known & (n >= first - context) & (n <= last + context))


def _predict(
    x: Padded, known: Bool[Array, "batch size"], noise: Padded | None, group: _Group, order: int
) -> Padded:
    """Solve Q_gg u = −Q_gk x for the gaps g. Q = AᵀA, where A is the prediction error filter beside them."""
    size, context = x.shape[1], _CONTEXT_PER_ORDER * order

    def beside(row: Array, starts: Array) -> Array:
        return jnp.stack([lax.dynamic_slice_in_dim(row, at, context) for at in starts])

    sides, heard = (jax.vmap(beside)(a, group.sides) for a in (x, known))
    # No result depends on this unit. It keeps the sums within float32's range.
    unit = lax.stop_gradient(jnp.abs(sides).max((1, 2)))[:, None] + _TINY
    taps, power, unpredicted = _burg(sides / unit[..., None], heard, order)
    response = rfft(jnp.pad(taps, ((0, 0), (0, size - order - 1))))
    precision = response.real**2 + response.imag**2
    # Its inverse is the preconditioner. Peaks that neither the gap nor the model resolves would only slow it.
    blurred = _blur(precision, size, _RESOLVED * (jnp.diff(group.sides) - context)) + _DAMPING * unpredicted

    def in_gaps(spectrum: Array) -> Padded:
        return jnp.where(group.unknown, irfft(spectrum, size), 0)

    wanted = -precision * rfft(x / unit)
    if noise is not None:  # This term has the covariance Q_gg, and so gives u that of a conditional draw.
        wanted += jnp.sqrt(power * unpredicted + _TINY**2) * response.conj() * rfft(noise)
    return unit * _conjugate_gradients(
        lambda u: in_gaps(rfft(u) * precision),
        lambda u: in_gaps(rfft(u) / blurred),
        in_gaps(wanted),
    )


def _blur(
    spectrum: Float[Array, "batch bins"], size: int, lags: Int[Array, "batch 1"]
) -> Float[Array, "batch bins"]:
    """A power spectrum under Parzen's lag window, whose side lobes are low enough to keep deep valleys."""
    lag = jnp.minimum(np.minimum(np.arange(size), size - np.arange(size)) / jnp.maximum(lags, 1), 1)
    window = jnp.where(lag < 0.5, 1 - 6 * lag**2 * (1 - lag), 2 * (1 - lag) ** 3)
    return jnp.maximum(rfft(window * irfft(spectrum + 0j, size)).real, 0)


def _burg(
    x: Float[Array, "batch 2 context"], known: Bool[Array, "batch 2 context"], order: int
) -> tuple[Float[Array, "batch taps"], Float[Array, "batch 1"], Float[Array, "batch 1"]]:
    """Burg's prediction error filter for both sides together, their power, and the error's share of that.

    A sample leaves the sums once its lag reaches into a gap. An impulse goes through the lattice ahead of the
    signal. It comes out as the filter's taps, and on the way counts in the sums as white noise would.
    """

    def total(terms: Array) -> Array:
        return terms.sum((1, 2), keepdims=True)

    ahead = (0, 0), (0, 0), (order + 1, 0)
    age = distance_to_gap(jnp.pad(known, ahead).astype(jnp.float32), order + 1, -1)
    n = np.arange(age.shape[2])
    energy, count = total(x**2), jnp.maximum(total(known), 1)
    floor = (n <= order) * (_FLOOR * energy / 2 + _TINY)

    # A TPU pays for each operation here a thousand times over, so all sums are in one pass.
    def stage(done: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        forward, backward, share = state
        backward, usable = jnp.pad(backward[..., :-1], ((0, 0), (0, 0), (1, 0))), age > done + 1
        weight = jnp.where(usable, 1, floor)
        k = -2 * total(weight * forward * backward) / total(weight * (forward**2 + backward**2))
        k *= jnp.minimum(total(usable.astype(jnp.float32)) / _FEWEST, 1)
        return forward + k * backward, backward + k * forward, share * (1 - k**2)

    signal = jnp.pad(x, ahead) + (n == 0)
    errors, _, share = lax.fori_loop(0, order, stage, (signal, signal, jnp.ones_like(energy)))
    return errors[:, 0, : order + 1], (energy / count)[:, 0], share[:, 0]


def _conjugate_gradients(
    apply: Callable[[Padded], Padded], precondition: Callable[[Padded], Padded], wanted: Padded
) -> Padded:
    """A fixed number of iterations for each row on its own, so that no row's result depends on another's.

    Each direction is made conjugate to all earlier ones. In float32 the usual recurrence, which looks at the
    last alone, lets rounding decide the result on tonal audio, and the gradient even more.
    """

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum(a * b, (-2, -1), keepdims=True)

    def folded(function: Callable[[Padded], Padded], x: Array) -> Array:
        return function(x.reshape(wanted.shape)).reshape(x.shape)

    def iterate(done: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, residual, directions, images = state
        direction = folded(precondition, residual)
        direction -= jnp.sum(dot(direction, images) * directions, 0)
        image = folded(apply, direction)
        norm = dot(direction, image) + _TINY
        step = dot(residual, direction) / norm
        directions, images = directions.at[done].set(direction), images.at[done].set(image / norm)
        return u + step * direction, residual - step * image, directions, images

    # As a matrix, a row fills a TPU's registers.
    first = wanted.reshape(len(wanted), -1, math.gcd(wanted.shape[1], _LANES))
    zeros = jnp.zeros_like(first)
    earlier = jnp.broadcast_to(zeros, (_ITERATIONS, *zeros.shape))
    return lax.fori_loop(0, _ITERATIONS, iterate, (zeros, first, earlier, earlier))[0].reshape(wanted.shape)
