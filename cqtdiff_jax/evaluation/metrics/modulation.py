"""PEMO-Q's modulation filters, and the similarity of two signals behind them (Huber and Kollmeier 2006)."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.dsp.kernels import kernel
from cqtdiff_jax.evaluation.metrics.auditory_model import BANDS, OUTPUT_RATE, Excitation

_FRAME = OUTPUT_RATE // 100
_CENTRES = np.array([0, 5, *(10 * (5 / 3) ** np.arange(6))])
_WIDTHS = np.maximum(5, _CENTRES / 2)
_POLES = np.exp((-np.pi * _WIDTHS + 2j * np.pi * _CENTRES) / OUTPUT_RATE)
_INAUDIBLE = 1e-6  # In model units: far under any audible change, far over rounding errors.


@kernel
def _moments(
    reference: Excitation, test: Excitation, pole: complex, envelope: bool, state: Float[np.ndarray, " state"]
) -> Float[np.ndarray, "6 frames"]:
    """Behind one modulation filter, each frame's means of r, t, r², t², rt (t assimilated) and |t|."""
    a, b, gain = pole.real, pole.imag, 1 - abs(pole)
    means = np.empty((6, len(reference) // _FRAME))
    for frame in range(means.shape[1]):
        sums = np.zeros(6 * BANDS)
        for n in range(frame * _FRAME, (frame + 1) * _FRAME):
            r_in, t_in = reference[n], test[n]
            for i in range(BANDS):
                r = gain * r_in[i] + a * state[i] - b * state[BANDS + i]
                r_imag = b * state[i] + a * state[BANDS + i]
                t = gain * t_in[i] + a * state[2 * BANDS + i] - b * state[3 * BANDS + i]
                t_imag = b * state[2 * BANDS + i] + a * state[3 * BANDS + i]
                state[i], state[BANDS + i], state[2 * BANDS + i], state[3 * BANDS + i] = r, r_imag, t, t_imag
                if envelope:
                    r, t = np.sqrt(r * r + r_imag * r_imag), np.sqrt(t * t + t_imag * t_imag)
                sums[5 * BANDS + i] += abs(t)
                # Assimilation: what is missing disturbs less than what is added.
                t = (r + t) / 2 if abs(t) < abs(r) else t
                sums[i] += r
                sums[BANDS + i] += t
                sums[2 * BANDS + i] += r * r
                sums[3 * BANDS + i] += t * t
                sums[4 * BANDS + i] += r * t
        for k in range(6):
            total = 0.0
            for i in range(BANDS):
                total += sums[k * BANDS + i]
            means[k, frame] = total / (_FRAME * BANDS)
    return means


def frame_similarity(
    reference: Iterable[Excitation], test: Iterable[Excitation]
) -> tuple[Float[np.ndarray, " frames"], Float[np.ndarray, " frames"]]:
    """PSM in frames of 10 ms, and the test's level in each: the mean magnitude of its representation.

    PSM is the correlation over time and bands in each modulation channel, weighted by the test's energy.
    """
    states = np.zeros((len(_POLES), 4 * BANDS))
    filters = list(zip(_POLES, _CENTRES > 10, states, strict=True))
    blocks = [[_moments(*pair, *each) for each in filters] for pair in zip(reference, test, strict=True)]
    r, t, rr, tt, rt, level = np.concatenate(blocks, axis=-1).swapaxes(0, 1)
    tiny = _INAUDIBLE**2
    variances = (np.maximum(rr - r * r, 0) + tiny) * (np.maximum(tt - t * t, 0) + tiny)
    correlation = (rt - r * t + tiny) / np.sqrt(variances)
    return np.average(correlation, axis=0, weights=tt + tiny), level.mean(axis=0)
