"""Guidance by a similar passage, after SimDPS (arXiv 2509.16342): a conditioning for any plain model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from cqtdiff_jax.diffusion.degradations import STFT_SIZE, Degradation
from cqtdiff_jax.diffusion.edm import Denoiser, Sigmas, Signals
from cqtdiff_jax.diffusion.stft import stft
from cqtdiff_jax.errors import InputError

DONOR_SHARE = 0.3
"""The donor's step, as a share of the observation's. SimDPS uses from 0.13 to 0.5."""

_COMPRESSION = 2 / 3
_QUIETEST = 1e-10


def similarity(denoiser: Denoiser, degradation: Degradation, y: Array, xi: ArrayLike = 0.25) -> Denoiser:
    """`guidance`, with a second step that pulls the gap's compressed STFT magnitudes towards a donor's.

    The donor is the part of y that A removes: y = A(x) + donor − A(donor), for a linear A such as a mask.
    Where that part is zero, this is `guidance`.
    """
    project = getattr(degradation, "project", None)
    if project is None:
        raise InputError("similarity needs a linear Degradation with `project`, such as a time mask")
    observed = degradation(y)
    wanted, has_donor = _magnitudes(y - observed), jnp.any(y != observed, -1, keepdims=True)

    def mismatch(x: Signals) -> Array:
        return _norms(observed - degradation(x))

    def unlikeness(x: Signals) -> Array:
        return _norms(wanted - _magnitudes(x - degradation(x)))

    def guided(x: Signals, sigma: Sigmas) -> Signals:
        denoised, pull_back = jax.vjp(lambda x: denoiser(x, sigma), x)

        def direction(distance: Callable[[Signals], Array]) -> Signals:
            (g,) = pull_back(jax.grad(distance)(denoised))
            return g / (jnp.sqrt(jnp.mean(g**2, axis=-1, keepdims=True) + 1e-30) + 1e-6)

        step = direction(mismatch) + DONOR_SHARE * has_donor * direction(unlikeness)
        return project(denoised - sigma[:, None] * xi * step, observed)

    return guided


def _norms(residual: Float[Array, "batch ..."]) -> Array:
    return jnp.sqrt(jnp.square(residual).reshape(len(residual), -1).sum(-1) + 1e-30).sum()


def _magnitudes(x: Signals) -> Float[Array, "batch frames bins"]:
    """Of Hann frames that overlap by half. No phase counts, since a donor's is seldom the gap's."""
    cells = stft(x, STFT_SIZE, STFT_SIZE // 2)
    return (cells.real**2 + cells.imag**2 + _QUIETEST) ** (_COMPRESSION / 2)
