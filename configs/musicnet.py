"""The paper's model and recipe: 242M weights, 4.17 s windows at 44.1 kHz, trained on MusicNet."""

from ml_collections import ConfigDict

from cqtdiff_jax.training.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.layout = "musicnet"
    config.compute.accumulate = 0  # One example at a time is the fastest on a TPU, and needs no remat.
    return config
