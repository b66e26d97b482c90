"""Changing the sample rate."""

import numpy as np
import soxr
from jaxtyping import Float


def resample(
    audio: Float[np.ndarray, "frames ..."], from_rate: float, to_rate: float
) -> Float[np.ndarray, "new_frames ..."]:
    """Resample along the first axis, with linear phase and no delay. Float32 stays float32."""
    audio = np.asarray(audio)
    if audio.dtype != np.float32:
        audio = audio.astype(np.float64, copy=False)
    if from_rate == to_rate:
        return audio
    columns = np.ascontiguousarray(audio.reshape(len(audio), int(np.prod(audio.shape[1:]))))
    quality = "HQ" if audio.dtype == np.float32 else "VHQ"
    resampled = soxr.resample(columns, from_rate, to_rate, quality=quality)
    return resampled.reshape(len(resampled), *audio.shape[1:])
