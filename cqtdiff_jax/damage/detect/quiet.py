"""Dropouts to near silence, as dither, resampling or a lossy codec leave them.

One is a sudden fall in power and a sudden rise, with all between far below even the quieter moments around.
Waveforms have such lulls by chance too, above all in the bass, so it must also look like a cut.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cqtdiff_jax.damage.detect.findings import Span
from cqtdiff_jax.damage.detect.flat import is_rest
from cqtdiff_jax.damage.detect.prediction import Signal, decibels, errors, power
from cqtdiff_jax.damage.detect.voids import voids
from cqtdiff_jax.damage.kinds import FADED, NEAR_SILENCE
from cqtdiff_jax.dsp.ar_fit import least_squares

Power = Float[np.ndarray, " hops"]

_HOPS_PER_SECOND = 4000
_CONTEXT_HOPS = 160
_BLUR_HOPS = 16  # how far outside a dip its true edge may lie
_MOST_RISES = 16  # a codec's pre-echo swells in several steps before the sound returns


class _Scale(NamedTuple):
    window: int
    """In hops: the stretches on either side of an edge, and the shortest dropout."""
    edge_db: float
    depth_db: float


# Waveforms pass through short lulls all the time, so a short dropout must be deeper.
_SCALES = (_Scale(3, edge_db=17, depth_db=22), _Scale(16, edge_db=12, depth_db=15))
_PREDICTOR_ORDER = 16
# A coded silence of these lengths is this deep in level and in slope.
_CODED_SECONDS, _CODED_DEPTH_DB, _CODED_SLOPE_DB = (0.0025, 0.01), (29, 24), (17, 10)
_SHORTEST_FADED_SECONDS = 0.004
_FADED_DEPTH_DB = 35
_STILL_SECONDS = 0.005
_PRE_ECHO_SECONDS = 0.006  # A codec's noise may swell for this long before the sound returns.
_AROUND_SECONDS = 0.03  # the sound on each side that a lull is compared with
_SILENT_DB, _SILENT_SECONDS = 40, 0.012  # No waveform has a lull this deep and this long by chance.
_SHARP_EDGE_DB = 20
_FULL_EDGE_DB = -15  # An edge that is further under the sound around it is the end of a fade.


def quiet_dropouts(x: Signal, rate: int, longest: int, lossy: bool = False) -> Iterator[Span]:
    """The dropouts, which may overlap. A faded one may yet be a rest."""
    spans = list(_near_zero(x, rate, longest, lossy))
    yield from spans
    if lossy:
        cuts = [each for each in spans if each.kind == NEAR_SILENCE]
        for span in _at_an_offset(x, rate, longest):
            if not any(each.start < span.stop and span.start < each.stop for each in cuts):
                cuts.append(span)
                yield span
        for span in voids(x, rate, longest):
            covered = (min(each.stop, span.stop) - max(each.start, span.start) for each in cuts)
            if max(covered, default=0) < span.stop - span.start - _PRE_ECHO_SECONDS * rate:
                yield span


def _at_an_offset(x: Signal, rate: int, longest: int) -> Iterator[Span]:
    """A filter against DC, as in Opus, moves a silence away from zero. Its changes are still faint."""
    lag, context = _edge_length(rate), round(_AROUND_SECONDS * rate)
    for start, stop, kind in _near_zero(x[lag:] - x[:-lag], rate, longest, lossy=True):
        if kind == NEAR_SILENCE and stop - start >= _STILL_SECONDS * rate:
            # A lull in the treble alone, over a bass that goes on, is no dropout.
            middle = x[start + (stop - start) // 4 : stop - (stop - start) // 4]
            bends = middle - np.linspace(middle[:lag].mean(), middle[-lag:].mean(), len(middle))
            around = min(x[start - context : start].var(), x[stop + lag : stop + lag + context].var())
            if decibels(around / power(bends)) > _CODED_DEPTH_DB[0]:
                yield Span(start, stop + lag, NEAR_SILENCE)


def _near_zero(x: Signal, rate: int, longest: int, lossy: bool) -> Iterator[Span]:
    hop = max(round(rate / _HOPS_PER_SECOND), 2)
    hops = x[: len(x) - len(x) % hop].reshape(-1, hop)
    sample = np.abs(x[::31])
    if not sample.any():
        return
    # Nothing counts as quieter than dither at the signal's own resolution.
    floor = max(sample[sample > 0].min() / 2, 1e-6 * sample.max()) ** 2
    powers = np.einsum("ij,ij->i", hops, hops) / hop + floor
    for scale in _SCALES:
        for fall, rise in _dips(powers, scale, longest // hop):
            reach = min(scale.window, (rise - fall) // 2 + 1) * hop
            start = _change_point(x, (fall - _BLUR_HOPS) * hop, fall * hop + reach, floor)
            stop = _change_point(x, rise * hop - reach, (rise + _BLUR_HOPS) * hop, floor)
            if stop - start <= 1:
                continue
            is_cut = _is_cut(x, start, stop, rate, floor) and not is_rest(x, start, stop, rate)
            if is_cut or (lossy and _is_cut_with_pre_echo(x, start, stop, rate, floor)):
                yield Span(start, stop, NEAR_SILENCE)
            elif _is_empty(x, start, stop, rate):
                yield Span(start, stop, FADED)


def _edge_length(rate: int) -> int:
    """A millisecond, or enough samples to have a power."""
    return max(rate // 1000, 8)


def _is_empty(x: Signal, start: int, stop: int, rate: int) -> bool:
    """Whether the middle of a lull is long and deep enough to be a silence, whatever its edges are like."""
    context, quarter = round(_AROUND_SECONDS * rate), (stop - start) // 4
    if start < context or stop + context > len(x) or stop - start < _SHORTEST_FADED_SECONDS * rate:
        return False
    around = min(x[start - context : start].var(), x[stop : stop + context].var())
    return bool(decibels(around / power(x[start + quarter : stop - quarter])) > _FADED_DEPTH_DB)


def _is_cut(x: Signal, start: int, stop: int, rate: int, floor: float) -> bool:
    """Whether a lull is emptier than chance allows, or the signal breaks off at both of its edges."""
    context, blur = max(round(_AROUND_SECONDS * rate), 8 * _PREDICTOR_ORDER), _edge_length(rate)
    if start < context or stop + context > len(x):
        return False
    before, inside, after = x[start - context : start], x[start:stop], x[stop : stop + context]
    depth_db = decibels(min(before.var(), after.var()) / (np.mean(inside**2) + floor))
    slopes = [np.mean(np.diff(part) ** 2) + floor for part in (inside, before, after)]
    silent = depth_db >= _SILENT_DB and len(inside) >= _SILENT_SECONDS * rate
    empty = silent or decibels(min(slopes[1:]) / slopes[0]) >= 35
    edges = (before[-blur:], inside[:blur]), (after[:blur], inside[-blur:])
    sharpness_db = min(decibels(np.mean(loud**2) / (np.mean(quiet**2) + floor)) for loud, quiet in edges)
    if sharpness_db >= _SHARP_EDGE_DB and (empty or _is_coded_silence(before, inside, after, rate, floor)):
        return True
    if sharpness_db < 12 and len(inside) >= 0.01 * rate:  # In a synthetic note, even a ramp is a surprise.
        return False
    entry_db = _surprise_db(x[start - context : start + blur], 2 * blur, floor)
    exit_db = _surprise_db(x[stop - blur : stop + context][::-1], 2 * blur, floor)
    return min(entry_db, exit_db) >= 17 and entry_db + exit_db >= 54


def _is_cut_with_pre_echo(x: Signal, start: int, stop: int, rate: int, floor: float) -> bool:
    """Whether the signal breaks off into a deep silence, and is back as soon as a codec's blur allows."""
    context, blur, quarter = round(_AROUND_SECONDS * rate), _edge_length(rate), (stop - start) // 4
    if start < context or stop + context > len(x) or stop - start < _SILENT_SECONDS * rate:
        return False
    before, after = x[start - context : start], x[stop : stop + context]
    middle = x[start + quarter : stop - quarter].var() + floor
    return (
        decibels(min(before.var(), after.var()) / middle) >= _SILENT_DB
        and decibels(power(before[-blur:]) / (power(x[start : start + blur]) + floor)) >= _SHARP_EDGE_DB
        and decibels(power(before[-blur:]) / power(before)) >= _FULL_EDGE_DB
        and decibels(power(after[: round(_PRE_ECHO_SECONDS * rate)]) / power(after)) >= _FULL_EDGE_DB
    )


