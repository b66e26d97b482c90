"""The grid that a hinted model's network works on: the CQT's, with the top octaves pooled in time.

Those octaves hold most of the coefficients, but their levels need only change as fast as the ear can follow.
So they share the first level of the U-Net, at the frame rate of the lowest of them. Arrays here have the
frames of all octaves side by side, low to high.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from cqtdiff_jax.models.config import ModelConfig

Fine = Float[Array, "... bins frames"]
Coarse = Float[Array, "... bins cells"]


@dataclasses.dataclass(frozen=True)
class Grid:
    config: ModelConfig

    @property
    def cells(self) -> tuple[int, ...]:
        """In each octave."""
        frames = self.config.frame.frames
        return tuple(min(count, frames[self.config.levels - 1]) for count in frames)

    def pool(self, x: Fine) -> Coarse:
        return _by_octave(x, [weights / weights.sum(0) for weights in self._triangles()])

    def spread(self, x: Coarse) -> Fine:
        """Linear interpolation."""
        return _by_octave(x, [weights.T for weights in self._triangles()])

    def remember(self, x: Coarse, seconds: Sequence[float]) -> Float[Array, "n ... bins cells"]:
        """Sums over the past that decay with each time constant; over the future if it is negative."""
        duration = self.config.length / self.config.sample_rate

        def decay(cells: int, tau: float) -> np.ndarray:
            age = (np.arange(cells) - np.arange(cells)[:, None]) * duration / cells / tau
            return np.exp(-np.abs(age)) * (age >= 0)

        parts = jnp.split(x, np.cumsum(self.cells)[:-1], -1)
        kernels = [np.array([decay(cells, tau) for tau in seconds], np.float32) for cells in self.cells]
        return jnp.concatenate(
            [jnp.einsum("...s,nst->n...t", *pair) for pair in zip(parts, kernels, strict=True)], -1
        )

    def by_cell(self, by_band: Float[Array | np.ndarray, "*batch octaves bins"]) -> Coarse:
        return jnp.asarray(by_band).swapaxes(-1, -2)[..., np.repeat(np.arange(len(self.cells)), self.cells)]

    def to_levels(self, x: Float[Array, "batch bins cells channels"]) -> list[Array]:
        octaves, top = jnp.split(x, np.cumsum(self.cells)[:-1], 2), self.config.levels - 1
        return [*octaves[:top], jnp.concatenate(octaves[top:], 1)]

    def from_levels(self, levels: Sequence[Array]) -> Float[Array, "batch bins cells channels"]:
        return jnp.concatenate(
            [*levels[:-1], *jnp.split(levels[-1], len(self.cells) - len(levels) + 1, 1)], 2
        )

    def _triangles(self) -> list[Float[np.ndarray, "frames cells"]]:
        """Each cell's weight at each frame. The window is circular."""

        def triangle(frames: int, cells: int) -> np.ndarray:
            apart = (np.arange(frames)[:, None] * cells / frames - np.arange(cells) + cells / 2) % cells
            return np.maximum(1 - np.abs(apart - cells / 2), 0).astype(np.float32)

        return list(map(triangle, self.config.frame.frames, self.cells))


def _by_octave(x: Array, matrices: Sequence[np.ndarray]) -> Array:
    """Each octave times its matrix. The square ones are identities."""
    rows = jnp.split(x.reshape(-1, x.shape[-1]), np.cumsum([len(m) for m in matrices])[:-1], 1)
    parts = [
        part if m.shape[0] == m.shape[1] else jnp.matmul(part, m, precision="highest")
        for part, m in zip(rows, matrices, strict=True)
    ]
    return jnp.concatenate(parts, 1).reshape(*x.shape[:-1], -1)
