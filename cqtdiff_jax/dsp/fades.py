"""The fade that every join of two signals uses."""

import numpy as np
from jaxtyping import Float


def rise(t: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """A raised cosine from 0 at t ≤ 0 to 1 at t ≥ 1."""
    fade = np.clip(t, 0.0, 1.0)
    between = (fade > 0) & (fade < 1)  # Mostly few, and the sine is dear.
    fade[between] = np.sin(np.pi / 2 * fade[between]) ** 2
    return fade
