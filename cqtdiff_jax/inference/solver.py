"""The solver for models: it brings windows of any rate, level and damage to the sampler, and back."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

from cqtdiff_jax.cores import on_all_cores
from cqtdiff_jax.diffusion.degradations import Degradation, time_frequency_mask, time_mask
from cqtdiff_jax.diffusion.kriging import kriging
from cqtdiff_jax.diffusion.similarity import similarity
from cqtdiff_jax.diffusion.variant import Variant, VariantLike, make_variant, run_file, shortened
from cqtdiff_jax.inference.problems.boxes import prepare_boxes
from cqtdiff_jax.inference.problems.clipping import clipping_with_bass, prepare_clipping
from cqtdiff_jax.inference.problems.degraded import at_model_level, prepare_degraded
from cqtdiff_jax.inference.problems.gaps import prepare_gaps, prepare_unaided
from cqtdiff_jax.inference.runner import Runner
from cqtdiff_jax.inference.windows import (
    SURROUNDINGS_SECONDS,
    Boxed,
    Clipped,
    Degraded,
    Geometry,
    Missing,
    Signal,
    Unaided,
    Window,
)
from cqtdiff_jax.models.model import Model


class ModelSolver:
    """A model and a way to sample it. Bad settings for the `expected` observation are refused here."""

    def __init__(
        self,
        model: Model,
        variant: VariantLike = None,
        steps: int | None = None,
        batch_size: int | None = None,
        expected: type = Missing,
    ) -> None:
        run_file(variant)
        self._model = model
        self._way = functools.cache(functools.partial(_way, model, variant, steps))
        guides = self._way(expected)[0].conditioning is similarity and expected is Missing
        # A model that takes hints leaves donors to the blend.
        self.takes_donors = guides and model.recipe.defaults.without_hints is None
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

    def takes_box(self, length: int, sample_rate: int) -> bool:
        """Kriging and hints are made for gaps in time, and hints reach no further than one window's."""
        variant, *_ = self._way(Missing)
        if variant.conditioning is kriging:
            return False
        return not variant.hints or length > self.geometry(sample_rate).max_gap

    def solve(self, windows: Sequence[Window], progress: Callable[[float], None]) -> list[Signal]:
        results: dict[int, Signal] = {}
        kinds: list[type] = [type(window.observation) for window in windows]
        for kind in dict.fromkeys(kinds):
            alike = {n: window for n, window in enumerate(windows) if kinds[n] is kind}
            with self._host:
                variant, prepare, degradation = self._way(kind)
                prepared = on_all_cores(functools.partial(prepare, self._model, variant), alike.values())
                problems, finishes = zip(*prepared, strict=True)
            with self._device:
                samples = list(self._runner.run(variant, degradation, problems, progress))
            finished = on_all_cores(lambda finish, sample: finish(sample), finishes, samples)
            results.update(zip(alike, finished, strict=True))
        return [results[n] for n in range(len(windows))]


def _way(
    model: Model, choice: VariantLike, steps: int | None, observation: type
) -> tuple[Variant, Callable[..., Any], Callable[..., Degradation]]:
    """The variant for a kind of observation, its `prepare`, and what makes A from `Problem.damage`."""
    # The settings change the model's own, and the chosen variant has the last word.
    ways: dict[type, tuple[Any, Any, dict[str, Any]]] = {
        Missing: (prepare_gaps, time_mask, {}),
        Unaided: (prepare_unaided, time_mask, {}),
        Boxed: (prepare_boxes, time_frequency_mask, {"hints": False}),
        Clipped: (prepare_clipping, clipping_with_bass, {"hints": False, **model.recipe.refining}),
        Degraded: (prepare_degraded, None, {}),
    }
    (prepare, degradation, settings), defaults = ways[observation], model.recipe.defaults
    variant = shortened(make_variant(choice, defaults, steps, settings), defaults)
    if degradation is None:
        assert variant.degradation is not None
        degradation = at_model_level(variant.degradation)
    return variant, prepare, degradation
