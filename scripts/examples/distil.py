"""Distil a frozen teacher into a student that samples in four steps (after Salimans and Ho 2022).

    cqtdiff train --config scripts/examples/distil.py --data piano-music/train --workdir runs/student
    cqtdiff generate -o drawn.wav --model runs/student --variant scripts/examples/distil.py

The student starts from the teacher's weights. It learns the denoiser with which one of Euler's steps lands
where several of the teacher's do. The teacher's weights are constants of the step, and are not saved.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from ml_collections import ConfigDict

from cqtdiff_jax import load_model
from cqtdiff_jax.diffusion import edm, schedule
from cqtdiff_jax.models import Recipe, register_recipe
from cqtdiff_jax.training.config import load_config


class Distilled(Recipe):
    options: Mapping[str, Any] = {"teacher": "piano", "teacher_steps": 4}

    def sigmas(self) -> Array:
        """The schedule that the student is sampled on, and so the only σ that it has to learn."""
        own = self.config.sampling
        return jnp.asarray(schedule(own.steps, own.sigma_max, own.sigma_min, own.rho))

    def sigma(self, u: Array, noise: Any) -> Array:
        return self.sigmas()[(u * self.config.sampling.steps).astype(int)]

    def denoise(self, network: Any, x: Array, sigma: Array, hints: Any) -> Array:
        def f(x: Array, c_noise: Array) -> Array:
            return self.on_signals(network, x, c_noise)

        return self.h_post(edm.denoise(f, x, sigma, self.config.sigma_data))

    def loss(self, network: Any, batch: Mapping[str, Array], sigma: Array, noise: Array) -> Array:
        teacher, steps = load_model(self.options["teacher"]), self.options["teacher_steps"]
        noisy = batch["audio"] + sigma[:, None] * noise
        following = self.sigmas()[jnp.abs(self.sigmas() - sigma[:, None]).argmin(1) + 1]

        def along(i: Array) -> Array:
            """From `sigma` to the one that follows, in shorter steps toward the end."""
            return (sigma ** (1 / 3) * (1 - i / steps) + following ** (1 / 3) * i / steps) ** 3

        def teachers_step(i: Array, x: Array) -> Array:
            denoised = teacher.denoise(x, along(i))
            return denoised + (along(i + 1) / along(i))[:, None] * (x - denoised)

        ratio = (following / sigma)[:, None]
        target = (lax.fori_loop(0, steps, teachers_step, noisy) - ratio * noisy) / (1 - ratio)
        error = self.denoise(network, noisy, sigma, None) - target
        return jnp.mean((error / edm.scalings(sigma, self.config.sigma_data).c_out) ** 2, -1)


register_recipe("distilled", Distilled)


def get_config() -> ConfigDict:
    config = load_config("piano")
    config.init_from, config.init_weights_only = "piano", True
    config.model.recipe = "distilled"
    sampling = config.model.sampling
    sampling.sampler, sampling.steps, sampling.churn = "euler", 4, 0.0
    sampling.sigma_max, sampling.sigma_min = 1.0, 3e-3
    config.steps = 5000
    config.optimizer.learning_rate = 5e-4
    return config
