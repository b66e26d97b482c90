"""The preconditioning and loss of EDM (Karras et al. 2022, table 1), and its noise levels.

Equations have the numbers that Moliner and Välimäki give them (docs/paper.md).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

Signals = Float[Array, "batch length"]
Sigmas = Float[Array, " batch"]

Denoiser = Callable[[Signals, Sigmas], Signals]
"""D(x, σ): the expected clean signal, given that x holds noise of standard deviation σ."""

Network = Callable[[Signals, Sigmas], Signals]
"""F(c_in·x, c_noise)."""


class Scalings(NamedTuple):
    c_skip: Float[Array, "batch 1"]
    c_out: Float[Array, "batch 1"]
    c_in: Float[Array, "batch 1"]
    c_noise: Sigmas


def scalings(sigma: Sigmas, sigma_data: float) -> Scalings:
    """The factors of eq. 4, which give the network's input and its target unit variance at every σ."""
    q = sigma[:, None] ** 2 + sigma_data**2
    c_in = 1 / jnp.sqrt(q)
    return Scalings(sigma_data**2 / q, sigma[:, None] * sigma_data * c_in, c_in, jnp.log(sigma) / 4)


def denoise(network: Network, x: Signals, sigma: Sigmas, sigma_data: float) -> Signals:
    """Eq. 4: D(x, σ), before H_post."""
    c = scalings(sigma, sigma_data)
    return c.c_skip * x + c.c_out * network(c.c_in * x, c.c_noise)


def training_error(
    network: Network, clean: Signals, sigma: Sigmas, noise: Signals, sigma_data: float
) -> Signals:
    """F less its target. The loss (eq. 3, with λ = 1/c_out²) is the mean square of this, after H_post."""
    c = scalings(sigma, sigma_data)
    x = clean + sigma[:, None] * noise
    return network(c.c_in * x, c.c_noise) - (clean - c.c_skip * x) / c.c_out


def warp(u: ArrayLike, sigma_max: float, sigma_min: float, rho: float) -> Any:
    """Eq. 10: σ for u from 0 (σ_max) to 1 (σ_min), even in σ^(1/ρ); an infinite ρ is even in ln σ."""
    # NumPy in gives NumPy out, with nothing compiled. In this form rounding is not raised to the power ρ.
    xp = jnp if any(isinstance(v, Array) for v in (u, sigma_max, sigma_min, rho)) else np
    rho = xp.minimum(rho, 1e9)
    span = xp.expm1(xp.log(sigma_min / sigma_max) / rho)
    return sigma_max * xp.exp(rho * xp.log1p(u * span))


def schedule(
    steps: int, sigma_max: float = 1.0, sigma_min: float = 1e-4, rho: float = 13.0
) -> Float[np.ndarray, " steps_plus_1"]:
    """σ_0 … σ_{T−1} (eq. 10), and then 0. The defaults are the paper's."""
    u = np.minimum(np.arange(steps + 1) / max(steps - 1, 1), 1)
    return (warp(u, sigma_max, sigma_min, rho) * (np.arange(steps + 1) < steps)).astype(np.float32)
