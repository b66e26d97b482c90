"""Boxes: A cuts holes in the STFT, as in the paper."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool

from cqtdiff_jax.damage.boxes import Box, take_boxes
from cqtdiff_jax.diffusion.degradations import STFT_SIZE, stft_grid, time_frequency_mask
from cqtdiff_jax.inference.problems.poser import Posed, Poser
from cqtdiff_jax.inference.windows import Boxed, Signal, Window, is_wild

_LEAST_KNOWN_SHARE = 0.3  # Of a bin's frames, for it to count as heard.


class BoxPoser(Poser):
    degradation = staticmethod(time_frequency_mask)

    def settings(self) -> Mapping[str, Any]:
        return {"hints": False}

    def pose(self, window: Window) -> Posed:
        assert isinstance(window.observation, Boxed)
        boxes, rate, length = window.observation.boxes, self.config.sample_rate, self.config.length
        known, (seconds, hertz) = self._known_cells(boxes, window.sample_rate), stft_grid(length, rate)
        given = self.to_model(window.samples, window)[None].astype(np.float32)
        rest = np.asarray(_without_holes(given, known), np.float64)[0]

        intact = np.interp(np.arange(length) / rate, seconds[:, 0], known.all(axis=1)) == 1
        intact[len(window.samples) * rate // window.sample_rate :] = False
        lost = np.convolve(known.mean(axis=0) < _LEAST_KNOWN_SHARE, np.ones(3), "same")
        heard = np.interp(np.fft.rfftfreq(length, 1 / rate), hertz, lost) == 0
        view = self.recipe.view_of_boxes(rest, intact, heard)

        def finish(sample: Signal) -> Signal:
            fill = self.from_model(view.back(sample), window)  # It is silent above the model's band.
            if is_wild(fill, window.samples):
                window.warn("was not finite or far too loud, so the box was silenced")
                fill = np.zeros(len(fill))
            return take_boxes(window.samples, fill, boxes, window.sample_rate)

        y = view.signal.astype(np.float32)
        return Posed(self.problem(window, y, (known.astype(np.float32),), y, view.hints), finish)

    def _known_cells(self, boxes: Sequence[Box], sample_rate: int) -> Bool[np.ndarray, "frames bins"]:
        """All cells that the damage does not reach."""
        seconds, hertz = stft_grid(self.config.length, self.config.sample_rate)
        reach_seconds, reach_hz = 0.4 * STFT_SIZE / self.config.sample_rate, 2 * hertz[1]
        known = np.ones((len(seconds), len(hertz)), bool)
        for box in boxes:
            start, stop = box.start / sample_rate - reach_seconds, box.stop / sample_rate + reach_seconds
            in_band = (hertz > box.low - reach_hz) & (hertz < box.high + reach_hz)
            known &= ~((seconds > start) & (seconds < stop) & in_band)
        return known


@jax.jit
def _without_holes(x: Array, known: Array) -> Array:
    return time_frequency_mask(known)(x)
