"""The U-Net of CQT-Diff+: each level halves the frame rate and takes in the next octave down."""

from collections.abc import Sequence

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cqtdiff_jax.network.blocks import HALF_POWER, Block, Convolution, NoiseEmbedding
from cqtdiff_jax.network.tuned import downsample, gradients_in_order, upsample

Features = Float[Array, "batch _rows _frames _channels"]


class UNet(nn.Module):
    """Maps octaves to octaves, both low to high. The settings list levels, top octave first."""

    widths: tuple[int, ...]
    layers: tuple[int, ...]
    attention: tuple[bool, ...]
    """A flag for each level, and then one for the bottleneck."""
    heads: int = 8
    embedding_size: int = 256
    outputs: int = 2
    remat: bool = False

    @nn.compact
    def __call__(self, octaves: Sequence[Features], c_noise: Float[Array, " batch"]) -> list[Features]:
        e = NoiseEmbedding(self.embedding_size, name="embedding")(c_noise)
        last = len(octaves) - 1
        narrower = (self.widths[0], *self.widths[:-1])

        def residual(x: Features, level: int, width: int, name: str) -> Features:
            dilations = tuple(2**i for i in range(self.layers[min(level, last)]))
            heads = self.heads if self.attention[level] else 0
            return Block(width, width, dilations, heads, self.remat, name=name)(x, e)

        def pointwise(x: Features, width: int, outputs: int, name: str) -> Features:
            return Block(width, outputs, (None,), remat=self.remat, name=name)(x, e)

        skips: list[Features] = []
        for i, octave in enumerate(reversed(octaves)):
            entering = pointwise(octave, narrower[i], narrower[i], f"down_{i}_in")
            if i == 0:
                x, pyramid = entering, octave
            else:
                x, pyramid = jnp.concatenate([entering, x], 1), jnp.concatenate([octave, pyramid], 1)
            x = residual(x, i, self.widths[i], f"down_{i}")
            skips.append(x)
            if i < last:
                x, pyramid = downsample(x), downsample(pyramid)
            x = (x + Convolution(self.widths[i], name=f"down_{i}_pyramid")(pyramid)) * HALF_POWER

        x = residual(x, last + 1, self.widths[last], "middle")
        y = pointwise(x, self.widths[last], self.outputs, "middle_out")

        results = []
        for i in range(last, -1, -1):
            x = residual(jnp.concatenate([x, skips[i]], -1), i, narrower[i], f"up_{i}")
            y = (y + pointwise(x, narrower[i], self.outputs, f"up_{i}_out")) * HALF_POWER
            bins = octaves[last - i].shape[1]
            results.append(y[:, :bins])
            if i > 0:
                x, y = gradients_in_order(upsample(x[:, bins:]), upsample(y[:, bins:]))
        return results
