"""The hinted kind of model: it works on equalised audio, and is given autoregressive fills of the gaps."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from jax import Array
from jaxtyping import Bool

from cqtdiff_jax.baselines.autoregressive import STEADY_FLOOR, burg, default_context, interpolate
from cqtdiff_jax.baselines.runs import find_runs
from cqtdiff_jax.cqt.transform import h_post_on_host
from cqtdiff_jax.diffusion.edm import Sigmas, Signals
from cqtdiff_jax.diffusion.variant import Defaults
from cqtdiff_jax.models.hinted import denoiser
from cqtdiff_jax.models.hinted.examples import hinted_example
from cqtdiff_jax.models.hinted.grid import Grid
from cqtdiff_jax.models.hinted.hints import Equaliser, gap_hints, prior_hints
from cqtdiff_jax.models.parametrisation import Known, OctaveNetwork, Parametrisation, Samples, View

# The model's own settings are for its hints. Without them it has all of the signal to draw.
_WITHOUT_HINTS = {"steps": 16, "sigma_max": 1.5, "sigma_min": 0.003, "rho": np.inf, "temperature": 1.0}
_LEAST_INTACT_SHARE = 0.15  # of a window's time, to fit the equaliser on


class Hinted(Parametrisation):
    inputs, outputs = denoiser.INPUTS, denoiser.OUTPUTS
    longest_gap = 0.5
    trains_at_the_recorded_level = False
    # Without hints the model is a weak prior, so it only refines the first estimate.
    declipping: ClassVar[Mapping[str, Any]] = {
        "warm_start": True,
        "steps": 3,
        "sigma_max": 0.004,
        "sigma_min": 0.001,
        "temperature": 0.0,
    }

    @property
    def defaults(self) -> Defaults:
        return Defaults(self.config.sampling, self.config.sigma_data, _WITHOUT_HINTS)

    def levels(self) -> list[tuple[int, int]]:
        cells, bins, top = Grid(self.config).cells, self.config.bins_per_octave, self.config.levels - 1
        return [*((bins, count) for count in cells[:top]), (bins * (len(cells) - top), cells[top])]

    def denoise(
        self, network: OctaveNetwork, x: Signals, sigma: Sigmas, hints: Mapping[str, Array] | None
    ) -> Signals:
        return denoiser.denoise(network, self.config, x, sigma, hints)

    def loss(
        self, network: OctaveNetwork, batch: Mapping[str, Array], sigma: Sigmas, noise: Signals
    ) -> Sigmas:
        return denoiser.loss(network, self.config, batch, sigma, noise)

    def example(
        self, window: Samples, shares: Mapping[str, float], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        return hinted_example(window, self.config, shares, rng)

    def view_of_gaps(self, window: Samples, known: Known, hints: bool) -> tuple[View, Known]:
        """With hints the model draws what Janssen's fill leaves to explain, and without them the signal."""
        fill, equaliser, given = gap_hints(window, known, self.config)
        if hints:
            signal, kept = np.zeros(len(window)), given["reach"] == 0
        else:
            signal, kept = h_post_on_host(self.config.frame, given["fills"][0]), known
            given = prior_hints(equaliser, self.config)

        def back(sample: Samples) -> Samples:
            # Undoing the equaliser spreads the change beyond the gap. Less the interpolation of what lies
            # out there, the change is zero on the known samples, and joins them without a click.
            change, context = equaliser.undo(sample - signal), default_context(self.config.sample_rate)
            spectrum = burg(_around_gaps(fill, known, context), context // 2, noise_floor=STEADY_FLOOR)
            return fill + change - interpolate(change, known, spectrum)

        return View(signal, back, given), kept

    def view_of_boxes(self, rest: Samples, intact: Known, heard: Bool[np.ndarray, " spectrum"]) -> View:
        """Equalised by the audio outside the boxes' time, or if that is too little, outside their bands."""
        if intact.mean() > _LEAST_INTACT_SHARE:
            equaliser = Equaliser.fit(rest, intact, self.config.sigma_data)
        else:
            gain = Equaliser.fit(rest, np.ones(len(rest), bool), self.config.sigma_data).gain
            if heard.any():
                gain = np.exp(np.interp(np.arange(len(gain)), np.flatnonzero(heard), np.log(gain[heard])))
            equaliser = Equaliser(gain, len(rest))
        signal = h_post_on_host(self.config.frame, equaliser.apply(rest))
        hints = prior_hints(equaliser, self.config)
        return View(signal, lambda sample: rest + equaliser.undo(sample - signal), hints)


def _around_gaps(x: Samples, known: Known, context: int) -> np.ndarray:
    """The stretch from a little before the first gap to a little after the last."""
    runs = find_runs(known)
    inner = [run for run in runs if run[0] > 0 and run[1] < len(x)] or runs
    return x[max(inner[0][0] - context, 0) : inner[-1][1] + context] if runs else x
