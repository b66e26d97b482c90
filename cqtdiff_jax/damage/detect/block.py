"""Running the detectors on one block of a recording, and letting its channels vouch for each other."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.cores import on_all_cores
from cqtdiff_jax.damage import kinds
from cqtdiff_jax.damage.detect.breaks import SURPRISE, find_splices
from cqtdiff_jax.damage.detect.constants import constant_runs
from cqtdiff_jax.damage.detect.dips import find_dips
from cqtdiff_jax.damage.detect.edges import with_edges
from cqtdiff_jax.damage.detect.findings import Finding, Span, joined
from cqtdiff_jax.damage.detect.flat import flat_dropouts
from cqtdiff_jax.damage.detect.prediction import Mask, Signal, power, surprises
from cqtdiff_jax.damage.detect.quiet import quiet_dropouts
from cqtdiff_jax.damage.detect.repeats import find_repeats
from cqtdiff_jax.damage.detect.static import static_bursts
from cqtdiff_jax.damage.detect.zeros import zero_runs
from cqtdiff_jax.damage.wild import wild_samples
from cqtdiff_jax.dsp.runs import merge_runs, runs_of

Signals = Float[np.ndarray, "channels frames"]

LONGEST_SECONDS = 2.0
"""A longer silence is a pause."""

_BURST_MARGIN = 16  # Samples.
_GENTLE = 10 ** (-12 / 10)  # The power in the last millisecond before a silence, against the last ten.


def take_out_wild(signals: Signals, own: slice) -> Iterator[Finding]:
    """Finds NaN, infinity and other wild samples within `own`, and replaces all of them with zero."""
    for channel, (x, wild) in enumerate(zip(signals, wild_samples(signals.T).T, strict=True)):
        if not wild.any():
            continue
        finite = wild & np.isfinite(x)
        # Random bytes, read as floats, are as often tiny as huge. So all of a burst is taken, with a margin.
        bursts = merge_runs(runs_of(finite) + np.array([0, _BURST_MARGIN])) - [0, _BURST_MARGIN]
        for start, stop in bursts.tolist():
            if not finite[start:stop].all():
                wild[max(start - _BURST_MARGIN, 0) : stop + _BURST_MARGIN] = True
        x[wild] = 0
        for start, stop in (own.start + runs_of(wild[own])).tolist():
            kind = kinds.WILD if finite[start:stop].any() else kinds.NOT_FINITE
            yield Finding(start, stop, channel, kind, np.inf)


def take_out_static(signals: Signals, rate: int) -> Iterator[Finding]:
    """Finds bursts of static, and replaces them with zeros, so that they count for no sound."""
    for channel, x in enumerate(signals):
        for start, stop, kind in list(static_bursts(x, round(LONGEST_SECONDS * rate))):
            x[start:stop] = 0
            yield Finding(start, stop, channel, kind, np.inf)


def search(signals: Signals, rate: int, wanted: Collection[str], lossy: bool) -> list[Finding]:
    """The dropouts, and the damage of the `wanted` kinds but clicks."""
    silences = [each for channel, x in enumerate(signals) for each in _silences(x, channel, rate, lossy)]
    silences += _in_other_channels(silences, signals)
    found: list[Finding] = []
    for channel, x in enumerate(signals):
        own = [each for each in silences if each.channel == channel]
        known = _outside(own, len(x))
        for each in own:
            if span := with_edges(x, known, Span(each.start, each.stop, each.kind), rate, lossy):
                found.append(each._replace(start=span.start, stop=span.stop, kind=span.kind))
        known &= _outside((each for each in found if each.channel == channel), len(x))
        zeros = [] if lossy else [_finding(x, channel, z, rate) for z in zero_runs(x, known, rate)]
        found += zeros + _in_other_channels(zeros, signals)
        found += [] if lossy else [_finding(x, channel, run, rate) for run in constant_runs(x, known)]
    if wanted:
        dropouts = joined(found)

        def asked_for(channel: int) -> list[Span]:
            x = signals[channel]
            known = _outside((each for each in dropouts if each.channel == channel), len(x))
            spans = _breaks(x, known, rate, wanted)
            if kinds.DIP in wanted:  # A silence that is no dropout is a rest, and no dip either.
                known &= _outside((each for each in silences if each.channel == channel), len(x))
                spans += find_dips(x, known, rate)
            return spans

        for channel, spans in enumerate(on_all_cores(asked_for, range(len(signals)))):
            for span in spans:
                # Samples go missing from all channels at once, though the break may not show in each.
                channels = range(len(signals)) if span.kind == kinds.SPLICE else [channel]
                found += [
                    _finding(signals[channel], channel, span, rate)._replace(channel=c) for c in channels
                ]
    return found


def _silences(x: Signal, channel: int, rate: int, lossy: bool) -> list[Finding]:
    longest, slack = round(LONGEST_SECONDS * rate), rate // 500
    flat = list(flat_dropouts(x, rate, longest))
    starts, stops = np.array([each[:2] for each in flat]).reshape(-1, 2).T
    cut = np.array([each.kind != kinds.FADED for each in flat], bool)
    quiet = []
    for span in quiet_dropouts(x, rate, longest, lossy):
        # Digital silence is near silence too, but its own edges are exact.
        within = (starts < span.stop) & (stops > span.start)
        same = within & (starts <= span.start + slack) & (stops >= span.stop - slack)
        gentle = span.kind == kinds.FADED or (same.any() and _has_gentle_edges(x, span, rate))
        if not (same if gentle else same & cut).any():
            quiet.append(span)
    cuts = [each for each in flat + quiet if each.kind != kinds.FADED]
    sure = _outside(cuts, len(x))
    faded = [each for each in flat + quiet if each.kind == kinds.FADED and sure[each.start : each.stop].all()]
    return [_finding(x, channel, span, rate) for span in cuts + faded]


def _has_gentle_edges(x: Signal, span: Span, rate: int) -> bool:
    context, edge = rate // 100, max(rate // 1000, 8)
    sides = x[max(span.start - context, 0) : span.start][::-1], x[span.stop : span.stop + context]
    return all(power(each[:edge]) < _GENTLE * power(each) for side in sides for each in (side, np.diff(side)))


def _breaks(x: Signal, known: Mask, rate: int, wanted: Collection[str]) -> list[Span]:
    spans: list[Span] = []
    if set(wanted) - {kinds.DIP}:
        places = surprises(x, SURPRISE)
        if kinds.REPEAT in wanted:
            spans += find_repeats(x, places, rate)
        if kinds.SPLICE in wanted:
            spans += find_splices(x, known & _outside(spans, len(x)), places, rate)
    return spans


def _finding(x: Signal, channel: int, span: Span, rate: int) -> Finding:
    start, stop, kind = span
    sides = x[max(start - rate // 100, 0) : start], x[stop : stop + rate // 100]
    return Finding(start, stop, channel, kind, min(map(power, sides)) ** 0.5)


def _outside(spans: Iterable[Span | Finding], frames: int) -> Mask:
    known = np.ones(frames, bool)
    for span in spans:
        known[span.start : span.stop] = False
    return known


def _in_other_channels(dropouts: list[Finding], signals: Signals) -> list[Finding]:
    """A dropout that is clear in one channel vouches for the others that stand still or fall as quiet."""
    more, listed = [], np.zeros(signals.shape, bool)
    for start, stop, channel, kind, _ in dropouts:
        listed[channel, start:stop] |= kind != kinds.FADED
    for dropout in dropouts:
        if dropout.kind == kinds.FADED:
            continue
        margin = min((dropout.stop - dropout.start) // 8, 8)
        inside = signals[:, dropout.start + margin : dropout.stop - margin]
        if dropout.kind == kinds.ZEROS:
            spread = np.abs(inside).max(axis=1)
        else:
            spread = inside.std(axis=1) if dropout.kind == kinds.NEAR_SILENCE else np.ptp(inside, axis=1)
        for channel in np.flatnonzero(spread <= 2 * spread[dropout.channel]).tolist():
            if not listed[channel, dropout.start : dropout.stop].any():
                listed[channel, dropout.start : dropout.stop] = True
                more.append(dropout._replace(channel=channel))
    return more
