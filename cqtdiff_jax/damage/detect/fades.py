"""The fades with which a player hides a dropout, and how they differ from the ends of two notes.

A side is the audio next to a dropout, turned so that it runs towards it: its last sample is at the edge.
"""

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.damage.detect.prediction import TINY, Signal, decibels, errors, power
from cqtdiff_jax.dsp.ar_fit import least_squares

_ORDER = 12
_NOISE_FLOOR = 1e-4  # The predictor ignores fainter bands, since rounding there does not fade.
_SECONDS = np.geomspace(0.0003, 0.03, 25)  # The lengths that are tried.
_LEAST_REFERENCE = 200  # Errors before a fade, which show their usual power.
_DEGREES = 6  # Of Student's t. Its tails are heavy, as no curve of gain is exact.
_EVIDENCE = 8.0  # The log-likelihood by which a fade must beat a cut.

_LONGEST_SECONDS = 0.018  # A slower fade is a note's release.
_EVEN = 0.45  # The evidence for one length, as a share of that for two. A note's attack and release differ.
_UNEVEN_LEVELS_DB = 15.0
_LEAST_ALIKE = 0.2  # The cosine between the spectra of the two sides.


def fade_length(sides: list[Signal], rate: int) -> tuple[int, bool]:
    """The likeliest length of both fades, 0 for a cut; and whether they are those of a dropout."""
    lengths = _SECONDS[_SECONDS * rate < 0.6 * min(map(len, sides))] * rate
    if min(map(len, sides)) < 12 * _ORDER or not len(lengths):
        return 0, False
    ramps = (np.arange(int(lengths[-1]) + _ORDER, 0, -1) / lengths[:, None]).clip(max=1)
    gains, lengths = np.concatenate([ramps, np.sin(ramps * np.pi / 2) ** 2]), np.tile(lengths, 2).astype(int)
    evidence = np.array([_evidence(side, gains, lengths) for side in sides])
    if evidence.sum(axis=0).max() < _EVIDENCE:
        return 0, False
    length = int(lengths[evidence.sum(axis=0).argmax()])
    even = evidence.sum(axis=0).max() >= _EVEN * evidence.max(axis=1).sum()
    quick_and_even = length <= _LONGEST_SECONDS * rate and even
    return length, bool(quick_and_even and _are_alike([side[:-length] for side in sides]))


def _evidence(
    side: Signal, gains: Float[np.ndarray, "fades frames"], lengths: np.ndarray
) -> Float[np.ndarray, " fades"]:
    """How much likelier the end of `side` is under each curve of gain than at full strength."""
    judged = gains.shape[1] - _ORDER
    a = least_squares(side[: -judged // 2], _ORDER, noise_floor=_NOISE_FLOOR)
    plain = errors(side, a)[::-1] ** 2
    sums = np.concatenate([[0], np.cumsum(plain)])
    ends = np.minimum(lengths + np.maximum(lengths, _LEAST_REFERENCE), len(plain))
    usual = ((sums[ends] - sums[lengths]) / (ends - lengths))[:, None] + TINY
    restored = side[-gains.shape[1] :] / np.maximum(gains, 0.01)
    faded = (np.convolve(restored.ravel(), a)[: gains.size].reshape(gains.shape) * gains)[:, _ORDER:] ** 2
    gains, step = gains[:, _ORDER:], np.abs(side[side != 0]).min(initial=1)
    spread = usual * (gains**2 + 0.003) + np.minimum((a @ a) * step**2 / 12, usual)
    saved = _cost(plain[:judged][::-1], usual) - _cost(faded, spread)
    return np.sum(saved, axis=1, where=gains < 1)


def _cost(squares: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.log(variance) / 2 + (_DEGREES + 1) / 2 * np.log1p(squares / (_DEGREES * variance))


def _are_alike(sides: list[Signal]) -> bool:
    """Whether the music goes on about as loud, and with some of the same partials."""
    length = min(map(len, sides))
    before, after = (np.abs(np.fft.rfft(side[-length:] * np.hanning(length))) for side in sides)
    cosine = before @ after / (np.linalg.norm(before) * np.linalg.norm(after) + TINY)
    return cosine > _LEAST_ALIKE and abs(decibels(power(before) / power(after))) < _UNEVEN_LEVELS_DB
