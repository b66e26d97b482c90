"""Whether the events inside a gap came back. Distances between spectra favour a blur; this score does not."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from cqtdiff_jax.evaluation.metrics import mel
from cqtdiff_jax.evaluation.metrics.signals import Audio, as_mask, as_pair, at_rate, check_duration

_BANDS, _LOWEST_HZ = 40, 50.0
_FLOOR = 1e-5  # Of the reference's mean power in a band: 50 dB below it.
_RISE_FRAMES = 2
_FRAMES_AT_ONCE = 4096


def onset_correlation(
    reference: ArrayLike, restored: ArrayLike, in_gap: ArrayLike, sample_rate: int
) -> float:
    """The correlation of onset strength inside the gaps: 1 if all events are back, about 0 if none is.

    Onset strength is the mean rise of a log-mel spectrogram over 20 ms, every 10 ms. Frames are pooled over
    the gaps and channels. Where either signal has no onsets at all, or under three frames count, it is 0.
    """
    reference, restored = as_pair(reference, restored)
    check_duration(reference, sample_rate, 0, "the onset score")
    gaps = np.broadcast_to(as_mask(in_gap, reference).reshape(len(reference), -1), reference.shape)
    centres = np.arange(0, len(reference), mel.HOP * sample_rate / mel.RATE).astype(int)
    strengths = []
    for channel, gap in enumerate(gaps.T):
        # A frame counts if it, and the one that it is compared with, are centred in a gap.
        inside = gap[centres]
        frames = np.flatnonzero(inside[_RISE_FRAMES:] & inside[:-_RISE_FRAMES]) + _RISE_FRAMES
        if len(frames):
            strengths.append(
                _strengths(np.stack([reference[:, channel], restored[:, channel]], 1), sample_rate, frames)
            )
    if sum(part.shape[1] for part in strengths) < 3:
        return 0.0
    pair = np.concatenate(strengths, 1)
    return float(np.corrcoef(pair)[0, 1]) if pair.std(1).min() > 1e-9 else 0.0


def _strengths(
    pair: Audio, sample_rate: int, frames: Int[np.ndarray, " kept"]
) -> Float[np.ndarray, "2 kept"]:
    edges = np.linspace(np.log1p(_LOWEST_HZ / 700), np.log1p(mel.RATE / 2 / 700), _BANDS + 2)
    shares = mel.triangles(np.log1p(np.fft.rfftfreq(512, 1 / mel.RATE) / 700), edges)
    powers = []
    for signal in pair.T:
        padded = np.pad(at_rate(signal, sample_rate, mel.RATE), (mel.WINDOW // 2, mel.WINDOW))
        size = _FRAMES_AT_ONCE * mel.HOP
        blocks = (
            padded[first : first + size + mel.WINDOW - 1]
            for first in range(0, len(padded) - mel.WINDOW + 1, size)
        )
        powers.append(np.concatenate([mel.magnitudes(block, 512) ** 2 @ shares for block in blocks]))
    levels = np.log(np.array(powers) + _FLOOR * powers[0][frames].mean() + 1e-20)
    return np.maximum(levels[:, frames] - levels[:, frames - _RISE_FRAMES], 0).mean(2)
