"""Wild samples: floats that no sound explains, as a flipped bit or an overwritten sector leaves them.

Float audio may exceed full scale, and some programs store it at the scale of integers. So a sample is judged
against the loudest sound, which lasts or dies away, as a wild value does not.
"""

import numpy as np
from jaxtyping import Bool, Float

_LEAST = 4.0  # Times full scale. Nothing smaller is wild.
_ABSURD = 2.0**40  # Anything larger is wild, even at the scale of 32-bit integers.
_LEAP = 16.0  # How many times the loudest sound a wild sample is.
_CHUNK, _STRAYS = 64, 3  # The level of a chunk of samples is its peak without its few largest.
_LASTING = 16  # A level that so many chunks reach is a sound's.


def wild_samples(audio: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    """Which samples are NaN, infinite, or far above both full scale and all the sound around them.

    `audio` is [frames] or [frames, channels], and should hold a second or more. Ordinary audio costs only a
    search for its peak.
    """
    if audio.min(initial=0) >= -_LEAST and audio.max(initial=0) <= _LEAST:
        return np.zeros(audio.shape, bool)
    size = np.nan_to_num(np.abs(audio), nan=np.inf, posinf=np.inf)
    chunks = np.pad(size.T.ravel(), (0, -size.size % _CHUNK), "wrap").reshape(-1, _CHUNK)
    levels = np.partition(chunks, -1 - _STRAYS)[:, -1 - _STRAYS].astype(float)
    levels = np.sort(levels[levels <= _ABSURD])
    loudest, *louder = levels[-min(_LASTING, len(levels) // 2 + 1) :].tolist() or [0.0]
    for level in louder:
        if level <= max(_LEAP * loudest, _LEAST):
            loudest = level
    return size > np.float64(np.clip(_LEAP * loudest, _LEAST, _ABSURD))


def tamed(audio: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """A copy with zero for each wild sample."""
    return np.where(wild_samples(audio), 0, audio)
