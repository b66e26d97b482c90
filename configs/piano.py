"""The paper's method made small (docs/models.md). Its data comes from `prepare_music.py --model piano`."""

from typing import Any

import jax
import optax
from jaxtyping import PyTree
from ml_collections import ConfigDict

from cqtdiff_jax.training.config import default_config
from cqtdiff_jax.training.optimizers import register_optimizer

_LEFT_TO_ADAM = {"embedding", "affine", "gate", "qk"}


def muon_for_convolutions(learning_rate: Any) -> optax.GradientTransformation:
    """Muon for the convolutions, in steps of Adam's size. Adam takes `qk` and all that depends on σ."""

    def axes(path: tuple[Any, ...], leaf: jax.Array) -> optax.contrib.MuonDimensionNumbers | None:
        if leaf.ndim == 1 or _LEFT_TO_ADAM & {part.key for part in path}:
            return None
        return optax.contrib.MuonDimensionNumbers(tuple(range(leaf.ndim - 1)), leaf.ndim - 1)

    def matrices(params: PyTree) -> PyTree:
        return jax.tree.map_with_path(axes, params)

    return optax.contrib.muon(
        learning_rate,
        weight_decay=0.02,
        adam_b2=0.99,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=matrices,
    )


register_optimizer("muon_for_convolutions", muon_for_convolutions)


def get_config() -> ConfigDict:
    config = default_config()
    config.model.sample_rate = 8000
    config.model.length = 8192
    config.model.octaves = 6
    config.model.bins_per_octave = 48
    config.model.kaiser_beta = 2.5
    config.model.widths = (16, 24, 24, 24, 32, 32)
    config.model.layers = (1, 1, 3, 3, 3, 2)
    config.model.attention = (False,) * 6 + (True,)
    config.model.heads = 1
    config.model.embedding_size = 32

    sampling = config.model.sampling
    sampling.steps, sampling.sigma_max, sampling.sigma_min, sampling.rho = 50, 0.22, 3e-4, 5.0
    sampling.churn, sampling.xi = 20.0, 0.4

    config.steps = 22_000
    config.batch_size = 2
    config.init.fourier_scale = 1.0
    config.noise.sigma_min, config.noise.sigma_max, config.noise.rho = 5e-5, 1.2, float("inf")
    config.optimizer.name = "muon_for_convolutions"
    config.optimizer.learning_rate = 3e-3
    config.optimizer.warmup_steps = 100
    config.optimizer.decay = "linear"
    config.ema.rate = 0.999
    config.ema.rampup_examples = 4000

    config.augment.reverb, config.augment.colour, config.augment.noise_floor = 0.5, 0.5, 0.3
    config.data.speed_range = (0.85, 1.18)
    config.data.threads = 1
    config.checkpoint.every = 500
    config.evaluate.every = 0
    return config
