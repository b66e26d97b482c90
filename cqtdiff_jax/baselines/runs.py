"""Runs of unknown samples, and the stretches of signal around them."""

import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax.errors import InputError

Signal = Float[np.ndarray, " samples"]
Mask = Bool[np.ndarray, " samples"]
Piece = Float[np.ndarray, " _samples"]
"""A signal whose length is its own."""


def zero_filled(signal: Signal, known: Mask) -> tuple[Signal, Mask]:
    """Check a baseline's input. Returns a float64 copy with zeros for the unknown samples, and the mask."""
    signal, known = np.asarray(signal, np.float64), np.asarray(known, bool)
    if signal.ndim != 1 or known.shape != signal.shape:
        raise InputError(
            f"signal has shape {signal.shape} and known {known.shape}: give one channel and a mask as long"
        )
    signal = np.where(known, signal, 0.0)
    if not np.isfinite(signal).all():
        raise InputError("the signal has NaN or infinite samples outside its gaps: mark them as gaps too")
    return signal, known


def find_runs(known: Mask) -> list[tuple[int, int]]:
    """The start and stop of each run of unknown samples."""
    framed = np.concatenate([[True], known, [True]])
    edges = np.flatnonzero(framed[1:] != framed[:-1]).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def find_clusters(known: Mask, apart: int, span: float = np.inf) -> list[tuple[int, int]]:
    """Join runs with fewer than `apart` samples between them, while they cover no more than `span`."""
    clusters: list[tuple[int, int]] = []
    for start, stop in find_runs(known):
        if clusters and start - clusters[-1][1] < apart and stop - clusters[-1][0] <= span:
            clusters[-1] = (clusters[-1][0], stop)
        else:
            clusters.append((start, stop))
    return clusters


def fast_length(n: int) -> int:
    """A length of at least n, and at most a quarter more, whose FFT is quick."""
    return min(odd << (-(-n // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))
