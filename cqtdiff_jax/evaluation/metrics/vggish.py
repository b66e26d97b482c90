"""VGGish (Hershey et al. 2017) as an embedding: its last layer before ReLU and PCA, a frame each 0.96 s."""

import functools
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.metrics import mel
from cqtdiff_jax.evaluation.metrics.signals import at_rate
from cqtdiff_jax.models.storage.torch_file import read_tensors

Weights = dict[str, Array]

_PATCH_FRAMES, _MEL_BANDS, _FFT_SIZE = 96, 64, 512
_CONVOLUTIONS = ("features.0", "features.3", "features.6", "features.8", "features.11", "features.13")
_POOLED = ("features.0", "features.3", "features.8", "features.13")
_DENSE = ("embeddings.0", "embeddings.2", "embeddings.4")


def load_vggish(path: Path) -> Callable[[Float[np.ndarray, " n"], int], Float[np.ndarray, "frames dim"]]:
    """Read torchvggish's state dict. No code in the file is run."""
    tensors, weights, width = read_tensors(path), {}, 1
    for layer in (*_CONVOLUTIONS, *_DENSE):
        if layer == _DENSE[0]:
            width *= _PATCH_FRAMES * _MEL_BANDS // 4 ** len(_POOLED)
        inputs = (width,) if layer in _DENSE else (width, 3, 3)
        weight, bias = tensors.get(f"{layer}.weight"), tensors.get(f"{layer}.bias")
        if weight is None or bias is None or bias.ndim != 1 or weight.shape != (len(bias), *inputs):
            raise InputError(
                f"{path} is not VGGish: its layer {layer} is missing or misshapen; "
                "give torchvggish's vggish-10086976.pth"
            )
        weights[f"{layer}.weight"] = jnp.asarray(weight, jnp.float32)
        weights[f"{layer}.bias"] = jnp.asarray(bias, jnp.float32)
        width = len(bias)
    return functools.partial(_embed, weights)


def _embed(
    weights: Weights, signal: Float[np.ndarray, " n"], sample_rate: int
) -> Float[np.ndarray, "frames dim"]:
    signal = at_rate(signal, sample_rate, mel.RATE)
    # HTK's mel scale, whose factor cancels: the bands are triangles on it, from 125 to 7500 Hz.
    bins = np.log1p(np.fft.rfftfreq(_FFT_SIZE, 1 / mel.RATE) / 700)
    bands = mel.triangles(bins, np.linspace(np.log1p(125 / 700), np.log1p(7500 / 700), _MEL_BANDS + 2))
    length = (_PATCH_FRAMES - 1) * mel.HOP + mel.WINDOW
    starts = range(0, len(signal) - length + 1, _PATCH_FRAMES * mel.HOP)
    frames = np.empty((len(starts), len(weights[f"{_DENSE[-1]}.bias"])), np.float32)
    for index, start in enumerate(starts):
        patch = np.log(mel.magnitudes(signal[start : start + length], _FFT_SIZE) @ bands + 0.01)
        with jax.default_matmul_precision("highest"):
            frames[index] = _network(weights, patch.astype(np.float32))
    return frames


@jax.jit
def _network(weights: Weights, patch: Float[Array, "96 64"]) -> Float[Array, " dim"]:
    x = patch[None, :, :, None]
    for layer in _CONVOLUTIONS:
        layout = ("NHWC", "OIHW", "NHWC")
        x = jax.lax.conv_general_dilated(
            x, weights[f"{layer}.weight"], (1, 1), "SAME", dimension_numbers=layout
        )
        x = jax.nn.relu(x + weights[f"{layer}.bias"])
        if layer in _POOLED:
            _, frames, bands, width = x.shape
            x = x.reshape(1, frames // 2, 2, bands // 2, 2, width).max(axis=(2, 4))
    x = x.ravel()
    for layer in _DENSE:
        x = weights[f"{layer}.weight"] @ x + weights[f"{layer}.bias"]
        x = x if layer == _DENSE[-1] else jax.nn.relu(x)
    return x
