"""What a hinted model is trained on: mostly windows with gaps and their hints."""

from collections.abc import Mapping

import numpy as np

from cqtdiff_jax.models.config import ModelConfig
from cqtdiff_jax.models.hinted.hints import Equaliser, gap_hints, prior_hints
from cqtdiff_jax.models.recipe import Known, Samples


def hinted_example(
    window: Samples, config: ModelConfig, shares: Mapping[str, float], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    window, kind = np.asarray(window, np.float64), rng.random()
    if kind < shares["plain_prior"]:
        audio = window * config.sigma_data * np.exp(rng.normal(0, 0.5)) / (_rms(window) + 1e-12)
        hints = prior_hints(None, config)
    elif kind < shares["plain_prior"] + shares["equalised_prior"]:
        equaliser = Equaliser.fit(window, _draw_gaps(len(window), rng), config.sigma_data)
        audio, hints = equaliser.apply(window), prior_hints(equaliser, config)
    else:
        fill, equaliser, hints = gap_hints(window, _draw_gaps(len(window), rng), config)
        audio = equaliser.apply(window - fill)
    # A note that starts out of silence is equalised to any level at all.
    return {"audio": (audio / max(_rms(audio) / (30 * config.sigma_data), 1)).astype(np.float32), **hints}


def _draw_gaps(length: int, rng: np.random.Generator) -> Known:
    """One gap of up to 55% of the window, mostly near its middle, and further ones where there is room."""
    known = np.ones(length, bool)
    kind = rng.random()
    if kind < 0.06:  # A segment of a long gap, or a gap at one end of a file.
        known[int(length * rng.uniform(0.3, 0.7)) :] = False
        return known if rng.random() < 0.7 else known[::-1]
    share = (
        np.exp(rng.uniform(np.log(0.002), np.log(0.12))) if kind < 0.3 else rng.uniform(0.06, 0.55) ** 1.15
    )
    size = max(int(share * length), 1)
    centres = (
        [0.25, 0.5, 0.75] if share < 0.1 else [0.3, 0.7] if share < 0.2 and rng.random() < 0.6 else [0.5]
    )
    for centre in centres:
        start = int(length * (centre + rng.uniform(-0.05, 0.05))) - size // 2
        known[start : start + size] = False
    return known


def _rms(x: Samples) -> float:
    return float(np.sqrt(np.mean(x**2)))
