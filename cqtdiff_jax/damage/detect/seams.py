"""The evidence that the audio after a gap is the very next sample of the audio before it.

It is a log-likelihood ratio, in nats. An autoregressive model is fitted to both sides, and explains the start
of each side twice: as the sequel of the other, and as a new start. Noise joins anything, and so has no
evidence to give, however smooth its seam is.
"""

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.damage.detect.prediction import TINY, Signal, errors, power

Sides = Float[np.ndarray, "2 _frames"]
"""The audio before a seam and after it, both leading away from it."""

LONGEST_SIDE = 3000
"""The most samples of a side that a model is fitted to."""

# The order of each model and the samples of each side that it is fitted to, at two rates. The short ones
# follow speech as it changes, and the long one knows the phase of each partial.
_RATES = 16000, 48000
_MODELS = np.array([[(16, 256), (32, 640), (160, 1024)], [(32, 512), (64, 1600), (256, LONGEST_SIDE)]])
_ROUGH = -6.0  # The mean evidence of the short models, below which the sides plainly do not join.
_DEGREES = 5  # Of Student's t. Errors have heavy tails, since a voice is driven by pulses.
_NEAR, _FAR = 64, 256  # Errors next to the seam, which show their usual power.
_NOISE = 1e-4 * np.random.default_rng(0).standard_normal((2, LONGEST_SIDE))  # It keeps a test tone inexact.
_RIVAL = 2.0  # How many times the evidence for a cut that does lose audio counts against the seam.


def seam_evidence(before: Signal, after: Signal, gap: int, rate: int, quick: bool = False) -> float:
    """The evidence that nothing lies between two signals, against the loss of `gap` samples.

    It is minus infinity if the sides plainly do not join. `quick` takes a first doubt for that, which spares
    most losses the slower models.
    """
    share = np.interp(rate, _RATES, (0, 1))
    room, scores, rivals = min(len(before), len(after)), list[float](), list[list[float]]()
    for order, length in np.rint((1 - share) * _MODELS[0] + share * _MODELS[1]).astype(int).tolist():
        if len(scores) == 2 and np.mean(scores) < _ROUGH:
            return -np.inf
        length = min(length, room)
        order = min(order, length // 4)
        sides = np.stack([before[::-1][:length], after[:length]])
        mean, noise = sides.mean(), sides.std() * _NOISE[:, :length]
        model = _Model(sides - mean + noise, order)
        scores.append(model.evidence(sides - mean + noise))
        if quick and scores[-1] < 0 and len(scores) == 1:
            return -np.inf
        # A steady tone that lost a whole number of periods joins too. It then also joins if as many
        # samples again are left out: before the seam, around it, or after it.
        rivals.append([])
        for skip in (gap, gap // 2, 0):
            rival = before[::-1][skip:][:order], after[gap - skip :][:order]
            fits = min(map(len, rival)) == order
            rivals[-1].append(model.evidence(np.stack(rival) - mean + noise[:, :order]) if fits else np.nan)
    tried = [each for each in np.mean(rivals, axis=0).tolist() if not np.isnan(each)]
    return float(np.mean(scores) - _RIVAL * max(0, *tried)) if tried else 0.0


class _Model:
    """Burg's method on both sides, with the most weight next to the seam."""

    def __init__(self, sides: Sides, order: int) -> None:
        weights = np.cos(np.linspace(0, np.pi / 2, sides.shape[1], endpoint=False)) ** 2
        forward, backward, a = sides, sides, np.eye(1, order + 1)[0]
        # Row m predicts sample m of a new start from those before it, with a variance of its own.
        self._starts, reflections = np.zeros((order, order)), np.zeros(order)
        for m in range(order):
            self._starts[m, : m + 1] = a[m::-1]
            forward, backward = forward[:, 1:], backward[:, :-1]
            weight = weights[: forward.shape[1]]
            energy = ((forward**2 + backward**2) @ weight).sum() + TINY
            reflections[m] = k = -2 * ((forward * backward) @ weight).sum() / energy
            forward, backward = forward + k * backward, backward + k * forward
            a[: m + 2] = a[: m + 2] + k * a[m + 1 :: -1]
        self._log_variances = np.cumsum(-np.log(np.maximum(1 - reflections[::-1] ** 2, TINY)))[::-1]
        self._a = a
        own = [errors(side[: order + _FAR], a[::-1]) for side in sides]
        self._variances = np.array([[max(power(each), power(each[:_NEAR]))] for each in own])

    def evidence(self, sides: Sides) -> float:
        """The mean for both directions of time."""
        sides = sides[:, : len(self._starts)]
        seamed = np.r_[sides[0, ::-1], sides[1]]
        as_sequel = np.stack([errors(seamed[::-1], self._a), errors(seamed, self._a)])
        as_start = sides @ self._starts.T * np.exp(-self._log_variances / 2)
        return float(self._log_variances.sum() + self._cost(as_start) - self._cost(as_sequel)) / 2

    def _cost(self, error: Sides) -> float:
        return float((_DEGREES + 1) / 2 * np.log1p(error**2 / (_DEGREES * self._variances)).sum())
