"""Gaps that the sampler fills alone, so that a score credits the model with its own work."""

import functools

import numpy as np

from cqtdiff_jax.diffusion.degradations import time_mask
from cqtdiff_jax.dsp.ar_fill import janssen
from cqtdiff_jax.inference.problems.poser import Posed, Poser, fit
from cqtdiff_jax.inference.windows import Signal, Unaided, Window


class UnaidedPoser(Poser):
    degradation = staticmethod(time_mask)

    def pose(self, window: Window) -> Posed:
        assert isinstance(window.observation, Unaided) and window.sample_rate == self.config.sample_rate
        samples = fit(window.samples, self.config.length)
        known = np.pad(window.observation.known, (0, len(samples) - len(window.samples)))
        # Janssen's fill only keeps H_post from ringing at the edges. Neither y nor a warm start holds it.
        estimate = functools.partial(janssen, sample_rate=window.sample_rate)
        view, kept = self.recipe.view_of_gaps(samples, known, self.variant.hints, estimate)
        mask = kept.astype(np.float32)
        y = mask * view.signal.astype(np.float32)

        def finish(sample: Signal) -> Signal:
            with np.errstate(invalid="ignore", over="ignore"):  # A fill that blew up is counted later.
                return (view.back(sample) - view.back(np.zeros_like(sample)))[: len(window.samples)]

        return Posed(self.problem(window, y, (mask,), y, view.hints), finish)
