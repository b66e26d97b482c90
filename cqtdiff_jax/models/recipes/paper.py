"""The paper's recipe: EDM's preconditioning and loss around a network between a CQT and its inverse.

Equations have the numbers that Moliner and Välimäki give them (docs/paper.md).
"""

import functools
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from cqtdiff_jax.diffusion import edm
from cqtdiff_jax.diffusion.edm import Sigmas, Signals
from cqtdiff_jax.models.recipe import Hints, OctaveNetwork, Recipe


class Paper(Recipe):
    """An unconditional prior. It learns nothing about damage: conditioning does that work."""

    def denoise(self, network: OctaveNetwork, x: Signals, sigma: Sigmas, hints: Hints | None) -> Signals:
        """Eq. 4 and 13: D(x, σ), after H_post."""
        f = functools.partial(self.on_signals, network)
        return self.h_post(edm.denoise(f, x, sigma, self.config.sigma_data))

    def loss(
        self, network: OctaveNetwork, batch: Mapping[str, Array], sigma: Sigmas, noise: Signals
    ) -> Sigmas:
        """Eq. 3, for each example."""
        f = functools.partial(self.on_signals, network)
        error = edm.training_error(f, batch["audio"], sigma, noise, self.config.sigma_data)
        return jnp.mean(self.h_post(error) ** 2, axis=-1)
