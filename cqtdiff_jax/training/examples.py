"""From a window of audio to what `Model.loss` takes: augmentation, and then the model's own example."""

from collections.abc import Mapping

import numpy as np

from cqtdiff_jax.models.config import ModelConfig
from cqtdiff_jax.models.recipe import Samples
from cqtdiff_jax.models.recipes import recipe_of

# Each is a share of the examples. The paper has none of them.
DEFAULT_AUGMENT = {
    "reverb": 0.0,
    "colour": 0.0,
    # Hiss, which also fills the top of the band that lossy coding has emptied.
    "noise_floor": 0.0,
    # For a hinted model: examples with no hints, equalised or as they are, which teach it to be a prior.
    "equalised_prior": 0.1,
    "plain_prior": 0.06,
}


def make_example(
    window: Samples, config: ModelConfig, augment: Mapping[str, float], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    for name, effect in (("reverb", _reverberate), ("colour", _colour), ("noise_floor", _add_hiss)):
        if augment[name] and rng.random() < augment[name]:
            window = effect(np.asarray(window, np.float64), config.sample_rate, rng)
    return recipe_of(config).example(window, augment, rng)


def _reverberate(x: Samples, sample_rate: int, rng: np.random.Generator) -> Samples:
    """A room of decaying noise, whose treble dies first."""
    t = np.arange(len(x)) / sample_rate
    decay_seconds, size = rng.uniform(0.3, 2.0), 2 * len(x)
    treble = 1 - 1 / (1 + (np.fft.rfftfreq(size, 1 / sample_rate) / 3000) ** 2)
    slow, fast = (
        np.fft.rfft(rng.standard_normal(len(x)) * 1e-3 ** (t * rate / decay_seconds), size) for rate in (1, 2)
    )
    room = slow * (1 - treble) + fast * treble
    response = 1 + room / _rms(np.abs(room[: size // 16])) * 10 ** rng.uniform(-0.8, 0.2)
    return _at_level_of(x, np.fft.irfft(np.fft.rfft(x, size) * response, size)[: len(x)])


def _colour(x: Samples, sample_rate: int, rng: np.random.Generator) -> Samples:
    """A smooth random equaliser, and at times a band limit."""
    hz = np.fft.rfftfreq(2 * len(x), 1 / sample_rate)
    decibels = np.interp(np.log2(hz + 30), np.linspace(5, 14.5, 6), np.cumsum(rng.normal(-1.5, 5, 6)))
    if rng.random() < 0.25:
        decibels -= np.clip((hz - rng.uniform(4000, 16000)) / 12, 0, 100)
    return _at_level_of(x, np.fft.irfft(np.fft.rfft(x, 2 * len(x)) * 10 ** (decibels / 20))[: len(x)])


def _add_hiss(x: Samples, _: int, rng: np.random.Generator) -> Samples:
    """Now and then it is loud. In music loud treble is mostly a hit, which a model learns to let fade."""
    decibels = rng.uniform(-20, 10) if rng.random() < 0.05 else rng.uniform(-80, -40)
    return x + rng.standard_normal(len(x)) * _rms(x) * 10 ** (decibels / 20)


def _at_level_of(x: Samples, changed: Samples) -> Samples:
    return changed * _rms(x) / (_rms(changed) + 1e-30)


def _rms(x: np.ndarray) -> float:
    return float(np.sqrt(np.mean(x**2)))
