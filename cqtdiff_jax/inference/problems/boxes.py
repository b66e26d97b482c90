"""Boxes: A cuts holes in the STFT, as in the paper."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool

from cqtdiff_jax.damage.boxes import Box, take_boxes
from cqtdiff_jax.diffusion.degradations import STFT_SIZE, stft_grid, time_frequency_mask
from cqtdiff_jax.diffusion.variant import Variant
from cqtdiff_jax.inference.problems.rates import from_model, to_model
from cqtdiff_jax.inference.runner import Problem
from cqtdiff_jax.inference.windows import Boxed, Signal, Window, is_wild
from cqtdiff_jax.models.model import Model

_LEAST_KNOWN_SHARE = 0.3  # Of a bin's frames, for it to count as intact.


def prepare_boxes(
    model: Model, variant: Variant, window: Window
) -> tuple[Problem, Callable[[Signal], Signal]]:
    assert isinstance(window.observation, Boxed)
    boxes, rate, length = window.observation.boxes, model.sample_rate, model.length
    known, (seconds, hertz) = _known_cells(model, boxes, window.sample_rate), stft_grid(length, rate)
    given = to_model(model, window, window.samples)[None].astype(np.float32)
    rest = np.asarray(_without_holes(given, known), np.float64)[0]

    times = np.interp(np.arange(length) / rate, seconds[:, 0], known.all(axis=1)) == 1
    times[len(window.samples) * rate // window.sample_rate :] = False
    lost = np.convolve(known.mean(axis=0) < _LEAST_KNOWN_SHARE, np.ones(3), "same")
    bins = np.interp(np.fft.rfftfreq(length, 1 / rate), hertz, lost) == 0
    signal, _, hints, decode = model.recipe.encode(rest, np.ones(length, bool), intact=(times, bins))

    def finish(sample: Signal) -> Signal:
        fill = from_model(model, window, decode(sample))  # It is silent above the model's band.
        if is_wild(fill, window.samples):
            window.warn("was not finite or far too loud, so the box was silenced")
            fill = np.zeros(len(fill))
        return take_boxes(window.samples, fill, boxes, window.sample_rate)

    y, damage = signal.astype(np.float32), (known.astype(np.float32),)
    return Problem(np.uint32(window.seed), y, damage, y if variant.warm_start else None, hints), finish


def _known_cells(model: Model, boxes: Sequence[Box], sample_rate: int) -> Bool[np.ndarray, "frames bins"]:
    """All cells that the damage does not reach."""
    seconds, hertz = stft_grid(model.length, model.sample_rate)
    reach_seconds, reach_hz = 0.4 * STFT_SIZE / model.sample_rate, 2 * hertz[1]
    known = np.ones((len(seconds), len(hertz)), bool)
    for box in boxes:
        start, stop = box.start / sample_rate - reach_seconds, box.stop / sample_rate + reach_seconds
        in_band = (hertz > box.low - reach_hz) & (hertz < box.high + reach_hz)
        known &= ~((seconds > start) & (seconds < stop) & in_band)
    return known


@jax.jit
def _without_holes(x: Array, known: Array) -> Array:
    return time_frequency_mask(known)(x)
