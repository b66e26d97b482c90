"""What all kinds of observation share: the variant, and the way to the model's rate and back."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cqtdiff_jax.audio import resample
from cqtdiff_jax.diffusion.degradations import Degradation
from cqtdiff_jax.diffusion.variant import VariantLike, make_variant, shortened
from cqtdiff_jax.inference.runner import Problem
from cqtdiff_jax.inference.windows import Signal, Window
from cqtdiff_jax.models.recipe import Hints, Recipe


class Posed(NamedTuple):
    problem: Problem
    finish: Callable[[Any], Any]
    """From the sampler's result to the restored window."""


class Poser(abc.ABC):
    """Poses windows with one kind of observation."""

    degradation: Callable[..., Degradation]
    """Makes A from a batch of `Problem.damage`."""

    def __init__(self, recipe: Recipe, variant: VariantLike, steps: int | None) -> None:
        self.recipe, self.config = recipe, recipe.config
        self.variant = shortened(
            make_variant(variant, recipe.defaults, steps, self.settings()), recipe.defaults
        )

    def settings(self) -> Mapping[str, Any]:
        """What this kind changes in the model's own sampling settings. A variant has the last word."""
        return {}

    @abc.abstractmethod
    def pose(self, window: Window) -> Posed: ...

    def problem(
        self,
        window: Window,
        y: np.ndarray,
        damage: tuple[Any, ...],
        first: Signal | None,
        hints: Hints | None,
    ) -> Problem:
        """`first` is a first estimate, from which a warm start sets out."""
        start = np.asarray(first, np.float32) if self.variant.warm_start and first is not None else None
        return Problem(np.uint32(window.seed), y, damage, start, hints)

    def to_model(self, signal: Signal, window: Window) -> Signal:
        """A signal of the window, at the model's rate and length."""
        return fit(resample(signal, window.sample_rate, self.config.sample_rate), self.config.length)

    def from_model(self, signal: Signal, window: Window) -> Signal:
        """Back at the window's rate and length."""
        padded = np.pad(signal, (0, math.ceil(2 * self.config.sample_rate / window.sample_rate)))
        return fit(resample(padded, self.config.sample_rate, window.sample_rate), len(window.samples))


def fit(signal: Signal, length: int) -> Signal:
    return np.pad(signal[:length], (0, max(length - len(signal), 0)))
