"""The default's solver: interpolation for brief gaps, and a model that loads only if anything else comes."""

from collections.abc import Callable, Sequence

import numpy as np

from cqtdiff_jax.baselines.autoregressive import default_context, janssen
from cqtdiff_jax.baselines.runs import find_runs
from cqtdiff_jax.cores import CORES, on_all_cores
from cqtdiff_jax.inference.windows import Brief, Geometry, Signal, Solver, Window

BRIEF_SECONDS = 0.003
"""Up to here interpolation is about as exact as the bundled model, or more so (docs/repairing.md)."""

_CLICK_SECONDS = 0.001  # Up to here, half the order does as well.
_ITERATIONS = 2


class BriefOrModel:
    """Solves `Brief` windows itself, and hands all others to the solver that `load` gives."""

    brief_seconds = BRIEF_SECONDS
    takes_donors = False

    def __init__(self, load: Callable[[], Solver]) -> None:
        self._load = load
        self._model: Solver | None = None

    @property
    def batch_size(self) -> int:
        return CORES if self._model is None else self._model.batch_size

    def geometry(self, sample_rate: int) -> Geometry:
        return self._loaded().geometry(sample_rate)

    def takes_box(self, frames: int, sample_rate: int) -> bool:
        return self._loaded().takes_box(frames, sample_rate)

    def solve(self, windows: Sequence[Window], progress: Callable[[float], None]) -> list[Signal]:
        is_brief = [isinstance(window.observation, Brief) for window in windows]
        brief = [window for window, flag in zip(windows, is_brief, strict=True) if flag]
        others = [window for window, flag in zip(windows, is_brief, strict=True) if not flag]
        interpolated = iter(list(on_all_cores(_interpolate, brief)))
        progress(len(brief))
        solved = iter(self._loaded().solve(others, progress) if others else [])
        return [next(interpolated if flag else solved) for flag in is_brief]

    def _loaded(self) -> Solver:
        self._model = self._model or self._load()
        return self._model


def brief_context(sample_rate: int) -> int:
    """The frames that are fitted on each side: 46 ms."""
    return default_context(sample_rate) // 2


def _interpolate(window: Window) -> Signal:
    """Janssen's method, from straight lines across the gaps: those spoil the first fit less than zeros."""
    assert isinstance(window.observation, Brief)
    known, rate = window.observation.known, window.sample_rate
    if not known.any():
        return np.zeros(len(known))
    missing, present = np.flatnonzero(~known), np.flatnonzero(known)
    start = window.samples.copy()
    start[missing] = np.interp(missing, present, start[present])
    context, longest = brief_context(rate), max(stop - first for first, stop in find_runs(known))
    order = context // (4 if longest <= _CLICK_SECONDS * rate else 2)
    return janssen(window.samples, known, rate, _ITERATIONS, start, order=order, context=context)
