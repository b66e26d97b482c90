"""Buffers that were played again, as when a driver is late with the next one.

The copy equals the audio just before it. So does each period of a synthesiser's note, but that begins with
an onset and goes on smoothly, whereas a buffer's first playing is smooth and its second begins with a break.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from cqtdiff_jax.damage.detect.findings import Span
from cqtdiff_jax.damage.detect.prediction import ORDER, Signal, decibels, errors, power
from cqtdiff_jax.damage.kinds import REPEAT
from cqtdiff_jax.dsp.ar_fit import least_squares

_SHORTEST = 16  # Samples in a buffer.
_LONGEST_SECONDS = 0.2
_LONGEST_STUTTER_SECONDS = 1.0  # Of all copies of one buffer.
_KEY = 8  # Samples that are compared first.
_VARIED = 12  # Different values in a buffer. Quiet audio and pulse waves repeat by chance.
_BLUR = 24  # Samples by which a codec or resampler may move a break.
_PROBE = 64  # Samples beside a break that are looked for earlier on.
_PROBE_LEFT = 0.15  # Of their power, when the match is subtracted.
_ALIKE_DB = -14.0  # What is left of a coded copy when its original is subtracted.
_CONTRAST_DB = 12.0  # By which that is less than for the audio on either side.
_BREAK_DB = 6.0  # The errors at the start of a copy, over those at the start of its original.
_MARGIN_SECONDS = 0.002  # Around a coded copy.


def find_repeats(x: Signal, places: Sequence[int], rate: int) -> Iterator[Span]:
    """The copies, without their originals. `places` are the signal's `surprises`."""
    longest, exact = round(_LONGEST_SECONDS * rate), np.zeros(len(x), bool)
    for start, stop in _exact_copies(x, longest, round(_LONGEST_STUTTER_SECONDS * rate)):
        exact[start:stop] = True
        yield Span(start, stop, REPEAT)
    margin = round(_MARGIN_SECONDS * rate)
    for place in places:
        if not exact[max(place - _BLUR, 0) : place + _BLUR].any():
            # The break is the start of a copy, or its end.
            as_start, as_stop = (_lag(x, at, longest) for at in (place + _BLUR, place - _BLUR - _PROBE))
            for start, stop in ((place, place + as_start), (place - as_stop, place)):
                if stop > start and _is_coded_copy(x, start, stop):
                    yield Span(start - margin, min(stop + margin, len(x)), REPEAT)


def _exact_copies(x: Signal, longest: int, longest_stutter: int) -> Iterator[tuple[int, int]]:
    done = 0
    for place, lag in _matches(x, longest):
        if place < done:
            continue
        first, last = max(place - longest_stutter, lag), min(place + longest_stutter + 1, len(x))
        differ = first + np.flatnonzero(x[first:last] != x[first - lag : last - lag])
        split = np.searchsorted(differ, place)
        start = int(differ[split - 1]) + 1 if split else first
        stop = int(differ[split]) if split < len(differ) else last
        done = stop
        # Samples next to a copy may match by chance.
        whole = stop - start >= lag and (stop - start) % lag <= 4 and stop - start < longest_stutter
        if whole and start >= lag + ORDER and len(np.unique(x[start : start + lag])) >= _VARIED:
            # In noise a break may not show, but a single exact copy is evidence enough.
            needed = -_BREAK_DB if stop - start < 2 * lag else _BREAK_DB
            if _break_db(x, start, lag) > needed:
                yield start, stop


def _matches(x: Signal, longest: int) -> list[tuple[int, int]]:
    """Each place whose next samples equal those a lag before, among places that the waveform itself picks."""
    bend = np.abs(np.diff(x[: len(x) - _KEY], 2))
    places = np.flatnonzero((bend[1:-1] > bend[:-2]) & (bend[1:-1] > bend[2:]))
    keys = np.zeros(len(places))
    for offset in range(_KEY):
        keys += x[places + offset] * np.sqrt(offset + np.pi)
    order = np.argsort(keys, kind="stable")
    later, lags = places[order][1:], np.diff(places[order])
    same = (np.diff(keys[order]) == 0) & (lags >= _SHORTEST) & (lags <= longest)
    later, lags = later[same], lags[same]
    for share in (4, 2):  # A copy reaches this far on one side at least.
        ahead, back = np.minimum(later + lags // share, len(x) - 1), np.maximum(later - lags // share, lags)
        holds = (x[ahead] == x[ahead - lags]) | (x[back] == x[back - lags])
        later, lags = later[holds], lags[holds]
    later, lags = later[np.argsort(later)], lags[np.argsort(later)]
    confirmed = np.flatnonzero(lags[1:] == lags[:-1])
    return list(zip(later[confirmed].tolist(), lags[confirmed].tolist(), strict=True))


def _lag(x: Signal, at: int, longest: int) -> int:
    """How long before `at` the slopes are most like those that follow it; 0 if none are like them."""
    shortest = _PROBE + 2 * _BLUR
    if at < 2 * shortest or at + _PROBE >= len(x):
        return 0
    probe, earlier = np.diff(x[at : at + _PROBE + 1]), np.diff(x[max(at - longest, 0) : at - 2 * _BLUR + 1])
    energies = np.cumsum(np.concatenate([[0], earlier**2]))
    distances = energies[_PROBE:] - energies[:-_PROBE] - 2 * np.correlate(earlier, probe) + probe @ probe
    return shortest + int(distances[::-1].argmin()) if distances.min() < _PROBE_LEFT * (probe @ probe) else 0


def _is_coded_copy(x: Signal, start: int, stop: int) -> bool:
    lag = stop - start
    if start < 2 * lag + _BLUR + 4 * ORDER or stop + lag > len(x):
        return False

    def unlike_db(first: int) -> float:
        own = slice(first + _BLUR, first + lag - _BLUR)
        return decibels(power(x[own] - x[own.start - lag : own.stop - lag]) / power(x[own]))

    inside = unlike_db(start)
    if inside > _ALIKE_DB or inside + _CONTRAST_DB > min(unlike_db(start - lag), unlike_db(stop)):
        return False
    return _break_db(x, start, lag, _BLUR) > _BREAK_DB or _break_db(x, stop, 2 * lag, _BLUR) > 2 * _BREAK_DB


def _break_db(x: Signal, start: int, lag: int, blur: int = 0) -> float:
    """How much worse prediction is at the start of a copy than at the start of its original."""
    a = least_squares(x[max(start - lag - 16 * ORDER, 0) : start - blur], ORDER)
    copy, original = (x[at - ORDER - blur : at + blur + _SHORTEST // 2] for at in (start, start - lag))
    return decibels(power(errors(copy, a)) / power(errors(original, a)))
