"""A variant's own degradation, on windows of the model's rate and length."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from cqtdiff_jax.diffusion.degradations import Degradation, TimeMask
from cqtdiff_jax.diffusion.variant import Variant
from cqtdiff_jax.inference.runner import Problem
from cqtdiff_jax.inference.windows import Degraded, Signal, Window
from cqtdiff_jax.models.model import Model


def prepare_degraded(
    model: Model, variant: Variant, window: Window
) -> tuple[Problem, Callable[[Signal], Signal]]:
    assert isinstance(window.observation, Degraded)
    y = window.observation.y
    audio = is_audio(y, model.length)
    # A power of two scales exactly, so that a clipped sample still equals its clipping level.
    scale = np.float32(2 ** np.round(np.log2((audio and model.recipe.level(y)) or 1)))
    start = np.asarray(y / scale, np.float32) if audio and variant.warm_start else None
    return Problem(np.uint32(window.seed), y / scale, (scale,), start), lambda sample: sample * scale


def is_audio(y: np.ndarray, length: int) -> bool:
    return y.shape == (length,) and not np.iscomplexobj(y)


def at_model_level(degradation: Callable[..., Any]) -> Callable[[Array], Degradation]:
    """The degradation acts on audio as recorded, and the model on that audio divided by `scale`."""
    project = getattr(degradation, "project", None)

    def scaled(scale: Float[Array, " batch"]) -> Degradation:
        def times(x: Array, factor: Array) -> Array:
            return x * factor.reshape(-1, *[1] * (x.ndim - 1))

        return (TimeMask if isinstance(degradation, TimeMask) else Degradation)(
            lambda x: times(degradation(times(x, scale)), 1 / scale),
            project and (lambda x, y: times(project(times(x, scale), times(y, scale)), 1 / scale)),
        )

    return scaled
