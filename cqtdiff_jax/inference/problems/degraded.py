"""A variant's own degradation, on windows of the model's rate and length."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from cqtdiff_jax.diffusion.degradations import Degradation, TimeMask
from cqtdiff_jax.inference.problems.poser import Posed, Poser
from cqtdiff_jax.inference.windows import Degraded, Window


class DegradedPoser(Poser):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert self.variant.degradation is not None
        self.degradation = _at_model_level(self.variant.degradation)

    def pose(self, window: Window) -> Posed:
        assert isinstance(window.observation, Degraded)
        y = window.observation.y
        audio = is_audio(y, self.config.length)
        # A power of two scales exactly, so that a clipped sample still equals its clipping level.
        scale = np.float32(2 ** np.round(np.log2((audio and self.recipe.level(y)) or 1)))
        problem = self.problem(window, y / scale, (scale,), y / scale if audio else None, None)
        return Posed(problem, lambda sample: sample * scale)


def is_audio(y: np.ndarray, length: int) -> bool:
    return y.shape == (length,) and not np.iscomplexobj(y)


def _at_model_level(degradation: Callable[..., Any]) -> Callable[[Array], Degradation]:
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
