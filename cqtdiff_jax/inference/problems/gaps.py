"""Gaps: A is a mask in time."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from cqtdiff_jax.audio import resample
from cqtdiff_jax.cqt.transform import h_post_on_host
from cqtdiff_jax.diffusion.degradations import FADE, time_mask
from cqtdiff_jax.diffusion.similarity import similarity
from cqtdiff_jax.diffusion.variant import Variant
from cqtdiff_jax.dsp.ar_fill import janssen, lpc
from cqtdiff_jax.dsp.ar_fit import NOISE_FLOORS, STEADY_FLOOR
from cqtdiff_jax.dsp.noise import missing_noise
from cqtdiff_jax.dsp.runs import runs_of
from cqtdiff_jax.inference.problems.poser import Posed, Poser, fit
from cqtdiff_jax.inference.runner import Problem
from cqtdiff_jax.inference.windows import Missing, Signal, Window
from cqtdiff_jax.models.recipe import Estimate, Masks, Recipe, Windows

_RESAMPLER_PASSBAND = 0.91  # Of the lower rate's Nyquist frequency.
_PAPERS_RATES = (22050, 44100)


class GapPoser(Poser):
    degradation = staticmethod(time_mask)

    @property
    def takes_donors(self) -> bool:
        """A model that takes hints leaves donors to the blend."""
        return self.variant.conditioning is similarity and self.recipe.defaults.without_hints is None

    def pose(self, window: Window) -> Posed:
        assert isinstance(window.observation, Missing)
        rate, model_rate, length = window.sample_rate, self.config.sample_rate, self.config.length
        heard = np.asarray(window.observation.known, bool)
        bridged, gaps = np.where(heard, window.samples, 0.0).astype(np.float64), runs_of(~heard).tolist()
        if rate != model_rate:  # The edges of an empty gap would ring into the known samples beside it.
            takes_hints = self.recipe.defaults.without_hints is not None
            bridged = lpc(bridged, heard, rate, noise_floor=STEADY_FLOOR if takes_hints else NOISE_FLOORS[0])
        given = resample(bridged, rate, model_rate)[:length]
        known = np.arange(length) < len(given)
        for start, stop in gaps:
            known[start * model_rate // rate : math.ceil(stop * model_rate / rate)] = False
        estimate = functools.partial(janssen, sample_rate=model_rate)
        problem, back = pose_gaps(
            self.recipe, self.variant, fit(given, length) * known, known, np.uint32(window.seed), estimate
        )

        def finish(sample: Signal) -> Signal:
            # Only the model's change is resampled, so the band that it lacks keeps the first fill.
            change = (back(sample)[: len(given)] - given) * ~known[: len(given)]
            result = bridged + self.from_model(change, window)
            for start, stop in gaps if rate > model_rate else []:
                seed, above_hz = window.seed + start, _RESAMPLER_PASSBAND * model_rate / 2
                result[start:stop] += missing_noise(result, heard, start, stop, rate, seed, above_hz)
            return result

        if window.observation.donor is not None and self.takes_donors:
            joined = np.where(heard, window.samples, window.observation.donor)
            donor = h_post_on_host(self.config.frame, self.to_model(joined, window))
            donor = (donor / (self.recipe.level(donor[known]) or 1.0)).astype(np.float32)
            problem = problem._replace(y=problem.y + (1 - problem.damage[0]) * donor)
        return Posed(problem, finish)


def pose_gaps(
    recipe: Recipe, variant: Variant, windows: Windows, known: Masks, seeds: Any, estimate: Estimate
) -> Posed:
    """Windows at the model's rate as a problem. It is in NumPy for `inpaint`, and traced for JAX's arrays."""
    view, kept = recipe.view_of_gaps(windows, known, variant.hints, estimate)
    mask, signal = kept.astype(np.float32), view.signal.astype(np.float32)
    problem = Problem(seeds, mask * signal, (mask,), signal if variant.warm_start else None, view.hints)
    return Posed(problem, lambda sample: view.back(sample, _inner_fade(known, recipe.config.sample_rate)))


def _inner_fade(known: Masks, sample_rate: int) -> Windows:
    """0 on known samples, rising to 1 at the ends of each gap. The sampler's own fade lies outside the gap.

    Under the paper's rates the fade is shortened to its 2.3 ms, or the first fill would cover a short gap.
    """
    length = FADE if sample_rate >= min(_PAPERS_RATES) else FADE * sample_rate / max(_PAPERS_RATES)
    xp: Any = jnp if isinstance(known, Array) else np
    depth = xp.where(known, 0, FADE).astype(np.int16)
    for step in 2 ** np.arange(FADE.bit_length(), dtype=np.int16):  # Each pass looks twice as far.
        padded = xp.pad(depth, [(0, 0)] * (known.ndim - 1) + [(step, step)])
        depth = xp.minimum(depth, xp.minimum(padded[..., : -2 * step], padded[..., 2 * step :]) + step)
    return xp.sin(np.pi / 2 * xp.minimum(depth / length, 1)) ** 2
