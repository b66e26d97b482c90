"""The fade that every join of two signals uses."""

import numpy as np
from jaxtyping import Float


def rise(t: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """A raised cosine from 0 at t ≤ 0 to 1 at t ≥ 1."""
    return np.sin(np.pi / 2 * np.clip(t, 0, 1)) ** 2
