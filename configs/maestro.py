"""The authors' piano model: 186M weights, 8.35 s windows at 22.05 kHz, trained on MAESTRO."""

from ml_collections import ConfigDict

from cqtdiff_jax.training.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.sample_rate = 22050
    config.model.octaves = 7
    config.model.widths = (64, 96, 96, 128, 128, 256, 256)
    config.model.layers = (2, 3, 4, 5, 6, 7, 7)
    config.model.attention = (False,) * 4 + (True,) * 4
    config.steps = 750_000  # where the released checkpoint stands
    config.data.layout = "maestro"
    config.compute.accumulate = 0  # One example at a time is the fastest on a TPU, and needs no remat.
    return config
