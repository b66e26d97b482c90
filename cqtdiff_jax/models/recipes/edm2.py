"""The loss of EDM2 (Karras et al. 2024): a log-normal σ, and a weighting of each σ that is learnt."""

import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from cqtdiff_jax.diffusion import edm
from cqtdiff_jax.diffusion.edm import Sigmas, Signals
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.config import ModelConfig
from cqtdiff_jax.models.recipe import Hints, OctaveNetwork, Recipe

_FREQUENCIES = np.linspace(0, 1.5, 8, dtype=np.float32)  # of u(σ), in radians for each unit of ln σ


class Edm2(Recipe):
    """The denoiser is the paper's. The magnitude-preserving layers of EDM2 are a network's matter."""

    # The median σ as a share of σ_data, and the standard deviation of ln σ. Both are set to reach lower than
    # in images, since most of a recording's bands lie far under its RMS.
    options: Mapping[str, Any] = {"median": 0.2, "spread": 2.0}

    def __init__(self, config: ModelConfig) -> None:
        super().__init__(config)
        if not all(0 < value < np.inf for value in self.options.values()):
            raise InputError(f"edm2's median and spread must be positive; got {self.options}")

    def sigma(self, u: Sigmas, noise: Any) -> Sigmas:
        sigma = self.config.sigma_data * self.options["median"] * jnp.exp(self.options["spread"] * ndtri(u))
        return jnp.clip(sigma, noise.sigma_min, noise.sigma_max)

    def initial_weights(self, key: Array) -> dict[str, Any]:
        return {"uncertainty": jnp.zeros(2 * len(_FREQUENCIES))}

    def denoise(self, network: OctaveNetwork, x: Signals, sigma: Sigmas, hints: Hints | None) -> Signals:
        f = functools.partial(self.on_signals, network)
        return self.h_post(edm.denoise(f, x, sigma, self.config.sigma_data))

    def loss(
        self, network: OctaveNetwork, batch: Mapping[str, Array], sigma: Sigmas, noise: Signals
    ) -> Sigmas:
        """L/exp(u) + u is least where u(σ) is ln L, so every σ comes to count the same."""
        f = functools.partial(self.on_signals, network)
        error = edm.training_error(f, batch["audio"], sigma, noise, self.config.sigma_data)
        phase = jnp.log(sigma / self.config.sigma_data)[:, None] * _FREQUENCIES
        u = jnp.concatenate([jnp.cos(phase), jnp.sin(phase)], -1) @ network.weights["uncertainty"]
        return jnp.mean(self.h_post(error) ** 2, -1) * jnp.exp(-u) + u
