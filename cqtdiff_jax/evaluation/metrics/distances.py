"""The two plain distances: between log spectra, and between waveforms inside the gaps."""

import numpy as np
from numpy.typing import ArrayLike

from cqtdiff_jax.dsp.stft import frames_of, spectra
from cqtdiff_jax.evaluation.metrics.signals import as_mask, as_pair

_WINDOW, _HOP = 2048, 512
_POWER_FLOOR = 1e-10
_FRAMES_AT_ONCE = 512


def lsd(reference: ArrayLike, restored: ArrayLike) -> float:
    """Log-spectral distance (the paper's eq. 14): 0 for equal signals, and lower is better.

    The mean over frames and channels of the RMS over bins of log₁₀|X|² − log₁₀|X̂|². Frames are centred,
    under a Hann window of 2048 samples with a hop of 512, and 1e-10 is added to the power.
    """
    padding = ((_WINDOW // 2, _WINDOW // 2), (0, 0))
    frames, restored_frames = (
        frames_of(np.pad(audio, padding).T, _WINDOW, _HOP).swapaxes(0, 1)
        for audio in as_pair(reference, restored)
    )
    total = 0.0
    for start in range(0, len(frames), _FRAMES_AT_ONCE):
        pair = frames[start : start + _FRAMES_AT_ONCE], restored_frames[start : start + _FRAMES_AT_ONCE]
        changed = (pair[0] != pair[1]).any(axis=-1)
        power, restored_power = (np.abs(spectra(x[changed], "backward")) ** 2 + _POWER_FLOOR for x in pair)
        total += np.sqrt(np.mean(np.log10(power / restored_power) ** 2, axis=-1)).sum()
    return float(total / (frames.shape[0] * frames.shape[1]))


def gap_sdr(reference: ArrayLike, restored: ArrayLike, in_gap: ArrayLike) -> float:
    """Signal-to-distortion ratio in dB, pooled over the samples where `in_gap` is true. Higher is better.

    `in_gap` is boolean, [frames] or [frames, channels]. Silence in the gaps scores 0 and an exact fill +inf;
    any other fill scores −inf where the reference is silent.
    """
    reference, restored = as_pair(reference, restored)
    in_gap = as_mask(in_gap, reference)
    signal = np.sum(reference[in_gap] ** 2)
    distortion = np.sum((reference[in_gap] - restored[in_gap]) ** 2)
    if distortion == 0:
        return np.inf
    return float(10 * (np.log10(signal) - np.log10(distortion))) if signal > 0 else -np.inf
