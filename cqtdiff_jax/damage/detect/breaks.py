"""Clicks and splices: short breaks in a waveform that then carries on as before.

Wherever prediction fails, two explanations compete. A click is a few samples whose replacement mends the
prediction. A splice is a point up to which the past predicts the signal, and from which the future does.
Errors are counted in units of their usual variance, so that both explanations are log-likelihood ratios.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cqtdiff_jax.damage.detect import prediction
from cqtdiff_jax.damage.detect.findings import Span
from cqtdiff_jax.damage.detect.prediction import ORDER, Filter, Mask, Signal, decibels, errors, power
from cqtdiff_jax.damage.kinds import CLICK, SENSITIVITY, SPLICE

SURPRISE = 5.5
"""An error of this many times the usual RMS is looked into."""

_CONTEXT = 640  # Samples on each side, to fit the predictor.
_NEAR = 256  # Errors on each side, to measure their variance.
_SLACK = 8  # Samples by which a break may begin after the largest error.
_PASSES = 3  # A loud click hides the softer ones beside it until it is out of the way.
_ONSET_DB = 12.0  # Errors that differ by this much between the two sides mark a note or a drum.

_LONGEST_CLICK_SECONDS = 0.003
_SHORT_CLICK = 24  # Samples. These are tried first, which is quicker, and keeps two clicks in a row apart.
_SAMPLE_COST = 9.0  # What each sample of a click must explain.
# What a click of so many samples must explain for each. Picks and drum machines reach nearly this.
_CLICK_SAMPLES, _CLICK_DB = (1, 4, 10), (21.0, 23.0, 26.0)
_SURE_CLICK_DB = 50.0
_NEARLY = 0.85  # Of the longest click: what is longer has probably not ended.
_CLICK_LEFT_DB = 4.0  # The errors that its removal may leave.
_FAINTEST_CLICK_DB = -30.0  # Its peak, against the music's RMS.

_SPLICE_SECONDS = 0.0014  # Replaced on each side.
_SPLICE_DB, _SURE_SPLICE_DB = 21.0, 30.0
_SPLICE_LEAD = 10.0  # Over the explanation as a click.
_SPLICE_LEFT_DB = 6.0
# Against the break that cutting the same music at random makes; and if the level then rises by `_RISE_DB`.
_FAINTEST_SPLICE_DB, _FAINTEST_RISING_DB, _RISE_DB = -27.0, -8.0, 6.0
_LONE_DB = 12.0  # A break that tops all errors on both sides by this much may be that much fainter.
_ALONE_DB = 5.0  # Over all other errors nearby: a sawtooth or a voice breaks once in every period.
_ALONE_SECONDS = 0.035


def find_breaks(
    x: Signal, known: Mask, places: Sequence[int], rate: int, sensitivity: float
) -> Iterator[Span]:
    """The clicks and splices among the `known` samples. `places` are the signal's `surprises`."""
    longest = int(np.clip(_LONGEST_CLICK_SECONDS * rate, 32, 256))
    x, usable, explained = x.copy(), known.copy(), ~known
    reach = max(_CONTEXT + longest, round(_ALONE_SECONDS * rate))
    for _ in range(_PASSES):
        changed = []
        for place in places:
            usable[max(place - _SLACK, 0) : place + _SLACK] = False
        for place in places:
            if min(place, len(x) - place) < longest + 3 * ORDER:
                continue
            if explained[place - _SLACK : place + _SLACK].any():
                continue
            first = max(place - reach, 0)
            near = slice(first, place + reach)
            if found := _explain(x[near], usable[near], place - first, longest, rate, sensitivity):
                yield Span(first + found.start, first + found.stop, found.kind)
                explained[first + found.start : first + found.stop] = True
                if found.kind == CLICK:
                    usable[place - _SLACK : place + _SLACK] = known[place - _SLACK : place + _SLACK]
                    changed.append(place // prediction.HOP)
        if not changed:
            return
        places = prediction.surprises(x, SURPRISE, np.unique(np.add.outer(changed, [-1, 0, 1])))


def _explain(x: Signal, usable: Mask, place: int, longest: int, rate: int, sensitivity: float) -> Span | None:
    """What happened at `place`, if it is damage. A click is also taken out of `x`."""
    usable = usable.copy()
    usable[: max(place - _CONTEXT - longest, 0)] = usable[place + _CONTEXT + longest :] = False
    usable[place - longest // 2 : place + longest] = False
    clear = prediction.clear_rows(usable)
    if clear.sum() < 6 * ORDER:
        return None
    a = prediction.fit(x, usable)
    forward = errors(x, a)
    sides = forward[:place][clear[:place]][-_NEAR:], forward[place:][clear[place:]][:_NEAR]
    variances = [power(side) for side in sides if len(side)]
    variance = max(variances)
    nearby = forward[place - 2 * ORDER : place + _SLACK]
    if decibels(nearby @ nearby / variance - len(nearby)) < _SPLICE_DB - 1:
        return None  # Too little for either explanation, as at most of a drum's surprises.
    start, stop, as_click = _likeliest_click(forward, a, place, _SHORT_CLICK, variance)
    if not _is_whole(forward, start, stop, as_click, variance, longest):
        start, stop, as_click = _likeliest_click(forward, a, place, longest, variance)
    point, as_splice = _likeliest_splice(x, forward, a, place, variance)
    steady = decibels(variance / min(variances)) < _ONSET_DB
    if as_splice > as_click - _SAMPLE_COST * (stop - start) + _SPLICE_LEAD:
        needed_db = _SPLICE_DB if steady else _SURE_SPLICE_DB
        if decibels(as_splice) > needed_db and _is_splice(x, a, point, variance, as_splice):
            half = round(_SPLICE_SECONDS * rate)
            return Span(max(point - half, 0), min(point + half, len(x)), SPLICE)
        return None
    each_db = decibels(as_click / (stop - start + 1))
    if each_db < np.interp(stop - start, _CLICK_SAMPLES, _CLICK_DB) + 2 * (SENSITIVITY - sensitivity):
        return None
    mended = prediction.interpolated(x, np.arange(start, stop), a)
    left = errors(mended[start - ORDER : stop + ORDER], a)
    peak = np.abs(x[start:stop] - mended[start:stop]).max()
    # A drum's first samples can be replaced too, but the sound that follows is new.
    goes_on = stop - start > _NEARLY * longest or (not steady and variances[-1] > variances[0])
    if goes_on and each_db < _SURE_CLICK_DB:
        return None
    if decibels(power(left) / variance) > _CLICK_LEFT_DB + max(decibels(as_click) - _SURE_CLICK_DB, 0) / 2:
        return None
    if decibels(peak**2 / (mended.var() + prediction.TINY)) < _FAINTEST_CLICK_DB:
        return None
    x[start:stop] = mended[start:stop]
    return Span(start, stop, CLICK)


def _likeliest_click(
    forward: Signal, a: Filter, place: int, longest: int, variance: float
) -> tuple[int, int, float]:
    """The start and stop of the samples best replaced, and the squared error that this removes.

    That error is gᵀP⁻¹g for the gradient g and precision P of those samples. The Cholesky factor of a
    longer span holds those of the shorter ones, so one product tries every start and length.
    """
    first = place - longest + 1
    gradient = np.correlate(forward[first - ORDER : place + _SLACK + longest], a, "valid")
    whitener = np.linalg.inv(np.linalg.cholesky(prediction.precision(a, np.arange(longest))))
    spans = sliding_window_view(gradient, longest).copy()
    gains = np.cumsum((spans @ whitener.T) ** 2, axis=1) / variance
    start, last = divmod(int((gains - _SAMPLE_COST * np.arange(longest)).argmax()), longest)
    return first + start, first + start + last + 1, float(gains[start, last])


def _is_whole(forward: Signal, start: int, stop: int, removed: float, variance: float, longest: int) -> bool:
    """Whether a short click is all there is to it. A soft one may be an edge of a longer pulse."""
    reach = 0 if decibels(removed) > _SURE_CLICK_DB else longest
    around = forward[start - ORDER - reach : stop + reach]
    left = around @ around / variance - removed
    return stop - start <= _SHORT_CLICK // 2 and left < 2 * reach + ORDER * 10 ** (_CLICK_LEFT_DB / 10)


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
    leads = [decibels(peak / (side.max() + prediction.TINY)) for side in (before, after)]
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
