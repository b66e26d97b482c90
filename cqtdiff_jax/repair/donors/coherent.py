"""The part of a gap that the donors' waveforms predict: a least-squares fit to its context in each band."""

import numpy as np
from jaxtyping import Complex, Float

from cqtdiff_jax.dsp.stft import power

_RIDGE, _LEAST_RIDGE = 0.03, 1e-4
_TINY = 1e-20


def fit_donors(
    own: Complex[np.ndarray, "frames bins"],
    donors: Complex[np.ndarray, "donors frames bins"],
    weights: Float[np.ndarray, " frames"],
    shares: Float[np.ndarray, "bins bands"],
    middle: int,
) -> tuple[Complex[np.ndarray, "frames bins"], Float[np.ndarray, "3 bands"]]:
    """The donors' best sum, and in each band the context's power and what two fits leave of it.

    The first is the fit itself. For the second, each side of frame `middle` is predicted by a fit to the
    other: any donor with the same note can match one side, but only a true repeat stays in phase.
    """
    used = np.flatnonzero(weights)
    before = weights[:middle].sum() / weights.sum()
    split = np.searchsorted(used, middle) if 0.1 < before < 0.9 else len(used) // 2
    cells = np.concatenate([own[None, used], donors[:, used]]) * np.sqrt(weights[used, None])
    grams = np.stack([_gram(half, shares) for half in np.split(cells, [split], 1)])
    both = grams.sum(0)
    gains = _solve(both)
    crossed = _left_over(grams[0], _solve(grams[1])) + _left_over(grams[1], _solve(grams[0]))
    by_bin = (shares @ gains.astype(np.complex64)).T
    fitted = sum(donor * gain for donor, gain in zip(donors, by_bin, strict=True))
    return np.asarray(fitted), np.stack([both[:, 0, 0].real, _left_over(both, gains), crossed])


def _gram(
    cells: Complex[np.ndarray, "signals frames bins"], shares: Float[np.ndarray, "bins bands"]
) -> Complex[np.ndarray, "bands signals signals"]:
    """The inner products of the signals in each band."""
    rows = np.ascontiguousarray(cells.transpose(2, 0, 1))
    by_bin = (rows.conj() @ rows.swapaxes(1, 2)).astype(np.complex64, copy=False).reshape(len(rows), -1)
    by_band = (shares.T.astype(np.float32) @ by_bin.view(np.float32)).view(np.complex64)
    return by_band.reshape(-1, len(cells), len(cells)).astype(complex)


def _solve(gram: Complex[np.ndarray, "bands _signals _signals"]) -> Complex[np.ndarray, "bands _donors"]:
    """Ridge regression of signal 0 on the others, which holds a donor back the less it explains alone."""
    powers = np.einsum("bkk->bk", gram).real + _TINY
    explained = np.minimum(power(gram[:, 1:, 0]) / (powers[:, 1:] * powers[:, :1]), 1)
    ridge = powers[:, 1:] * (_RIDGE * (1 - explained) / (explained + 0.01) + _LEAST_RIDGE)
    return np.linalg.solve(gram[:, 1:, 1:] + ridge[:, None] * np.eye(ridge.shape[1]), gram[:, 1:, :1])[..., 0]


def _left_over(
    gram: Complex[np.ndarray, "bands _signals _signals"], gains: Complex[np.ndarray, "bands _donors"]
) -> Float[np.ndarray, " bands"]:
    error = np.concatenate([-np.ones((len(gains), 1)), gains], 1)
    return np.maximum(np.einsum("bi,bij,bj->b", error.conj(), gram, error).real, 0)
