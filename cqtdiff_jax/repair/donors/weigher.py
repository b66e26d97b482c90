"""The weigher: a tiny network that turns the evidence in one frame and band into the recipe for it.

It sees how well things match and never a waveform. `scripts/donors/train_weigher.py` trains it.
"""

import functools
from collections.abc import Mapping
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy

from cqtdiff_jax.repair.donors.evidence import Array, Evidence, power_of

_MOST_GAIN = 1.6  # Above 1, so that a fill that is right but a little weak needs no donor added.
_INSISTENCE, _INSISTENCE_SECONDS = 4.0, 0.08


class Mix(NamedTuple):
    """For each frame and band."""

    model: Array
    coherent: Array
    """The gains of these two fills. Their sum is the part of the result that is meant to be in phase."""
    power: Array
    """Of the result. Donors make up what the sum lacks of it."""
    shares: Array
    """Each donor's share in that, on a last axis."""


@functools.cache
def trained_weights() -> dict[str, np.ndarray]:
    return safetensors.numpy.load(
        (resources.files("cqtdiff_jax") / "assets/weigher.safetensors").read_bytes()
    )


def weigh(weights: Mapping[str, Array], evidence: Evidence, insist: bool = False, xp: Any = np) -> Mix:
    """With `insist`, the donors have their way, except at the edges. `xp` is NumPy, or JAX's twin of it."""

    def layer(name: str, x: Array) -> Array:
        flat = x.reshape(-1, x.shape[-1]) @ weights[f"{name}.kernel"] + weights[f"{name}.bias"]
        return flat.reshape(*x.shape[:-1], -1)

    def softmax(x: Array) -> Array:
        x = xp.exp(x - x.max(-1, keepdims=True))
        return x / x.sum(-1, keepdims=True)

    def sigmoid(x: Array) -> Array:
        return 0.5 + 0.5 * xp.tanh(x / 2)

    # Each donor is judged on its own, and the judgements are pooled by attention.
    hidden = xp.maximum(layer("donor", evidence.by_donor) + layer("shared", evidence.shared)[..., None, :], 0)
    verdict = layer("verdict", hidden)
    shares = softmax(verdict[..., 0])
    levels = evidence.donor_levels + sigmoid(verdict[..., 1]) * evidence.edge_errors
    level = (shares * levels).sum(-1, keepdims=True)
    doubt = (shares * xp.abs(levels - level)).sum(-1, keepdims=True)
    pooled = (shares[..., None, :] @ hidden)[..., 0, :]

    summary = [pooled, evidence.shared, xp.log(doubt + 0.05), (evidence.other_levels - level) / 2]
    y = layer(
        "out", xp.maximum(layer("second", xp.maximum(layer("first", xp.concatenate(summary, -1)), 0)), 0)
    )
    push = insist * _INSISTENCE * xp.minimum(evidence.seconds_inside / _INSISTENCE_SECONDS, 1) ** 2
    mix = softmax(xp.concatenate([y[..., :1] + push[..., None], y[..., 1:4]], -1))
    level = (mix * xp.concatenate([level, evidence.other_levels], -1)).sum(-1) + xp.tanh(y[..., 4])
    return Mix(
        _MOST_GAIN * sigmoid(y[..., 5] - push), _MOST_GAIN * sigmoid(y[..., 6]), power_of(level, xp), shares
    )
