"""The solver for models: it brings windows of any rate, level and damage to the sampler, and back."""

import threading
from collections.abc import Callable, Sequence

from cqtdiff_jax.cores import on_all_cores
from cqtdiff_jax.diffusion.kriging import kriging
from cqtdiff_jax.diffusion.variant import VariantLike, run_file
from cqtdiff_jax.inference.problems import POSERS, GapPoser, Poser
from cqtdiff_jax.inference.runner import Runner
from cqtdiff_jax.inference.windows import SURROUNDINGS_SECONDS, Geometry, Missing, Signal, Window
from cqtdiff_jax.models.model import Model


class ModelSolver:
    """A model and a way to sample it. Bad settings for the `expected` observation are refused here."""

    brief_seconds = 0.0

    def __init__(
        self,
        model: Model,
        variant: VariantLike = None,
        steps: int | None = None,
        batch_size: int | None = None,
        expected: type = Missing,
    ) -> None:
        run_file(variant)
        self._model, self._choice, self._steps = model, variant, steps
        self._posers: dict[type, Poser] = {}
        poser = self._poser(expected)
        self.takes_donors = isinstance(poser, GapPoser) and poser.takes_donors
        self._runner = Runner(model, batch_size)
        self.batch_size = self._runner.batch_size
        # Calls pass these in turn, so the host prepares one while the device samples the one before.
        self._host, self._device = threading.Lock(), threading.Lock()

    def geometry(self, sample_rate: int) -> Geometry:
        model, ratio = self._model, sample_rate / self._model.sample_rate
        length = int(model.length * ratio)
        max_gap = int(int(model.length * model.recipe.longest_gap) * ratio)
        context = min((length - max_gap) // 2, round(SURROUNDINGS_SECONDS * sample_rate))
        return Geometry(max_gap, context, length)

    def takes_box(self, frames: int, sample_rate: int) -> bool:
        """Kriging and hints are made for gaps in time, and hints reach no further than one window's."""
        variant = self._poser(Missing).variant
        if variant.conditioning is kriging:
            return False
        return not variant.hints or frames > self.geometry(sample_rate).max_gap

    def solve(self, windows: Sequence[Window], progress: Callable[[float], None]) -> list[Signal]:
        results: dict[int, Signal] = {}
        for kind in dict.fromkeys(type(window.observation) for window in windows):
            alike = {n: window for n, window in enumerate(windows) if type(window.observation) is kind}
            with self._host:
                poser = self._poser(kind)
                posed = list(on_all_cores(poser.pose, alike.values()))
            with self._device:
                problems = [each.problem for each in posed]
                samples = list(self._runner.run(poser.variant, poser.degradation, problems, progress))
            finished = on_all_cores(lambda each, sample: each.finish(sample), posed, samples)
            results.update(zip(alike, finished, strict=True))
        return [results[n] for n in range(len(windows))]

    def _poser(self, kind: type) -> Poser:
        if kind not in self._posers:
            self._posers[kind] = POSERS[kind](self._model.recipe, self._choice, self._steps)
        return self._posers[kind]
