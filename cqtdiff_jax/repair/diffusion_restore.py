"""Restoring mono windows with a model: what clipping took, and boxes in time and frequency."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool

from cqtdiff_jax.audio import resample
from cqtdiff_jax.cqt.transform import h_post_on_host
from cqtdiff_jax.diffusion import degradations
from cqtdiff_jax.diffusion.degradations import STFT_SIZE, Degradation, stft_grid, time_frequency_mask
from cqtdiff_jax.diffusion.variant import VariantLike, variant_for_task
from cqtdiff_jax.models.hints import Equaliser, prior_hints
from cqtdiff_jax.models.model import Model
from cqtdiff_jax.models.sampling import Problem, WindowSampler
from cqtdiff_jax.repair.boxes import Box
from cqtdiff_jax.repair.tiles import Piece
from cqtdiff_jax.repair.windows import Signal

# Without hints a hinted model is a weak prior, so it only refines the first estimate.
_REFINE = {"warm_start": True, "steps": 3, "sigma_max": 0.004, "sigma_min": 0.001, "temperature": 0.0}


class _Prepared(NamedTuple):
    problem: Problem
    finish: Callable[[Signal], Signal]
    """From the sampler's result to what `run` returns, still at the model's rate."""


class _Sampler:
    def __init__(
        self,
        model: Model,
        variant: VariantLike,
        steps: int | None,
        batch_size: int | None,
        degradation: Callable[..., Degradation],
        task: dict[str, Any],
    ) -> None:
        self._config = model.config
        self._variant = variant_for_task(variant, model, steps, {"hints": False, **task})
        self._sampler = WindowSampler(model, self._variant, degradation, batch_size)
        self.batch_size = self._sampler.batch_size

    def window_frames(self, sample_rate: int) -> int:
        return self._config.length * sample_rate // self._config.sample_rate

    def run(self, pieces: Sequence[Piece], progress: Callable[[float], None]) -> list[Signal]:
        """A signal for each piece, at its rate and level. Nothing lies above the model's band."""
        rate, length = self._config.sample_rate, self._config.length
        prepared = [self._prepare(_fit(resample(p.samples, p.sample_rate, rate), length), p) for p in pieces]
        samples = self._sampler.run((p.problem for p in prepared), progress)
        return [
            _fit(resample(given.finish(sample), rate, piece.sample_rate), len(piece.samples))
            for piece, given, sample in zip(pieces, prepared, samples, strict=True)
        ]

    def _prepare(self, window: Signal, piece: Piece) -> _Prepared:
        raise NotImplementedError

    def _level(self, x: Signal) -> float:
        return float(np.sqrt(np.mean(x**2)) / self._config.sigma_data) or 1.0


class ClippingSampler(_Sampler):
    """A piece holds a first estimate, and its damage is the two levels. The result is a change to it."""

    def __init__(self, model: Model, variant: VariantLike, steps: int | None, batch_size: int | None) -> None:
        task = _REFINE if model.config.hinted else {}
        super().__init__(model, variant, steps, batch_size, _clipping_with_bass, task)

    def _prepare(self, window: Signal, piece: Piece) -> _Prepared:
        level = self._level(in_band := h_post_on_host(self._config.frame, window))
        base, whole, low, high = (np.asarray(x / level, np.float32) for x in (in_band, window, *piece.damage))
        problem = Problem(
            np.uint32(piece.seed),
            whole.clip(low, high),
            (low, high, whole - base),
            base if self._variant.warm_start else None,
        )
        return _Prepared(problem, lambda sample: (sample - base) * level)


def _clipping_with_bass(low: Array, high: Array, bass: Array) -> Degradation:
    """The model's signal lacks the deep bass, which was there when the recording clipped."""
    clip, project = degradations.clipping(high, low)
    assert project is not None
    return Degradation(lambda x: clip(x + bass), lambda x, y: project(x + bass, y) - bass)


class BoxSampler(_Sampler):
    """A piece's damage is its boxes. They are holes in the STFT, as in the paper; the result fills them."""

    def __init__(self, model: Model, variant: VariantLike, steps: int | None, batch_size: int | None) -> None:
        super().__init__(model, variant, steps, batch_size, time_frequency_mask, {})

    def _prepare(self, window: Signal, piece: Piece) -> _Prepared:
        known = self._known_cells(piece.damage, piece.sample_rate)
        rest = _without_holes(window, known)
        if self._config.hinted:
            equaliser = self._equaliser(rest, piece, known)
            y, undo, hints = equaliser.apply(rest), equaliser.undo, prior_hints(equaliser, self._config)
        else:
            level = self._level(h_post_on_host(self._config.frame, rest))
            y, undo, hints = rest / level, lambda x: x * level, None
        base = h_post_on_host(self._config.frame, y).astype(np.float32)
        start = base if self._variant.warm_start else None
        problem = Problem(np.uint32(piece.seed), base, (known.astype(np.float32),), start, hints=hints)
        return _Prepared(problem, lambda sample: rest + undo(sample - base))

    def _known_cells(self, boxes: Sequence[Box], sample_rate: int) -> Bool[np.ndarray, "frames bins"]:
        """All cells that the damage does not reach."""
        seconds, hertz = stft_grid(self._config.length, self._config.sample_rate)
        reach_seconds, reach_hz = 0.4 * STFT_SIZE / self._config.sample_rate, 2 * hertz[1]
        known = np.ones((len(seconds), len(hertz)), bool)
        for box in boxes:
            during = (seconds > box.start / sample_rate - reach_seconds) & (
                seconds < box.stop / sample_rate + reach_seconds
            )
            known &= ~(during & (hertz > box.low - reach_hz) & (hertz < box.high + reach_hz))
        return known

    def _equaliser(self, rest: Signal, piece: Piece, known: Bool[np.ndarray, "frames bins"]) -> Equaliser:
        """From the audio outside the boxes' time, or where that is too little, from outside their bands."""
        rate, length = self._config.sample_rate, self._config.length
        seconds, hertz = stft_grid(length, rate)
        whole = np.interp(np.arange(length) / rate, seconds[:, 0], known.all(axis=1)) == 1
        whole[len(piece.samples) * rate // piece.sample_rate :] = False
        if whole.mean() > 0.15:
            return Equaliser.fit(rest, whole, self._config.sigma_data)
        gain = Equaliser.fit(rest, np.ones(length, bool), self._config.sigma_data).gain
        fine = np.fft.rfftfreq(length, 1 / rate)
        heard = np.interp(fine, hertz, np.convolve(known.mean(axis=0) < 0.3, np.ones(3), "same")) == 0
        if heard.any():
            gain = np.exp(np.interp(fine, fine[heard], np.log(gain[heard])))
        return Equaliser(gain, length)


def _without_holes(x: Signal, known: Bool[np.ndarray, "frames bins"]) -> Signal:
    return np.asarray(_mask(x[None].astype(np.float32), known), np.float64)[0]


@jax.jit
def _mask(x: Array, known: Array) -> Array:
    return time_frequency_mask(known)(x)


def _fit(x: Signal, length: int) -> Signal:
    return np.pad(x[:length], (0, max(length - len(x), 0)))
