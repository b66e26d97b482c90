"""Gaps: A is a mask in time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from cqtdiff_jax.diffusion.degradations import FADE
from cqtdiff_jax.diffusion.variant import Variant
from cqtdiff_jax.dsp.ar_fill import janssen, lpc
from cqtdiff_jax.dsp.ar_fit import NOISE_FLOORS, STEADY_FLOOR
from cqtdiff_jax.dsp.noise import missing_noise
from cqtdiff_jax.dsp.resampling import resample
from cqtdiff_jax.dsp.runs import runs_of
from cqtdiff_jax.inference.problems.rates import fit, from_model, to_model
from cqtdiff_jax.inference.runner import Problem
from cqtdiff_jax.inference.windows import Missing, Signal, Unaided, Window
from cqtdiff_jax.models.model import Model
from cqtdiff_jax.models.recipe import Estimate, Masks, Windows

_RESAMPLER_PASSBAND = 0.91  # Of the lower rate's Nyquist frequency.
_PAPERS_RATES = (22050, 44100)


def prepare_gaps(
    model: Model, variant: Variant, window: Window
) -> tuple[Problem, Callable[[Signal], Signal]]:
    """The window goes to the model's rate, and the sampler's change comes back to the window's."""
    assert isinstance(window.observation, Missing)
    recipe, rate, model_rate = model.recipe, window.sample_rate, model.sample_rate
    heard = np.asarray(window.observation.known, bool)
    bridged, gaps = np.where(heard, window.samples, 0.0).astype(np.float64), runs_of(~heard).tolist()
    if rate != model_rate:  # The edges of an empty gap would ring into the known samples beside it.
        takes_hints = recipe.defaults.without_hints is not None
        bridged = lpc(bridged, heard, rate, noise_floor=STEADY_FLOOR if takes_hints else NOISE_FLOORS[0])
    given = resample(bridged, rate, model_rate)[: model.length]
    known = np.arange(model.length) < len(given)
    for start, stop in gaps:
        known[start * model_rate // rate : math.ceil(stop * model_rate / rate)] = False
    estimate = functools.partial(janssen, sample_rate=model_rate)
    masked = fit(given, model.length) * known
    problem, decode = gap_problem(model, variant, masked, known, np.uint32(window.seed), estimate)

    def finish(sample: Signal) -> Signal:
        filled = decode(sample, inner_fade(known, model_rate))[: len(given)]
        # Only the model's change is resampled, so the band that it lacks keeps the first fill.
        result = bridged + from_model(model, window, (filled - given) * ~known[: len(given)])
        for start, stop in gaps if rate > model_rate else []:
            seed, above_hz = window.seed + start, _RESAMPLER_PASSBAND * model_rate / 2
            result[start:stop] += missing_noise(result, heard, start, stop, rate, seed, above_hz)
        return result

    if window.observation.donor is not None:
        joined = np.where(heard, window.samples, window.observation.donor)
        donor = recipe.h_post(to_model(model, window, joined))
        donor = (donor / (recipe.level(donor[known]) or 1.0)).astype(np.float32)
        problem = problem._replace(y=problem.y + (1 - problem.damage[0]) * donor)
    return problem, finish


def prepare_unaided(
    model: Model, variant: Variant, window: Window
) -> tuple[Problem, Callable[[Signal], Signal]]:
    """Gaps that the sampler fills alone, so that a score credits the model with its own work."""
    assert isinstance(window.observation, Unaided) and window.sample_rate == model.sample_rate
    samples, known = fit(window.samples, model.length), window.observation.known
    known = np.pad(known, (0, model.length - len(known)))
    # Janssen's fill only keeps H_post from ringing at the edges. Neither y nor a warm start holds it.
    estimate = functools.partial(janssen, sample_rate=model.sample_rate)
    problem, decode = gap_problem(model, variant, samples, known, np.uint32(window.seed), estimate)

    def finish(sample: Signal) -> Signal:
        with np.errstate(invalid="ignore", over="ignore"):  # A fill that blew up is counted later.
            return (decode(sample) - decode(np.zeros_like(sample)))[: len(window.samples)]

    return problem._replace(start=problem.y if variant.warm_start else None), finish


def gap_problem(
    model: Model, variant: Variant, windows: Windows, known: Masks, seeds: Any, estimate: Estimate
) -> tuple[Problem, Callable[..., Any]]:
    """For windows at the model's rate, in NumPy or traced. It comes with the `decode` of `Recipe.encode`."""
    signal, fixed, hints, decode = model.recipe.encode(windows, known, estimate, variant.hints)
    mask, signal = fixed.astype(np.float32), signal.astype(np.float32)
    return Problem(seeds, mask * signal, (mask,), signal if variant.warm_start else None, hints), decode


def inner_fade(known: Masks, sample_rate: int) -> Windows:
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
