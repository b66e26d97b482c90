"""The checks and conversions that every metric makes of its input."""

import numbers

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from cqtdiff_jax.audio import resample
from cqtdiff_jax.errors import InputError

Audio = Float[np.ndarray, "frames channels"]

# 120 dB over full scale. The models of hearing run in float32, and overflow on a fill that has blown up.
_LOUDEST = 1e6
_MOST_CHANNELS = 64


def as_audio(audio: ArrayLike, name: str = "the audio") -> Audio:
    """`audio` as finite float64 [frames, channels]."""
    audio = np.asarray(audio)
    if audio.dtype in (np.int16, np.int32):
        audio = audio / -float(np.iinfo(audio.dtype).min)
    if audio.dtype.kind != "f":
        raise InputError(f"{name} has type {audio.dtype}; give floats with full scale at 1, int16 or int32")
    if audio.ndim not in (1, 2) or (audio.ndim == 2 and audio.shape[1] > max(len(audio), _MOST_CHANNELS)):
        raise InputError(f"{name} has shape {audio.shape}; give [frames] or [frames, channels]")
    if audio.size == 0:
        raise InputError(f"{name} is empty; give at least one sample")
    audio = audio.reshape(len(audio), -1).astype(np.float64, copy=False)
    finite = np.abs(audio) <= np.finfo(np.float32).max
    if not finite.all():
        frame = np.flatnonzero(~finite.all(axis=1))[0]
        raise InputError(f"{name} is NaN or infinite at frame {frame}; fill or zero such samples first")
    return audio


def as_pair(reference: ArrayLike, restored: ArrayLike) -> tuple[Audio, Audio]:
    """Both signals as finite float64 [frames, channels] of one shape."""
    reference, restored = as_audio(reference, "the reference"), as_audio(restored, "the restored audio")
    if reference.shape != restored.shape:
        raise InputError(
            f"the reference has {reference.shape} frames and channels, the restored audio {restored.shape}; "
            "give two aligned versions of one recording"
        )
    return reference, restored


def as_mask(in_gap: ArrayLike, reference: Audio) -> np.ndarray:
    """`in_gap` as booleans, [frames] or [frames, channels], of which some are true."""
    in_gap = np.asarray(in_gap)
    if in_gap.dtype != bool or in_gap.shape not in (reference.shape, reference.shape[:1]):
        raise InputError(
            f"in_gap is {in_gap.dtype} of shape {in_gap.shape}; give a boolean for each of the "
            f"{len(reference)} frames, or for each frame and channel"
        )
    if not in_gap.any():
        raise InputError("no sample is in a gap, so there is no gap to score; mark at least one")
    return in_gap


def check_duration(audio: Audio, sample_rate: int, seconds: float, metric: str) -> None:
    """Stop unless `sample_rate` is a rate, and `audio` lasts as long as `metric` needs."""
    if not (isinstance(sample_rate, numbers.Real) and sample_rate >= 1000 and sample_rate % 1 == 0):
        raise InputError(f"the sample rate is {sample_rate!r}; give whole hertz, at least 1000")
    if len(audio) / sample_rate < seconds:
        raise InputError(
            f"the audio lasts {len(audio) / sample_rate:.3g} s; give {metric} at least {seconds:g} s"
        )


def at_rate(signal: Float[np.ndarray, " n"], from_rate: int, to_rate: int) -> Float[np.ndarray, " m"]:
    """One channel as a model of hearing takes it: bounded, at the model's rate, in float32."""
    bounded = np.clip(signal, -_LOUDEST, _LOUDEST)
    return np.ascontiguousarray(resample(bounded, int(from_rate), to_rate), dtype=np.float32)
