"""Writing audio that a listener will compare."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio import write_audio
from cqtdiff_jax.evaluation.excerpts import SAMPLE_RATE

_HIGHEST_PEAK = 32767 / 32768


def write_at_one_level(
    paths: Sequence[Path],
    signals: Sequence[Float[np.ndarray, " length"]],
    subtype: str,
    rate: int = SAMPLE_RATE,
) -> None:
    """If one signal would clip, all are turned down alike: neither clipping nor level gives a system away."""
    peak = max(float(np.abs(signal).max()) for signal in signals)
    gain = _HIGHEST_PEAK / max(peak, _HIGHEST_PEAK)
    for path, signal in zip(paths, signals, strict=True):
        write_audio(path, gain * signal[:, None], rate, subtype)
