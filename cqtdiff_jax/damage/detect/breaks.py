"""Splices: points where samples went missing, after which the waveform carries on as before.

Wherever prediction fails, two explanations compete. A click is a few samples whose replacement mends the
prediction. A splice is a point up to which the past predicts the signal, and from which the future does.
Errors are counted in units of their usual variance, so that both explanations are log-likelihood ratios.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from cqtdiff_jax.damage.detect.findings import Span
from cqtdiff_jax.damage.detect.prediction import (
    ORDER,
    TINY,
    Filter,
    Mask,
    Signal,
    decibels,
    errors,
    power,
    precision,
)
from cqtdiff_jax.damage.kinds import SPLICE
from cqtdiff_jax.dsp.ar_fit import clear_rows, least_squares
from cqtdiff_jax.dsp.stft import frames_of

SURPRISE = 5.5
"""An error of this many times the usual RMS is looked into."""

_CONTEXT = 640  # Samples on each side, to fit the predictor.
_NEAR = 256  # Errors on each side, to measure their variance.
_SLACK = 8  # Samples by which a break may begin after the largest error.
_ONSET_DB = 12.0  # Errors that differ by this much between the two sides mark a note or a drum.

_LONGEST_CLICK_SECONDS = 0.003
_SAMPLE_COST = 9.0  # What each sample of a click must explain.

_SPLICE_SECONDS = 0.0014  # Replaced on each side.
_SPLICE_DB, _SURE_SPLICE_DB = 21.0, 30.0
_SPLICE_LEAD = 10.0  # Over the explanation as a click.
_SPLICE_LEFT_DB = 6.0
# Against the break that cutting the same music at random makes; and if the level then rises by `_RISE_DB`.
_FAINTEST_SPLICE_DB, _FAINTEST_RISING_DB, _RISE_DB = -27.0, -8.0, 6.0
_LONE_DB = 12.0  # A break that tops all errors on both sides by this much may be that much fainter.
_ALONE_DB = 5.0  # Over all other errors nearby: a sawtooth or a voice breaks once in every period.
_ALONE_SECONDS = 0.035


def find_splices(x: Signal, known: Mask, places: Sequence[int], rate: int) -> Iterator[Span]:
    """The splices among the `known` samples. `places` are the signal's `surprises`."""
    longest = int(np.clip(_LONGEST_CLICK_SECONDS * rate, 32, 256))
    usable, explained, half = known.copy(), ~known, round(_SPLICE_SECONDS * rate)
    reach = max(_CONTEXT + longest, round(_ALONE_SECONDS * rate))
    for place in places:
        usable[max(place - _SLACK, 0) : place + _SLACK] = False
    for place in places:
        if (
            min(place, len(x) - place) < longest + 3 * ORDER
            or explained[place - _SLACK : place + _SLACK].any()
        ):
            continue
        first = max(place - reach, 0)
        near = slice(first, place + reach)
        if (point := _splice_near(x[near], usable[near], place - first, longest)) is not None:
            span = Span(max(first + point - half, 0), min(first + point + half, len(x)), SPLICE)
            explained[span.start : span.stop] = True
            yield span


def _splice_near(x: Signal, usable: Mask, place: int, longest: int) -> int | None:
    """The first sample after the splice, if that is what happened at `place`."""
    usable = usable.copy()
    usable[: max(place - _CONTEXT - longest, 0)] = usable[place + _CONTEXT + longest :] = False
    usable[place - longest // 2 : place + longest] = False
    clear = clear_rows(usable, ORDER)
    if clear.sum() < 6 * ORDER:
        return None
    a = least_squares(x, ORDER, usable)
    forward = errors(x, a)
    sides = forward[:place][clear[:place]][-_NEAR:], forward[place:][clear[place:]][:_NEAR]
    variances = [power(side) for side in sides if len(side)]
    variance = max(variances)
    nearby = forward[place - 2 * ORDER : place + _SLACK]
    if decibels(nearby @ nearby / variance - len(nearby)) < _SPLICE_DB - 1:
        return None  # Too little for a splice, as at most of a drum's surprises.
    point, as_splice = _likeliest_splice(x, forward, a, place, variance)
    steady = decibels(variance / min(variances)) < _ONSET_DB
    if decibels(as_splice) <= (_SPLICE_DB if steady else _SURE_SPLICE_DB):
        return None
    if as_splice <= _as_click(forward, a, place, longest, variance) + _SPLICE_LEAD:
        return None
    return point if _is_splice(x, a, point, variance, as_splice) else None


def _as_click(forward: Signal, a: Filter, place: int, longest: int, variance: float) -> float:
    """The most squared error that replacing some samples removes, less the cost of those samples.

    That error is gᵀP⁻¹g for the gradient g and precision P of those samples. The Cholesky factor of a
    longer span holds those of the shorter ones, so one product tries every start and length.
    """
    first = place - longest + 1
    gradient = np.correlate(forward[first - ORDER : place + _SLACK + longest], a, "valid")
    whitener = np.linalg.inv(np.linalg.cholesky(precision(a, np.arange(longest))))
    spans = frames_of(gradient, longest).copy()
    gains = np.cumsum((spans @ whitener.T) ** 2, axis=1) / variance
    return float((gains - _SAMPLE_COST * np.arange(1, longest + 1)).max())


def _likeliest_splice(
    x: Signal, forward: Signal, a: Filter, place: int, variance: float
) -> tuple[int, float]:
    """The first sample after the likeliest splice, and the squared error that goes with it."""
    first, last = place - ORDER - _SLACK, place + _SLACK
    ahead = forward[first - ORDER : last] ** 2
    behind = errors(x[first : last + 2 * ORDER], a[::-1]) ** 2
    saved = np.cumsum((ahead - behind)[::-1])[::-1][: last - first] / variance
    return first + int(saved.argmax()), float(saved.max())


def _is_splice(x: Signal, a: Filter, point: int, variance: float, explained: float) -> bool:
    """Whether the break is clean, stands alone, and runs through the whole sound and not one instrument."""
    before, after = errors(x[:point], a) ** 2, errors(x[point:], a[::-1]) ** 2
    left_db = decibels(max(before[-ORDER:].mean(), after[:ORDER].mean()) / variance)
    if left_db > _SPLICE_LEFT_DB + max(decibels(explained) - _SURE_SPLICE_DB, 0) / 2:
        return False
    peak = (errors(x[point - ORDER : point + ORDER], a) ** 2).max()
    # One other break may be the far edge of a repeated buffer. A waveform has them on both sides.
    leads = [decibels(peak / (side.max() + TINY)) for side in (before, after)]
    if max(leads) < (_ALONE_DB if min(leads) > _ALONE_DB / 2 else 2 * _ALONE_DB):
        return False
    skips = np.linspace(ORDER, min(point, len(x) - point, _CONTEXT) - ORDER, 15).astype(int)
    cuts = [np.r_[x[point - skip - ORDER : point - skip], x[point : point + ORDER]] for skip in skips]
    at_random = np.median([ORDER * power(errors(cut, a)) for cut in cuts]) / variance
    rise = decibels(power(x[point : point + _CONTEXT]) / power(x[max(point - _CONTEXT, 0) : point]))
    faintest = _FAINTEST_RISING_DB if rise > _RISE_DB else _FAINTEST_SPLICE_DB
    return rise < _ONSET_DB and decibels(explained / at_random) > faintest - _LONE_DB * (
        min(leads) > _LONE_DB
    )
