"""What speaks for each candidate, in each frame and band of a gap. Trained weights depend on all of this."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.repair.donors.bands import frame_size
from cqtdiff_jax.repair.donors.candidates import CENTRES, Candidates

_MEMORIES_SECONDS = (0.05, 0.35)
_BAND_FLOOR, _OVERALL_FLOOR = 1e-3, 1e-8  # As shares of the context's power.
_TINY = 1e-20

Array = Any
"""NumPy's in a repair, and JAX's in training."""


class Evidence(NamedTuple):
    """Levels are logarithms of power, counted from the context's mean power in each band."""

    by_donor: Array
    """[frames, bands, donors, features]"""
    shared: Array
    """[frames, bands, features]"""
    donor_levels: Array
    """[frames, bands, donors]"""
    edge_errors: Array
    """[frames, bands, donors]: how much louder the recording is than the donor at the gap's edges."""
    other_levels: Array
    """[frames, bands, 3]: of the model's fill, the coherent fill, and the context nearby."""
    seconds_inside: Array
    """[frames, 1]: from the nearest frame of context."""


def gather(candidates: Candidates) -> tuple[Evidence, Float[np.ndarray, " _bands"]]:
    """The evidence, and the power that a level of 0 stands for."""
    c, hop = candidates, frame_size(candidates.sample_rate) / 4 / candidates.sample_rate
    mean = c.own_powers[c.heard].mean(0)
    unit = mean + _OVERALL_FLOOR * mean.sum() + _TINY

    def level(powers: np.ndarray) -> np.ndarray:
        return np.log(powers / unit + _BAND_FLOOR)

    context, seen = level(c.own_powers[c.heard]), c.donor_heard[:, c.heard, None]
    spread = context.std(0)
    errors = (context - level(c.donor_powers[:, c.heard])) * seen
    sizes = np.where(seen, np.abs(errors), spread)
    apart = (np.flatnonzero(c.heard) - c.inside[:, None]) * hop
    near, far = (_kernel(apart, seconds) for seconds in _MEMORIES_SECONDS)
    donors, model = level(c.donor_powers[:, c.inside]), level(c.own_powers[c.inside])
    coherent_powers = c.overlap(c.coherent, c.coherent)
    coherent, nearby, edge_errors = level(coherent_powers), far @ context, near @ errors

    def log(size: np.ndarray) -> np.ndarray:
        return np.log(size + 0.05)

    def overall(x: np.ndarray) -> np.ndarray:
        return x.mean(-1, keepdims=True)

    misses = [
        log(near @ sizes),
        log(_smooth(far @ sizes, -1)),
        log(overall(near @ sizes)),
        log(overall(far @ sizes)),
    ]
    trust = np.exp(-6 * (misses[3] - misses[3].min(0)))
    consensus = (trust * donors).sum(0) / trust.sum(0)
    dissent, misfit = np.abs(donors - consensus), np.log(1.01 - c.fits)[:, None, None]
    by_donor = [
        *misses,
        *(2 * (miss - miss.min(0)) for miss in misses[1:]),
        misfit / 2,
        misfit - misfit.min(),
        edge_errors / 2,
        (donors - consensus) / 2,
        log(_smooth(dissent, 1)),
        log(_smooth(overall(dissent), 1)),
        (donors - model) / 3,
        donors / 3,
    ]

    seconds = np.abs(apart).min(1, keepdims=True)
    agreement = c.overlap(c.model, c.coherent) / (np.sqrt(c.own_powers[c.inside] * coherent_powers) + _TINY)
    fitted, crossed = np.log(c.left_over.clip(0, 3) + 0.003) / 2
    shared = [
        np.log(seconds / 0.1 + 0.1),
        np.log(len(c.inside) * hop / 0.3),
        np.log(np.array(CENTRES[: len(unit)]) / 1000) / 2,
        np.log(unit / unit.sum()) / 5 + 1.2,
        spread - 1,
        overall(spread) - 1,
        model / 3,
        (model - nearby) / 2,
        (coherent - model) / 2,
        (coherent - consensus) / 2,
        _smooth(agreement, 0),
        fitted,
        crossed,
        _smooth(crossed, -1),
        overall(crossed),
        misfit.min() / 2,
    ]
    evidence = Evidence(
        _features([np.broadcast_to(x, donors.shape).transpose(1, 2, 0) for x in by_donor]),
        _features([np.broadcast_to(x, model.shape) for x in shared]),
        donors.transpose(1, 2, 0),
        edge_errors.transpose(1, 2, 0),
        _features([model, coherent, nearby]),
        seconds,
    )
    return Evidence(*(part.astype(np.float32, copy=False) for part in evidence)), unit


def power_of(level: Array, xp: Any = np) -> Array:
    """The inverse of a level, in the units that `gather` returns."""
    return xp.maximum(xp.exp(level) - _BAND_FLOOR, 0.01 * _BAND_FLOOR)


def _kernel(apart: Float[np.ndarray, "gap context"], seconds: float) -> Float[np.ndarray, "gap context"]:
    """Means over the first `seconds` or so of context on each side, in which the nearer side counts more."""
    kernel = np.zeros(apart.shape)
    for side in (apart < 0, apart > 0):
        distance = np.where(side, np.abs(apart), 1e6)
        nearest = distance.min(1, keepdims=True)
        weights = np.exp((nearest - distance) / seconds)
        kernel += weights / weights.sum(1, keepdims=True) / (nearest + seconds)
    return (kernel / kernel.sum(1, keepdims=True)).astype(np.float32)


def _smooth(x: np.ndarray, axis: int) -> np.ndarray:
    """A mean over five neighbours."""
    places = np.arange(x.shape[axis])
    return np.mean([x.take(places + shift, axis, mode="clip") for shift in range(-2, 3)], axis=0)


def _features(arrays: list[np.ndarray]) -> np.ndarray:
    return np.stack(arrays, -1, dtype=np.float32, casting="same_kind")
