"""A diffusion transformer (Peebles and Xie 2023) over patches of the CQT, in ordinary Flax."""

from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.network.blocks import Embedding, NoiseEmbedding

Cells = Float[Array, "batch _bins _frames _channels"]
Tokens = Float[Array, "batch tokens width"]

_ZEROS = nn.initializers.zeros
_LIMITS = {"width": 2**14, "depth": 256, "heads": 1024, "patch_bins": 512, "patch_frames": 4096}
OPTIONS = (*_LIMITS, "dropout")
"""What `model.network_options` may set."""


class TransformerBlock(nn.Module):
    """Attention and then a perceptron. σ scales, shifts and gates each, and the gates start shut."""

    heads: int
    dropout: float
    train: bool
    dtype: Any

    @nn.compact
    def __call__(self, x: Tokens, e: Embedding) -> Tokens:
        width = x.shape[-1]

        def dense(h: Array, features: int, name: str) -> Array:
            return nn.Dense(features, dtype=self.dtype, name=name)(h)

        def attention(h: Tokens) -> Tokens:
            q, k, v = jnp.split(dense(h, 3 * width, "qkv").reshape(*h.shape[:2], 3 * self.heads, -1), 3, 2)
            return dense(jax.nn.dot_product_attention(q, k, v).reshape(h.shape), width, "mix")

        def perceptron(h: Tokens) -> Tokens:
            return dense(nn.gelu(dense(h, 4 * width, "widen")), width, "narrow")

        by_sigma = nn.Dense(6 * width, kernel_init=_ZEROS, name="affine")(e).reshape(len(e), 2, 3, 1, width)
        for i, branch in enumerate((attention, perceptron)):
            scale, shift, gate = by_sigma[:, i].swapaxes(0, 1)
            h = branch(_normalised(x) * (1 + scale) + shift)
            x += gate * nn.Dropout(self.dropout, deterministic=not self.train)(h)
        return x


class Transformer(nn.Module):
    """Maps octaves to octaves. A token is a patch of one octave, and attends to the tokens of all octaves."""

    width: int = 96
    depth: int = 4
    heads: int = 2
    patch_bins: int = 8
    patch_frames: int = 4
    dropout: float = 0.0
    embedding_size: int = 256
    outputs: int = 2
    remat: bool = False
    dtype: Any = jnp.float32

    def __post_init__(self) -> None:
        for name, limit in _LIMITS.items():
            if type(value := getattr(self, name)) is not int or not 1 <= value <= limit:
                raise InputError(f"the transformer's {name} must be from 1 to {limit}, not {value!r:.20}")
        if self.width % (2 * self.heads):
            raise InputError(f"the transformer's width must be a multiple of twice its {self.heads} heads")
        if not isinstance(self.dropout, int | float) or not 0 <= self.dropout < 1:
            raise InputError(f"the transformer's dropout must be from 0 to under 1, not {self.dropout!r:.20}")
        super().__post_init__()

    @nn.compact
    def __call__(
        self, octaves: Sequence[Cells], c_noise: Float[Array, " batch"], train: bool = False
    ) -> list[Cells]:
        e = NoiseEmbedding(self.embedding_size, name="embedding")(c_noise)
        # Coefficients span many decades, so a cell is given as its direction and the logarithm of its size.
        sizes = [jnp.sqrt(1 + jnp.mean(c.astype(jnp.float32) ** 2, -1, keepdims=True)) for c in octaves]
        directions = [c / size for c, size in zip(octaves, sizes, strict=True)]
        grids = [
            self._embed(jnp.concatenate([direction, jnp.log(size)], -1), level)
            for level, (direction, size) in enumerate(zip(directions, sizes, strict=True))
        ]

        x = jnp.concatenate([grid.reshape(len(grid), -1, self.width) for grid in grids], 1)
        block = nn.remat(TransformerBlock) if self.remat else TransformerBlock
        for i in range(self.depth):
            x = block(self.heads, self.dropout, train, self.dtype, name=f"block_{i}")(x, e)
        scale, shift = jnp.split(
            nn.Dense(2 * self.width, kernel_init=_ZEROS, name="affine")(e)[:, None], 2, -1
        )
        x = _normalised(x) * (1 + scale) + shift

        # A token is too narrow for the noise of all its cells, so it also gives each a gain on its input.
        results, ends = [], np.cumsum([grid.shape[1] * grid.shape[2] for grid in grids])
        for level, tokens in enumerate(jnp.split(x, ends[:-1], 1)):
            y = self._cells(tokens.reshape(grids[level].shape), level, *octaves[level].shape[1:3])
            own = nn.Dense(self.outputs, use_bias=False, name=f"shortcut_{level}")(directions[level])
            results.append(sizes[level] * (y[..., 1:] + y[..., :1] * own))
        return results

    def _embed(self, cells: Cells, level: int) -> Float[Array, "batch rows columns width"]:
        batch, bins, frames, channels = cells.shape
        cells = jnp.pad(
            cells, ((0, 0), (0, -bins % self.patch_bins), (0, -frames % self.patch_frames), (0, 0))
        )
        rows, columns = cells.shape[1] // self.patch_bins, cells.shape[2] // self.patch_frames
        patches = cells.reshape(batch, rows, self.patch_bins, columns, self.patch_frames * channels)
        patches = patches.swapaxes(2, 3).reshape(batch, rows, columns, -1)
        tokens = nn.Dense(self.width, dtype=self.dtype, name=f"in_{level}")(patches)
        pitch = self.param(f"pitch_{level}", nn.initializers.normal(0.5), (rows * self.width,))
        # The window is circular, so time is given by waves that fit it a whole number of times.
        time = ((np.arange(columns) + 0.5) * self.patch_frames - 0.5) / frames
        phase = 2 * np.pi * time[:, None] * np.geomspace(1, 256, self.width // 2).round()
        waves = np.concatenate([np.sin(phase), np.cos(phase)], -1).astype(np.float32)
        return tokens + pitch.reshape(rows, 1, self.width) + waves

    def _cells(
        self, tokens: Float[Array, "batch rows columns width"], level: int, bins: int, frames: int
    ) -> Cells:
        batch, rows, columns, _ = tokens.shape
        features = self.patch_bins * self.patch_frames * (1 + self.outputs)
        y = nn.Dense(features, kernel_init=_ZEROS, dtype=self.dtype, name=f"out_{level}")(tokens)
        y = y.reshape(batch, rows, columns, self.patch_bins, -1).swapaxes(2, 3)
        return y.reshape(batch, rows * self.patch_bins, columns * self.patch_frames, -1)[:, :bins, :frames]


def _normalised(x: Tokens) -> Tokens:
    return jax.nn.standardize(x, epsilon=1e-6)
