"""Conditioning on an observation y = A(x). Each method wraps a denoiser, and is a denoiser again.

Equations have the numbers that Moliner and Välimäki give them (docs/paper.md).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cqtdiff_jax.diffusion.checks import check_arguments, same_shape
from cqtdiff_jax.diffusion.degradations import Degradation
from cqtdiff_jax.diffusion.edm import Denoiser, Sigmas, Signals
from cqtdiff_jax.diffusion.kriging import kriging
from cqtdiff_jax.diffusion.similarity import similarity
from cqtdiff_jax.errors import InputError

Conditioning = Callable[[Denoiser, Degradation, Array, ArrayLike], Denoiser]
"""`(denoiser, degradation, y, xi) -> denoiser`."""


def guidance(denoiser: Denoiser, degradation: Degradation, y: Array, xi: ArrayLike = 0.25) -> Denoiser:
    """The paper's: a step of RMS σξ down the mismatch's gradient (eq. 6, 7 and 8), then eq. 9."""

    def guided(x: Signals, sigma: Sigmas) -> Signals:
        g, denoised = _mismatch_gradient(denoiser, degradation, y, x, sigma)
        rms = jnp.sqrt(jnp.mean(g**2, axis=-1, keepdims=True) + 1e-30)
        return _project(degradation, denoised - sigma[:, None] * xi * g / (rms + 1e-6), y)

    return guided


def consistency(denoiser: Denoiser, degradation: Degradation, y: Array, xi: ArrayLike = 0.0) -> Denoiser:
    """Data consistency (eq. 9) alone: `guidance` at ξ = 0, without the cost of a gradient. Ignores ξ."""
    _need_projection(degradation, "consistency")
    return lambda x, sigma: _project(degradation, denoiser(x, sigma), y)


def dps(denoiser: Denoiser, degradation: Degradation, y: Array, xi: ArrayLike = 0.25) -> Denoiser:
    """Diffusion posterior sampling (Chung et al. 2023), with ζ = ξσ√N: no normalising, and no projection."""

    def guided(x: Signals, sigma: Sigmas) -> Signals:
        g, denoised = _mismatch_gradient(denoiser, degradation, y, x, sigma)
        return denoised - sigma[:, None] * xi * x.shape[-1] ** 0.5 * g

    return guided


def pigdm(
    denoiser: Denoiser, degradation: Degradation, y: Array, xi: ArrayLike = 0.0, sigma_data: float = 0.063
) -> Denoiser:
    """ΠGDM (Song et al. 2023) without measurement noise: x̂ = D + σ²/r²·Jᵀ·A⁺(y − A(D)). Ignores ξ.

    r² = σ²σ_data²/(σ² + σ_data²) is the variance of x given x_σ for a white prior, where the method is exact.
    In music's strong partials the variance is far greater, and that step would overshoot y and diverge. So
    the step ends where it comes nearest to y, if that is sooner.
    """
    _need_projection(degradation, "pigdm")

    def correction(x: Signals) -> Signals:
        return _project(degradation, x, y) - x

    def guided(x: Signals, sigma: Sigmas) -> Signals:
        denoised, pull_back = jax.vjp(lambda x: denoiser(x, sigma), x)
        error = correction(denoised)
        (g,) = pull_back(error)
        removed = error - correction(denoised + g)  # A⁺·A·g
        nearest = jnp.sum(error * removed, -1) / (jnp.sum(removed**2, -1) + 1e-16)
        return denoised + jnp.clip(nearest, 0, 1 + (sigma / sigma_data) ** 2)[:, None] * g

    return guided


CONDITIONINGS: dict[str, Conditioning] = {
    "guidance": guidance,
    "consistency": consistency,
    "dps": dps,
    "pigdm": pigdm,
    "kriging": kriging,
    "similarity": similarity,
}


def _mismatch_gradient(
    denoiser: Denoiser, degradation: Degradation, y: Array, x: Signals, sigma: Sigmas
) -> tuple[Signals, Signals]:
    """∇ₓ‖y − A(D(x, σ))‖₂ for each example on its own, and D."""
    check_arguments("degradation", degradation)

    def mismatch(x: Signals) -> tuple[Array, Signals]:
        denoised = denoiser(x, sigma)
        residual = y - same_shape(degradation(denoised), y, "to be compared with y, the degradation")
        squares = jnp.real(residual * residual.conj()).reshape(len(x), -1).sum(-1)
        return jnp.sqrt(squares + 1e-30).sum(), denoised

    return jax.grad(mismatch, has_aux=True)(x)


def _project(degradation: Degradation, x: Signals, y: Array) -> Signals:
    project = getattr(degradation, "project", None)
    if project is None:
        return x
    same_shape(jax.eval_shape(degradation.apply, x), y, "to be compared with y, the degradation")
    return same_shape(project(x, y), x, "a projection")


def _need_projection(degradation: Degradation, method: str) -> None:
    if getattr(degradation, "project", None) is None:
        raise InputError(
            f"{method} needs a Degradation with `project`; a bare function works with guidance or dps"
        )
