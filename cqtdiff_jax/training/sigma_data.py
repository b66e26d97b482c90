"""σ_data: the standard deviation of the audio as training sees it."""

import os

import numpy as np
from ml_collections import ConfigDict

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models import ModelConfig
from cqtdiff_jax.models.recipes import recipe_of
from cqtdiff_jax.progress import Progress
from cqtdiff_jax.training.corpus import Corpus
from cqtdiff_jax.training.dataset import open_data


def measure_sigma_data(config: ConfigDict, data: str | os.PathLike[str], windows: int = 1000) -> float:
    """The RMS of random training windows. Their polarity is random, so their mean is 0."""
    if windows < 1:
        raise InputError(f"--windows is {windows}; it must be 1 or more")
    model = ModelConfig.from_dict(config.model.to_dict())
    if not recipe_of(model).trains_at_the_recorded_level:
        raise InputError("this config's model scales every window itself; leave its sigma_data as it is")
    return rms_of_windows(open_data(data, config)[0], config, windows)


def rms_of_windows(corpus: Corpus, config: ConfigDict, windows: int) -> float:
    model = config.model
    rng, power = np.random.default_rng(config.seed), 0.0
    with Progress("measuring", windows, "windows") as progress:
        for _ in range(windows):
            power += float(np.mean(corpus.draw(model.length, model.sample_rate, rng) ** 2, dtype=np.float64))
            progress.advance()
    return (power / windows) ** 0.5
