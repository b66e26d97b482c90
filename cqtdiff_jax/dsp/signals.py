"""The types of a signal and of the mask of its known samples."""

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
