"""Filling the gaps of mono windows with a model.

The model never sees the recording as it is. Each window gets Janssen's fill first, and is brought into the
model's domain; what the sampler changes there is brought back and added to that fill. So the level of the
recording does not matter, and the bass under the CQT's lowest band keeps Janssen's fill.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt32

from cqtdiff_jax.baselines.autoregressive import burg, default_context, interpolate, janssen
from cqtdiff_jax.baselines.runs import find_runs
from cqtdiff_jax.cqt.transform import h_post_on_host
from cqtdiff_jax.diffusion.degradations import time_mask
from cqtdiff_jax.diffusion.variant import VariantLike, load_variant
from cqtdiff_jax.models.hints import Known, Window, gap_hints, prior_hints
from cqtdiff_jax.models.model import Model
from cqtdiff_jax.models.sampling import Problem, WindowSampler

_FADE = 100  # samples, as in `time_mask`


class _Prepared(NamedTuple):
    problem: Problem
    finish: Callable[[Window], Window]
    """From the sampler's result to the filled window."""


class DiffusionFiller:
    """Takes windows of the model's length and rate, at any level, and changes only their unknown samples."""

    def __init__(self, model: Model, variant: VariantLike = None, batch_size: int | None = None) -> None:
        self._config, self._variant = model.config, load_variant(variant, model)
        self._sampler = WindowSampler(model, self._variant, time_mask, batch_size)
        self.sample_rate, self.length = model.sample_rate, model.length
        self.batch_size = self._sampler.batch_size
        # A hinted model is trained on gaps of up to half a window; the paper goes to 1.5 s of 4.17 s.
        self.max_gap = int(model.length * (0.5 if model.config.hinted else 0.4))

    def fill(
        self,
        windows: Float[np.ndarray, "count length"],
        known: Bool[np.ndarray, "count length"],
        seeds: UInt32[np.ndarray, " count"],
        progress: Callable[[float], None] | None = None,
    ) -> Float[np.ndarray, "count length"]:
        known = np.asarray(known, bool)
        windows = np.where(known, windows, 0.0).astype(np.float64)
        with ThreadPoolExecutor() as pool:
            prepared = list(pool.map(self._prepare, windows, known, np.asarray(seeds, np.uint32)))
            samples = self._sampler.run((p.problem for p in prepared), progress)
            fills = [pool.submit(p.finish, sample) for p, sample in zip(prepared, samples, strict=True)]
            return np.where(known, windows, np.reshape([fill.result() for fill in fills], windows.shape))

    def _prepare(self, window: Window, known: Known, seed: np.uint32) -> _Prepared:
        return (self._for_hinted if self._config.hinted else self._for_plain)(window, known, seed)

    def _for_plain(self, window: Window, known: Known, seed: np.uint32) -> _Prepared:
        """The paper's setting, at the level that the model was trained for."""
        fill = janssen(window, known, self.sample_rate)
        in_band = h_post_on_host(self._config.frame, fill)
        level = np.sqrt(np.sum(in_band[known] ** 2) / max(known.sum(), 1)) / self._config.sigma_data
        base = in_band / (level or 1.0)

        def finish(sample: Window) -> Window:
            # The sampler's own fade lies on the known samples, which we keep; this one lies inside the gap.
            return fill + (sample - base) * level * _inner_fade(known)

        return _Prepared(self._problem(seed, base, known), finish)

    def _for_hinted(self, window: Window, known: Known, seed: np.uint32) -> _Prepared:
        fill, equaliser, hints = gap_hints(window, known, self._config)
        if self._variant.hints:
            base = np.zeros(self.length)
            problem = self._problem(seed, base, hints["reach"] == 0)
        else:
            base = h_post_on_host(self._config.frame, hints["fills"][0])
            hints = prior_hints(equaliser, self._config)
            problem = self._problem(seed, base, known)

        def finish(sample: Window) -> Window:
            # Undoing the equaliser spreads the change beyond the gap. Less the interpolation of what lies
            # out there, the change is zero on the known samples, and joins them without a click.
            change = equaliser.undo(sample - base)
            spectrum = burg(
                _around_gaps(fill, known, self.sample_rate), default_context(self.sample_rate) // 2
            )
            return fill + change - interpolate(change, known, spectrum)

        return _Prepared(problem._replace(hints=hints), finish)

    def _problem(self, seed: np.uint32, base: Window, known: Known) -> Problem:
        base, mask = base.astype(np.float32), known.astype(np.float32)
        return Problem(seed, mask * base, (mask,), base if self._variant.warm_start else None)


def _around_gaps(x: Window, known: Known, sample_rate: int) -> Window:
    """The stretch from a little before the first gap to a little after the last."""
    runs, context = find_runs(known), default_context(sample_rate)
    inner = [run for run in runs if run[0] > 0 and run[1] < len(x)] or runs
    return x[max(inner[0][0] - context, 0) : inner[-1][1] + context] if runs else x


def _inner_fade(known: Known) -> Window:
    """0 on known samples, rising to 1 over the first and last samples of each gap."""
    fade = np.zeros(len(known))
    for start, stop in find_runs(known):
        depth = np.minimum(np.arange(stop - start), np.arange(stop - start)[::-1]) + 1
        fade[start:stop] = np.sin(np.pi / 2 * np.minimum(depth / _FADE, 1)) ** 2
    return fade
