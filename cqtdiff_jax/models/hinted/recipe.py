"""The hinted recipe: its model works on equalised audio, and is given autoregressive fills of the gaps."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool

from cqtdiff_jax.diffusion.edm import Sigmas, Signals
from cqtdiff_jax.diffusion.variant import Defaults
from cqtdiff_jax.dsp.ar_fill import default_context
from cqtdiff_jax.dsp.ar_fit import STEADY_FLOOR, burg
from cqtdiff_jax.dsp.ar_interpolation import interpolate
from cqtdiff_jax.dsp.runs import runs_of
from cqtdiff_jax.models.hinted import denoiser
from cqtdiff_jax.models.hinted.examples import hinted_example
from cqtdiff_jax.models.hinted.grid import Grid
from cqtdiff_jax.models.hinted.hints import Equaliser, gap_hints, prior_hints
from cqtdiff_jax.models.recipe import (
    Estimate,
    Hints,
    Intact,
    Known,
    Masks,
    OctaveNetwork,
    Recipe,
    Samples,
    Windows,
)

# The model's own settings are for its hints. Without them it has all of the signal to draw.
_WITHOUT_HINTS = {"steps": 16, "sigma_max": 1.5, "sigma_min": 0.003, "rho": np.inf, "temperature": 1.0}
_LEAST_INTACT_SHARE = 0.15  # of a window's time, to fit the equaliser on


class Hinted(Recipe):
    inputs, outputs = denoiser.INPUTS, denoiser.OUTPUTS
    longest_gap = 0.5
    trains_at_the_recorded_level = False
    joins_top_octaves = True
    # Without hints the model is a weak prior, so it only refines the first estimate.
    refining: ClassVar[Mapping[str, Any]] = {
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

    def encode(
        self,
        audio: Windows,
        known: Masks,
        estimate: Estimate | None = None,
        hints: bool = False,
        intact: Intact | None = None,
    ) -> tuple[Windows, Masks, Hints | None, Callable[..., Any]]:
        """With hints the model draws what Janssen's fill leaves to explain, and without them the signal.

        The weights were trained on that fill, so `estimate` is not used, and the join needs no fade.
        """
        if intact is not None:
            own = self._equaliser(audio, *intact)
            whole = self.h_post(own.apply(audio))
            return whole, known, prior_hints(own, self.config), lambda x: audio + own.undo(x - whole)

        def shapes() -> Any:
            samples, given = np.zeros(self.config.length), prior_hints(None, self.config)
            return samples, samples > 0, given, samples, given["undo"]

        equalise = functools.partial(self._equalise, hints)
        signal, kept, given, fill, gain = _on_host(equalise, shapes, audio, known)

        def decode(sample: Any, fade: Any = 1.0) -> Any:
            return _on_host(
                functools.partial(self._join, hints), lambda: shapes()[0], sample - signal, known, fill, gain
            )

        return signal, kept, given, decode

    def _equalise(
        self, hints: bool, window: Samples, known: Known
    ) -> tuple[Samples, Known, Hints, Samples, Any]:
        fill, equaliser, given = gap_hints(np.where(known, window, 0), known, self.config)
        if hints:
            return np.zeros(len(window)), given["reach"] == 0, given, fill, equaliser.gain
        signal = self.h_post(given["fills"][0])
        return signal, known, prior_hints(equaliser, self.config), fill, equaliser.gain

    def _join(self, hints: bool, change: Samples, known: Known, fill: Samples, gain: np.ndarray) -> Samples:
        # Undoing the equaliser spreads the change beyond the gap. Less the interpolation of what lies
        # out there, the change is zero on the known samples, and joins them without a click.
        change, context = Equaliser(gain, len(fill)).undo(change), default_context(self.config.sample_rate)
        order = context // (8 if hints else 2)  # With hints, the higher order scores no better.
        spectrum = burg(_around_gaps(fill, known, context), order, noise_floor=STEADY_FLOOR)
        return fill + change - interpolate(change, known, spectrum)

    def _equaliser(self, audio: Samples, times: Known, bins: Bool[np.ndarray, " spectrum"]) -> Equaliser:
        """It is fitted on the intact times or, if those are too few, on the intact frequencies."""
        if times.mean() > _LEAST_INTACT_SHARE:
            return Equaliser.fit(audio, times, self.config.sigma_data)
        gain = Equaliser.fit(audio, np.ones(len(audio), bool), self.config.sigma_data).gain
        if bins.any():
            gain = np.exp(np.interp(np.arange(len(gain)), np.flatnonzero(bins), np.log(gain[bins])))
        return Equaliser(gain, len(audio))


def _on_host(function: Callable[..., Any], like: Callable[[], Any], *arrays: Any) -> Any:
    """`function` of each window in NumPy, by a callback for JAX's arrays. `like()` is like its result."""

    def by_window(*arrays: np.ndarray) -> Any:
        if arrays[0].ndim == 1:
            return function(*arrays)
        return jax.tree.map(lambda *rows: np.stack(rows), *map(by_window, *arrays))

    if not any(isinstance(array, Array) for array in arrays):
        return by_window(*arrays)

    def single(x: np.ndarray) -> np.ndarray:
        return x if x.dtype == bool else x.astype(np.float32)

    def callback(*arrays: Any) -> Any:
        double = (np.asarray(x, bool if x.dtype == bool else np.float64) for x in arrays)
        return jax.tree.map(single, by_window(*double))

    batch = arrays[0].shape[:-1]
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((*batch, *x.shape), single(x).dtype), like())
    return jax.pure_callback(callback, shapes, *arrays, vmap_method="broadcast_all")


def _around_gaps(x: Samples, known: Known, context: int) -> np.ndarray:
    """The stretch from a little before the first gap to a little after the last."""
    runs = runs_of(~known).tolist()
    inner = [run for run in runs if run[0] > 0 and run[1] < len(x)] or runs
    return x[max(inner[0][0] - context, 0) : inner[-1][1] + context] if runs else x
