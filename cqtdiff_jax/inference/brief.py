"""The default's solver: interpolation for brief gaps, and a model that loads only if anything else comes."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cqtdiff_jax.baselines.autoregressive import NOISE_FLOORS, default_context, janssen
from cqtdiff_jax.baselines.runs import find_clusters, find_runs
from cqtdiff_jax.cores import CORES, on_all_cores
from cqtdiff_jax.damage.detect import prediction
from cqtdiff_jax.inference.windows import Brief, Geometry, Mask, Signal, Solver, Window

BRIEF_SECONDS = 0.003
"""Up to here interpolation is about as exact as the bundled model, or more so (docs/repairing.md)."""

_CLICK_SECONDS = 0.001  # Up to here, half the order does as well.
_ITERATIONS = 2
# For runs of up to so many samples, a model of this order does as well again, and NumPy is quick enough.
_SMALL_ORDERS = {8: 128, 16: 256}
_MOST_UNKNOWN = 128  # samples that NumPy solves for at once
_SMALL_FRAME, _SMALL_HOP = 4096, 1024  # Runs within one hop share the fit to the frame around it.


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
    small = next((order for most, order in _SMALL_ORDERS.items() if longest <= most), None)
    if small and _are_few(known, small):
        return _interpolate_few(start, known, small)
    order = context // (4 if longest <= _CLICK_SECONDS * rate else 2)
    return janssen(window.samples, known, rate, _ITERATIONS, start, order=order, context=context)


def _are_few(known: Mask, order: int) -> bool:
    """Whether the unknown samples come in small clusters, clear of both ends."""
    return all(
        order <= start and stop <= len(known) - order and np.sum(~known[start:stop]) <= _MOST_UNKNOWN
        for start, stop in find_clusters(known, apart=order)
    )


def _interpolate_few(x: Signal, known: Mask, order: int) -> Signal:
    """In place, and with models from the autocorrelation, which need no compiled kernel."""
    clusters = np.array(find_clusters(known, apart=order))
    hops, hop_of = np.unique(clusters.sum(1) // 2 // _SMALL_HOP, return_inverse=True)
    taper, margin = np.hanning(_SMALL_FRAME), (_SMALL_FRAME - _SMALL_HOP) // 2
    for _ in range(_ITERATIONS):
        padded = np.pad(x, (margin, _SMALL_FRAME), "reflect", reflect_type="odd")
        frames = sliding_window_view(padded, _SMALL_FRAME)[hops * _SMALL_HOP]
        correlation = np.fft.irfft(np.abs(np.fft.rfft(frames * taper)) ** 2)[:, : order + 1]
        correlation[:, 0] += NOISE_FLOORS[0] * correlation[:, 0] + prediction.TINY
        # Levinson's recursion would do less arithmetic, but in many steps that each hold the GIL.
        mirrored = np.concatenate([correlation[:, order - 1 : 0 : -1], correlation[:, :order]], 1)
        toeplitz = sliding_window_view(mirrored, order, 1)[:, ::-1]
        filters = np.insert(-np.linalg.solve(toeplitz, correlation[:, 1:, None])[..., 0], 0, 1, 1)
        for (start, stop), a in zip(clusters.tolist(), filters[hop_of], strict=True):
            around = slice(start - order, stop + order)
            x[around] = prediction.interpolated(x[around], np.flatnonzero(~known[around]), a)
    return x
