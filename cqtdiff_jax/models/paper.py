"""The paper's model: EDM's preconditioning and loss around a network between a CQT and its inverse.

Equations are numbered as in docs/paper.md.
"""

import functools
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from cqtdiff_jax import cqt
from cqtdiff_jax.audio.fades import rise
from cqtdiff_jax.baselines.autoregressive import janssen
from cqtdiff_jax.baselines.runs import find_runs
from cqtdiff_jax.cqt.transform import h_post_on_host
from cqtdiff_jax.diffusion import edm
from cqtdiff_jax.diffusion.degradations import FADE
from cqtdiff_jax.diffusion.edm import Sigmas, Signals
from cqtdiff_jax.diffusion.variant import Defaults
from cqtdiff_jax.models.parametrisation import Known, OctaveNetwork, Parametrisation, Samples, View

_PAPERS_RATES = (22050, 44100)


class Paper(Parametrisation):
    """An unconditional prior. It learns nothing about damage: conditioning does that work."""

    inputs = outputs = 2  # The real and imaginary parts.
    longest_gap = 0.4  # The paper goes to 1.5 s of 4.17 s.
    trains_at_the_recorded_level = True

    @property
    def defaults(self) -> Defaults:
        return Defaults(self.config.sampling, self.config.sigma_data)

    def levels(self) -> list[tuple[int, int]]:
        return [(self.config.bins_per_octave, frames) for frames in self.config.frame.frames]

    def on_signals(self, network: OctaveNetwork, x: Signals, c_noise: Sigmas) -> Signals:
        """Eq. 4: F = ICQT ∘ F′ ∘ CQT."""
        octaves = [jnp.stack([c.real, c.imag], -1) for c in cqt.forward(self.config.frame, x)]
        results = network(octaves, c_noise)
        return cqt.inverse(self.config.frame, [lax.complex(y[..., 0], y[..., 1]) for y in results])

    def denoise(
        self, network: OctaveNetwork, x: Signals, sigma: Sigmas, hints: Mapping[str, Array] | None
    ) -> Signals:
        """Eq. 6: D(x, σ)."""
        f = functools.partial(self.on_signals, network)
        return cqt.h_post(self.config.frame, edm.denoise(f, x, sigma, self.config.sigma_data))

    def loss(
        self, network: OctaveNetwork, batch: Mapping[str, Array], sigma: Sigmas, noise: Signals
    ) -> Sigmas:
        """Eq. 7, for each example."""
        f = functools.partial(self.on_signals, network)
        error = edm.training_error(f, batch["audio"], sigma, noise, self.config.sigma_data)
        return jnp.mean(cqt.h_post(self.config.frame, error) ** 2, axis=-1)

    def example(
        self, window: Samples, shares: Mapping[str, float], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        return {"audio": np.asarray(window, np.float32)}

    def view_of_gaps(self, window: Samples, known: Known, hints: bool) -> tuple[View, Known]:
        """What the sampler changes is added to Janssen's fill, which keeps the bass under the lowest band."""
        fill = janssen(window, known, self.config.sample_rate)
        in_band = h_post_on_host(self.config.frame, fill)
        level = self.level(in_band[known])
        signal = in_band / (level or 1.0)
        # The sampler's own fade lies on the known samples, which we keep; this one lies inside the gap.
        fade = _inner_fade(known, self.config.sample_rate)
        return View(signal, lambda sample: fill + (sample - signal) * level * fade), known

    def view_of_boxes(self, rest: Samples, intact: Known, heard: Bool[np.ndarray, " spectrum"]) -> View:
        in_band = h_post_on_host(self.config.frame, rest)
        level = self.level(in_band) or 1.0
        signal = in_band / level
        return View(signal, lambda sample: rest + (sample - signal) * level)


def _inner_fade(known: Known, sample_rate: int) -> Samples:
    """0 on known samples, rising to 1 at the ends of each gap.

    Under the paper's rates the fade is shortened to its 2.3 ms, or Janssen's fill would cover a short gap.
    """
    length = FADE if sample_rate >= min(_PAPERS_RATES) else FADE * sample_rate / max(_PAPERS_RATES)
    fade = np.zeros(len(known))
    for start, stop in find_runs(known):
        depth = np.minimum(np.arange(stop - start), np.arange(stop - start)[::-1]) + 1
        fade[start:stop] = rise(depth / length)
    return fade
