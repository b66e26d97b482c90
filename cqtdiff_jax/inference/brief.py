"""The default's solver: interpolation for brief gaps, and a model that loads only if anything else comes."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from cqtdiff_jax.cores import CORES, on_all_cores
from cqtdiff_jax.dsp import brief_fill
from cqtdiff_jax.inference.windows import MAX_PEAK_RATIO, Brief, Geometry, Signal, Solver, Window

BRIEF_SECONDS = 0.003
"""Up to here interpolation is about as exact as the bundled model, or more so (docs/repairing.md)."""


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
        interpolated = iter(_interpolate(brief))
        progress(len(brief))
        solved = iter(self._loaded().solve(others, progress) if others else [])
        return [next(interpolated if flag else solved) for flag in is_brief]

    def _loaded(self) -> Solver:
        self._model = self._model or self._load()
        return self._model


def brief_context(sample_rate: int) -> int:
    """The frames that count on each side: about 93 ms."""
    return brief_fill.frame_length(sample_rate) // 2


def _interpolate(windows: Sequence[Window]) -> list[Signal]:
    """Most windows are interpolated together. Janssen's method takes the rest, which needs Numba."""
    seen = [window.observation for window in windows if isinstance(window.observation, Brief)]
    masks, fills = [each.known for each in seen], dict[int, Signal]()
    batches = defaultdict(list)
    for index, (known, clicks) in enumerate(seen):
        rate = windows[index].sample_rate
        if brief_fill.suits(known, rate) and (clicks or not brief_fill.is_crowded(known)):
            batches[rate, clicks].append(index)
    for (rate, clicks), own in batches.items():
        filled = brief_fill.interpolate(
            [windows[i].samples for i in own], [masks[i] for i in own], rate, clicks
        )
        for index, fill in zip(own, filled, strict=True):
            if np.abs(fill).max() <= MAX_PEAK_RATIO * np.abs(windows[index].samples).max():
                fills[index] = fill
    rest = [index for index in range(len(windows)) if index not in fills]
    solved = on_all_cores(
        lambda i: brief_fill.by_janssen(windows[i].samples, masks[i], windows[i].sample_rate), rest
    )
    fills.update(zip(rest, solved, strict=True))
    return [fills[index] for index in range(len(windows))]
