"""The solver that needs no model: a classical method at the recording's rate, a window on each core."""

from collections.abc import Callable, Sequence

from cqtdiff_jax.baselines import BASELINES, context_samples
from cqtdiff_jax.baselines.sparse_declip import sparse_declip
from cqtdiff_jax.cores import CORES, on_all_cores
from cqtdiff_jax.inference.windows import Clipped, Geometry, Missing, Signal, Window

MAX_GAP_SECONDS = 0.5
"""Up to here a gap gets a classical method's own fill. Past it, that fill has mostly died away."""

_SPARSE_WINDOW_SECONDS = 1.5


class ClassicalSolver:
    """`name` is one of `BASELINES` for gaps, or "sparse" for clipping."""

    takes_donors = False

    def __init__(self, name: str) -> None:
        self._name = name
        self.batch_size = CORES

    def geometry(self, sample_rate: int) -> Geometry:
        if self._name == "sparse":
            return Geometry(0, 0, round(_SPARSE_WINDOW_SECONDS * sample_rate))
        return Geometry(round(MAX_GAP_SECONDS * sample_rate), context_samples(self._name, sample_rate))

    def takes_box(self, length: int, sample_rate: int) -> bool:
        return False

    def solve(self, windows: Sequence[Window], progress: Callable[[float], None]) -> list[Signal]:
        results = []
        for result in on_all_cores(self._solve, windows):
            results.append(result)
            progress(1)
        return results

    def _solve(self, window: Window) -> Signal:
        match window.observation:
            case Missing(known):
                return BASELINES[self._name](window.samples, known, window.sample_rate)
            case Clipped(low, high):
                return sparse_declip(window.samples, low, high, window.sample_rate)
        raise TypeError(f"{self._name} cannot restore a {type(window.observation).__name__} window")
