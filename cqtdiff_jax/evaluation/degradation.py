"""A variant's own degradation in place of gaps: damaging whole excerpts with it, and restoring them."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from cqtdiff_jax.audio import resample
from cqtdiff_jax.diffusion.variant import Variant
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.excerpts import LENGTH, SAMPLE_RATE, stable_seed
from cqtdiff_jax.evaluation.fingerprints import fingerprint
from cqtdiff_jax.inference.problems.degraded import is_audio
from cqtdiff_jax.inference.solver import ModelSolver
from cqtdiff_jax.inference.windows import Degraded, Signal, Window
from cqtdiff_jax.models import Model
from cqtdiff_jax.repair.engine import run_tasks
from cqtdiff_jax.repair.tasks import Task

Jobs = Iterable[tuple[Signal, int, Any, int]]
"""As for `Repairer.repair_arrays`, but the audio is undamaged."""


class OwnDegradation:
    """Cuts excerpts into the model's windows, at its rate. Each is degraded, and restored, on its own."""

    def __init__(self, model: Model, variant: Variant, batch_size: int | None) -> None:
        assert variant.degradation is not None
        self._config, self._degradation = model.config, variant.degradation
        self._length = math.ceil(LENGTH * model.sample_rate / SAMPLE_RATE)
        last = max(self._length - model.length, 0)
        self._starts = [*range(0, last, model.length), last]

        probe = np.random.RandomState(0).standard_normal(model.length) * np.geomspace(1e-3, 1, model.length)
        observed = self._observe(probe)
        self._gives_audio = is_audio(observed, model.length)
        self.id = fingerprint([model.sample_rate, model.length, observed])
        """The same for degradations that do the same, whichever file defines them."""
        self._solver = ModelSolver(model, variant, batch_size=batch_size)

    def _observe(self, window: Signal) -> np.ndarray:
        try:
            y = np.asarray(self._degradation(jnp.asarray(window[None], jnp.float32)))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"the variant's degradation failed on x[1, {len(window)}]: {type(error).__name__}: {error}"
            ) from error
        if y.shape[:1] != (1,) or y.dtype.kind not in "fc" or not np.isfinite(y).all():
            raise InputError(
                f"a degradation must give finite floats with the batch first; for x[1, {len(window)}] "
                f"this one gave {y.dtype}{list(y.shape)}"
            )
        return y[0]

    def _observations(self, audio: Signal) -> list[np.ndarray]:
        length = self._config.length
        padded = np.pad(resample(audio, SAMPLE_RATE, self._config.sample_rate), (0, length))
        return [self._observe(padded[start : start + length]) for start in self._starts]

    def _join(self, windows: Iterable[Signal]) -> Signal:
        audio = np.zeros(self._length + self._config.length)
        # The last window overlaps the one before, and gives only what that lacks.
        for start, window in reversed(list(zip(self._starts, windows, strict=True))):
            audio[start : start + len(window)] = window
        return resample(audio, self._config.sample_rate, SAMPLE_RATE)[:LENGTH]

    def degrade(self, jobs: Jobs) -> Iterator[Signal]:
        """What the model is given. What is not audio, such as a spectrogram, counts as silence."""
        for audio, *_ in jobs:
            yield self._join(self._observations(audio)) if self._gives_audio else np.zeros(LENGTH)

    def restore(self, jobs: Jobs) -> Iterator[Signal]:
        return run_tasks(self._solver, (self._restore(audio, seed) for audio, _, _, seed in jobs))

    def _restore(self, audio: Signal, seed: int) -> Task[Signal]:
        rate, silence = self._config.sample_rate, np.zeros(self._config.length)
        observed = enumerate(self._observations(audio))
        restored = yield [Window(silence, Degraded(y), rate, stable_seed(seed, n)) for n, y in observed]
        return self._join(restored)
