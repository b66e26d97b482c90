"""Gaps: A is a mask in time."""

import functools
import math

import numpy as np

from cqtdiff_jax.audio import resample
from cqtdiff_jax.audio.fades import rise
from cqtdiff_jax.baselines.autoregressive import STEADY_FLOOR, janssen, lpc
from cqtdiff_jax.baselines.noise import missing_noise
from cqtdiff_jax.baselines.runs import find_runs
from cqtdiff_jax.cqt.transform import h_post_on_host
from cqtdiff_jax.diffusion.degradations import FADE, time_mask
from cqtdiff_jax.diffusion.similarity import similarity
from cqtdiff_jax.inference.problems.poser import Posed, Poser, fit
from cqtdiff_jax.inference.windows import Missing, Signal, Window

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
        bridged, gaps = np.where(heard, window.samples, 0.0).astype(np.float64), find_runs(heard)
        if rate != model_rate:  # The edges of an empty gap would ring into the known samples beside it.
            bridged = lpc(bridged, heard, rate, noise_floor=STEADY_FLOOR)
        given = resample(bridged, rate, model_rate)[:length]
        known = np.arange(length) < len(given)
        for start, stop in gaps:
            known[start * model_rate // rate : math.ceil(stop * model_rate / rate)] = False
        estimate = functools.partial(janssen, sample_rate=model_rate)
        view, kept = self.recipe.view_of_gaps(fit(given, length) * known, known, self.variant.hints, estimate)

        def finish(sample: Signal) -> Signal:
            # Only the model's change is resampled, so the band that it lacks keeps the first fill.
            filled = view.back(sample, _inner_fade(known, model_rate))
            change = (filled[: len(given)] - given) * ~known[: len(given)]
            result = bridged + self.from_model(change, window)
            for start, stop in gaps if rate > model_rate else []:
                seed, above_hz = window.seed + start, _RESAMPLER_PASSBAND * model_rate / 2
                result[start:stop] += missing_noise(result, heard, start, stop, rate, seed, above_hz)
            return result

        mask = kept.astype(np.float32)
        y = mask * view.signal.astype(np.float32)
        if window.observation.donor is not None and self.takes_donors:
            joined = np.where(heard, window.samples, window.observation.donor)
            donor = h_post_on_host(self.config.frame, self.to_model(joined, window))
            y += (1 - mask) * (donor / (self.recipe.level(donor[known]) or 1.0)).astype(np.float32)
        return Posed(self.problem(window, y, (mask,), view.signal, view.hints), finish)


def _inner_fade(known: np.ndarray, sample_rate: int) -> Signal:
    """0 on known samples, rising to 1 at the ends of each gap. The sampler's own fade lies outside the gap.

    Under the paper's rates the fade is shortened to its 2.3 ms, or Janssen's fill would cover a short gap.
    """
    length = FADE if sample_rate >= min(_PAPERS_RATES) else FADE * sample_rate / max(_PAPERS_RATES)
    fade = np.zeros(len(known))
    for start, stop in find_runs(known):
        depth = np.minimum(np.arange(stop - start), np.arange(stop - start)[::-1]) + 1
        fade[start:stop] = rise(depth / length)
    return fade
