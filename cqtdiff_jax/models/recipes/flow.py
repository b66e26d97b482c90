"""Rectified flow (Liu et al. 2023): the network gives the velocity on a straight line from audio to noise.

The line is z = (1 − t)·x₀/σ_data + t·ε. That is x₀ + σε scaled by 1/(σ + σ_data), with t = σ/(σ + σ_data),
so the velocity also gives a denoiser, and every sampler and conditioning works on it.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from cqtdiff_jax.diffusion.edm import Sigmas, Signals
from cqtdiff_jax.models.recipe import Hints, OctaveNetwork, Recipe


class Flow(Recipe):
    def velocity(self, network: OctaveNetwork, x: Signals, sigma: Sigmas) -> Signals:
        """dz/dt. The network is given the logit of t, since most of the work is at a t very near 0."""
        sigma_data = self.config.sigma_data
        return self.on_signals(network, x / (sigma[:, None] + sigma_data), jnp.log(sigma / sigma_data) / 4)

    def denoise(self, network: OctaveNetwork, x: Signals, sigma: Sigmas, hints: Hints | None) -> Signals:
        """The line is followed back to t = 0: x₀ = σ_data·(z − t·v)."""
        scale = self.config.sigma_data / (sigma[:, None] + self.config.sigma_data)
        return self.h_post(scale * (x - sigma[:, None] * self.velocity(network, x, sigma)))

    def loss(
        self, network: OctaveNetwork, batch: Mapping[str, Array], sigma: Sigmas, noise: Signals
    ) -> Sigmas:
        audio = batch["audio"]
        velocity = self.velocity(network, audio + sigma[:, None] * noise, sigma)
        return jnp.mean(self.h_post(velocity - (noise - audio / self.config.sigma_data)) ** 2, -1)