def _is_coded_silence(before: Signal, inside: Signal, after: Signal, rate: int, floor: float) -> bool:
    """A codec spreads noise into a silence from both ends, so only its middle shows how deep it is."""
    if len(inside) < _CODED_SECONDS[0] * rate:
        return False
    middle = inside[len(inside) // 4 : -(len(inside) // 4)]
    depth = min(before.var(), after.var()) / (np.mean(middle**2) + floor)
    slope_depth = min(np.diff(before).var(), np.diff(after).var()) / (np.diff(middle).var() + floor)
    return all(
        decibels(ratio) >= np.interp(len(inside) / rate, _CODED_SECONDS, needed)
        for ratio, needed in ((depth, _CODED_DEPTH_DB), (slope_depth, _CODED_SLOPE_DB))
    )


def _surprise_db(x: Signal, edge: int, floor: float) -> float:
    """How far the worst error of linear prediction in the last `edge` samples exceeds its usual error."""
    past = np.pad(x[:-edge] * np.hanning(len(x) - edge), _PREDICTOR_ORDER)
    a = least_squares(past, _PREDICTOR_ORDER, noise_floor=1e-7 + floor / (power(past) * len(past)))
    error = errors(x, a) ** 2
    return decibels(error[-edge:].max() / (error[:-edge].mean() + floor / 4))


def _dips(powers: Power, scale: _Scale, longest: int) -> Iterator[tuple[int, int]]:
    """The first hop of each dip and the first after it."""
    window = scale.window
    if len(powers) < 4 * window:
        return
    smooth = np.convolve(powers, np.full(window, 1 / window), "valid")
    # The windows leave out the hop between them, which holds the edge.
    drop = smooth[: -window - 1] / smooth[window + 1 :]
    falls = _peaks(drop, 10 ** (scale.edge_db / 10)) + window + 1
    rises = _peaks(1 / drop, 10 ** (scale.edge_db / 10)) + window
    depth = 10 ** (scale.depth_db / 10)
    # Every click ends in a fall. Those that do not fall below the sound before them are ruled out at once.
    late = falls[falls >= _CONTEXT_HOPS]
    lower = smooth[late[:, None] - np.arange(window + 1, _CONTEXT_HOPS + 1)] < 10 * smooth[late, None]
    falls = np.setdiff1d(falls, late[lower.sum(axis=1) > lower.shape[1] // 4])
    for fall in falls.tolist():
        first = np.searchsorted(rises, fall + window - 1)
        ends = [rise for rise in rises[first : first + _MOST_RISES].tolist() if rise - fall <= longest]
        if not ends:
            continue
        before = _lower_quartile(smooth[max(fall - _CONTEXT_HOPS, 0) : fall - window])
        for rise in ends:
            inside, loudest = powers[fall:rise].mean(), smooth[fall : max(rise - window, fall) + 1].max()
            if loudest * 10 > before:
                break
            around = min(before, _lower_quartile(smooth[rise + 1 : rise + _CONTEXT_HOPS]))
            if inside * depth <= around and loudest * 10 <= around:
                yield fall, rise


def _peaks(values: Power, threshold: float) -> Int[np.ndarray, " peaks"]:
    """The highest place in each stretch above `threshold`."""
    above = np.flatnonzero(values > threshold)
    stretch = np.cumsum(np.diff(above, prepend=-2) > 1)
    by_height = np.lexsort((-values[above], stretch))
    return above[by_height[np.diff(stretch, prepend=0) > 0]]


def _lower_quartile(values: Power) -> float:
    return float(np.partition(values, len(values) // 4)[len(values) // 4])


def _change_point(x: Signal, start: int, stop: int, floor: float) -> int:
    """The likeliest place for x[start:stop] to change from noise of one power to noise of another."""
    start = max(start, 0)
    energy = np.cumsum(x[start:stop] ** 2 + floor)
    left = np.arange(1, len(energy))
    right = len(energy) - left
    cost = left * np.log(energy[:-1] / left) + right * np.log((energy[-1] - energy[:-1]) / right + floor)
    return start + 1 + int(cost.argmin())
