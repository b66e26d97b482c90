"""Watching a run on audio that it never trains on: the loss, and gaps filled by the EMA weights."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree
from ml_collections import ConfigDict

from cqtdiff_jax.baselines import BASELINES
from cqtdiff_jax.evaluation.metrics.distances import gap_sdr, lsd
from cqtdiff_jax.inference.solver import ModelSolver
from cqtdiff_jax.inference.windows import Missing, Window
from cqtdiff_jax.models import Model
from cqtdiff_jax.training.corpus import Corpus
from cqtdiff_jax.training.loader import Share, prepare_example
from cqtdiff_jax.training.parallel import AXIS, Pmapped, Program
from cqtdiff_jax.training.sharded import Sharded, Splitter
from cqtdiff_jax.training.step import Batch, draw_noise

# The same windows and noise in every run, whatever its seed, so that runs can be compared.
_LOSS_STREAM, _AUDIO_STREAM = (0, 1), (0, 2)


class Fills(NamedTuple):
    """Windows with a gap in the middle."""

    originals: Float[np.ndarray, "windows length"]
    known: Bool[np.ndarray, " length"]
    filled: Float[np.ndarray, "windows length"]
    sample_rate: int

    def clips(self) -> dict[str, np.ndarray]:
        kinds = {"original": self.originals, "gapped": self.originals * self.known, "inpainted": self.filled}
        return {f"held_out_{i}/{kind}": clip for kind, clips in kinds.items() for i, clip in enumerate(clips)}

    def scores(self) -> dict[str, float | None]:
        """The gaps' SDR and the windows' LSD, of these fills and of LPC's. None if a score is not finite."""
        gapped = np.asarray(self.originals * self.known, np.float64)
        by_lpc = np.array([BASELINES["lpc"](clip, self.known, self.sample_rate) for clip in gapped])
        scores = {}
        for prefix, fills in (("", self.filled), ("lpc_", by_lpc)):
            pair, finite = (self.originals.T, fills.T), np.isfinite(fills).all()  # windows as channels
            scores[f"{prefix}sdr"] = gap_sdr(*pair, ~self.known) if finite else math.nan
            scores[f"{prefix}lsd"] = lsd(*pair) if finite else math.nan
        return {name: score if math.isfinite(score) else None for name, score in scores.items()}


class HeldOut:
    """Every host builds one and calls it at the same steps."""

    def __init__(self, corpus: Corpus, model: Model, config: ConfigDict, training: Share) -> None:
        self._model = model.with_options(dtype=config.compute.dtype)
        self._config, count = config, config.evaluate.examples
        passes = math.ceil(count * training.passes / training.padded_size)
        self._share = training._replace(batch_size=count, passes=passes)
        augment, places = config.augment.to_dict(), self._share.places.ravel() % count
        keys = [(*_LOSS_STREAM, place) for place in places]
        self._batch = self._share.stack([prepare_example(corpus, model.config, augment, key) for key in keys])
        self._summed_loss = (
            self._sharded_sum() if config.compute.shard_state else Pmapped(self._sum_over_devices)
        )
        rngs = [np.random.default_rng((*_AUDIO_STREAM, clip)) for clip in range(config.evaluate.audio)]
        self._windows = np.array([corpus.draw(model.length, model.sample_rate, rng) for rng in rngs])

    @property
    def has_gaps(self) -> bool:
        return len(self._windows) > 0

    def loss(self, params: PyTree) -> float | None:
        """The mean loss, with σ at evenly spaced quantiles of its training distribution."""
        sums = [
            self._summed_loss(
                params, {key: x[:, i] for key, x in self._batch.items()}, self._share.places[:, i]
            )
            for i in range(self._share.passes)
        ]
        loss = float(sum(jax.device_get(sums))) / self._share.batch_size
        return loss if math.isfinite(loss) else None

    def fills(self, params: PyTree) -> Fills | None:
        """The model's own fills, however bad. Given whole weights, this needs no other host."""
        if not self.has_gaps:
            return None
        model, settings = self._model.replace(params=params).with_options(remat=True), self._config.evaluate
        solver = ModelSolver(model, steps=min(settings.sampler_steps, model.config.sampling.steps))
        rate = model.sample_rate
        gap = max(1, min(round(settings.gap_seconds * rate), solver.geometry(rate).max_gap))
        known = np.ones(model.length, bool)
        known[(model.length - gap) // 2 :][:gap] = False
        windows = [Window(clip * known, Missing(known), rate, i) for i, clip in enumerate(self._windows)]
        filled = np.where(known, self._windows, solver.solve(windows, lambda done: None))
        return Fills(self._windows, known, filled, rate)

    def _sharded_sum(self) -> Program:
        split, weights = Splitter(), self._model.params

        def on_device(parts: PyTree, _: None, batch: Batch, places: Array) -> Array:
            return self._sum_over_devices(split.gather(parts, weights), batch, places)

        summed = split.on_each_device(on_device, weights, jax.P())
        return Sharded(lambda parts, batch, places: summed(parts, None, batch, places), split)

    def _sum_over_devices(self, params: PyTree, batch: Batch, places: Array) -> Array:
        count = self._share.batch_size
        _, eps = draw_noise(jax.random.key(0), places % count, self._model.length)
        sigma = self._model.recipe.sigma((places % count + 0.5) / count, self._config.noise)
        losses = self._model.replace(params=params).loss(batch, sigma, eps)
        return jax.lax.psum(((places < count) * losses).sum(), AXIS)
