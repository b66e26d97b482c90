"""Clipping: A cuts off the peaks. The model takes up a first estimate by sparsity."""

from collections.abc import Callable

import numpy as np
from jax import Array

from cqtdiff_jax.baselines.sparse_declip import consistent, sparse_declip
from cqtdiff_jax.diffusion.degradations import Degradation, clipping
from cqtdiff_jax.diffusion.variant import Variant
from cqtdiff_jax.inference.problems.rates import from_model, to_model
from cqtdiff_jax.inference.runner import Problem
from cqtdiff_jax.inference.windows import Clipped, Signal, Window, is_wild
from cqtdiff_jax.models.model import Model


def clipping_with_bass(low: Array, high: Array, bass: Array) -> Degradation:
    """The model's signal lacks the deep bass, which was there when the recording clipped."""
    # Each sample has its own levels, so it is clipped as an example of its own.
    clip, project = clipping(high.ravel(), low.ravel())
    assert project is not None
    return Degradation(
        lambda x: clip((x + bass).reshape(-1, 1)).reshape(x.shape),
        lambda x, y: project((x + bass).reshape(-1, 1), y.reshape(-1, 1)).reshape(x.shape) - bass,
    )


def prepare_clipping(
    model: Model, variant: Variant, window: Window
) -> tuple[Problem, Callable[[Signal], Signal]]:
    assert isinstance(window.observation, Clipped)
    levels = window.observation
    first = sparse_declip(window.samples, levels.low, levels.high, window.sample_rate)
    given = to_model(model, window, first)
    in_band = model.recipe.h_post(given)
    level = model.recipe.level(in_band) or 1.0
    places = np.arange(len(given)) * window.sample_rate / model.sample_rate
    nearest = np.rint(places).astype(int).clip(0, len(first) - 1)
    limits = (np.broadcast_to(limit, first.shape)[nearest] for limit in levels)
    signal, whole, low, high = (np.asarray(x / level, np.float32) for x in (in_band, given, *limits))

    def finish(sample: Signal) -> Signal:
        result = first + from_model(model, window, (sample - signal) * level)
        if is_wild(result, first):
            window.warn("was not finite or far too loud, so the sparse method's took its place")
            result = first
        return consistent(result, window.samples, levels.low, levels.high)

    y, damage = whole.clip(low, high), (low, high, whole - signal)
    return Problem(np.uint32(window.seed), y, damage, signal if variant.warm_start else None), finish
