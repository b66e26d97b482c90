"""A model that is given the mask and the known audio, and is trained on random gaps. It needs no guidance."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from cqtdiff_jax.diffusion import edm
from cqtdiff_jax.diffusion.edm import Sigmas, Signals
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.config import ModelConfig
from cqtdiff_jax.models.recipe import Hints, Masks, OctaveNetwork, Recipe, Samples, Windows

_MOST_GAPS = 4


class Conditional(Recipe):
    inputs = 5  # The noisy gaps and the known audio take two each, and the mask one.
    sampling: ClassVar[Mapping[str, Any]] = {"conditioning": "consistency"}
    # The share of examples with nothing known, which keep the model a prior for other kinds of damage, and
    # the shortest gap as a share of the window.
    options: Mapping[str, Any] = {"unconditional": 0.1, "shortest_gap": 0.005}

    def __init__(self, config: ModelConfig) -> None:
        super().__init__(config)
        if not (
            0 <= self.options["unconditional"] <= 1 and 0 < self.options["shortest_gap"] <= self.longest_gap
        ):
            raise InputError(
                f"unconditional must be from 0 to 1, and shortest_gap over 0 and up to {self.longest_gap}"
            )

    def example(
        self, window: Samples, shares: Mapping[str, float], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        known = np.full(len(window), rng.random() >= self.options["unconditional"])
        for _ in range(rng.integers(_MOST_GAPS) + 1):
            share = np.exp(rng.uniform(np.log(self.options["shortest_gap"]), np.log(self.longest_gap)))
            size = max(round(share * len(window)), 1)
            start = rng.integers(len(window)) - size // 2
            known[max(start, 0) : start + size] = False
        return {"audio": np.asarray(window, np.float32), "known": known}

    def hints(self, audio: Windows, known: Masks) -> Hints:
        return {"audio": audio.astype(np.float32), "known": known}

    def denoise(self, network: OctaveNetwork, x: Signals, sigma: Sigmas, hints: Hints | None) -> Signals:
        audio, known = (hints["audio"], hints["known"]) if hints else (0 * x, jnp.zeros(x.shape, bool))
        drawn = edm.denoise(self._told(network, audio, known), x, sigma, self.config.sigma_data)
        return jnp.where(known, audio, self.h_post(drawn))

    def loss(
        self, network: OctaveNetwork, batch: Mapping[str, Array], sigma: Sigmas, noise: Signals
    ) -> Sigmas:
        """The paper's loss, in the gaps alone."""
        audio, known = batch["audio"], batch["known"]
        told = self._told(network, self.h_post(audio) * known, known)
        error = self.h_post(edm.training_error(told, audio, sigma, noise, self.config.sigma_data))
        return jnp.mean(error**2, -1, where=~known)

    def _told(
        self, network: OctaveNetwork, audio: Signals, known: Bool[Array, "batch length"]
    ) -> edm.Network:
        def with_mask(octaves: Sequence[Array], c_noise: Sigmas) -> list[Array]:
            masks = [_share_missing(known, c.shape[2])[:, None, :, None] for c in octaves]
            rows = [mask.repeat(c.shape[1], 1) for c, mask in zip(octaves, masks, strict=True)]
            return network([jnp.concatenate(pair, -1) for pair in zip(octaves, rows, strict=True)], c_noise)

        given = audio / self.config.sigma_data
        return lambda x, c_noise: self.on_signals(with_mask, [x * ~known, given], c_noise)


def _share_missing(known: Bool[Array, "batch length"], frames: int) -> Float[Array, "batch frames"]:
    """Of each frame's samples. Frame m is centred at m/frames of the window."""
    length = known.shape[1]
    edges = np.ceil(np.clip((np.arange(frames + 1) - 0.5) * length / frames, 0, length)).astype(int)
    # `jnp.cumsum` aborts the TPU's compiler under our options.
    missing = lax.associative_scan(jnp.add, jnp.pad(~known, ((0, 0), (1, 0))).astype(int), axis=1)
    return jnp.diff(missing[:, edges]) / np.maximum(np.diff(edges), 1)
