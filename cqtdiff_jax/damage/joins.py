"""Gaps in which nothing was lost: an underrun put silence in, and the audio goes on where it had stopped.

Cutting a real loss destroys the recording's timing, while filling an inserted silence destroys nothing. So a
gap is cut only on strong evidence, from its own seam and from the recording's other gaps.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cqtdiff_jax.audio.sources import Source, holes_of
from cqtdiff_jax.damage.detect.edges import is_abrupt
from cqtdiff_jax.damage.detect.prediction import ORDER, Signal, errors, power
from cqtdiff_jax.damage.detect.seams import LONGEST_SIDE, seam_evidence
from cqtdiff_jax.damage.locate import Damage
from cqtdiff_jax.damage.wild import tamed
from cqtdiff_jax.dsp.ar_fit import least_squares
from cqtdiff_jax.dsp.runs import merge_runs, runs_within

# The evidence, in nats, that a seam needs. They are set by `scripts/detection/measure_closing.py`.
_ALONE = 8.0
_AMONG_INSERTIONS = 5.0  # Where the other gaps were inserted, and none was plainly lost.
_AMONG_EQUALS = 1.0  # Where those are also just as long, as one driver's underruns are.
_COMPANY_TOTAL, _COMPANY_MEAN = 16.0, 3.0  # What shows that the other gaps were inserted.

_SHORTEST_SIDE = 256  # Samples.
_SHORTEST_SECONDS = 0.0005  # Across a shorter gap, any slow waveform seems to join.
_SILENT = 10 ** (-30 / 10)  # The power inside a gap, against that of its sides.
_TRIM_SIDE = 512  # The samples on each side that show whether a zero is the music's own.
_RAREST_ZERO = 8.0  # In nats.
_CHANCE_ZEROS = 2  # At each end of digital silence: they may be the music's own.
_NAMED = 3  # Times in a warning.


class _Seam(NamedTuple):
    gap: tuple[int, int]
    cut: tuple[int, int]
    """The frames to take out of it."""
    evidence: float


def close_gaps(source: Source, damage: Damage, close: bool) -> Damage:
    """With `close`, the gaps whose sides join become cuts. Without it, they get a warning."""
    seams = {seam.gap: seam.cut for seam in _proven(list(_seams(source, damage, quick=not close)))}
    if not seams:
        return damage
    if not close:
        times = [f"{start / source.sample_rate:.3f}" for start, _ in list(seams)[:_NAMED]]
        more = f" and {len(seams) - _NAMED} more" if len(seams) > _NAMED else ""
        warning = (
            f"the two sides of the gap{'s' * (len(seams) > 1)} at {', '.join(times)} s{more} would join "
            "exactly, so nothing was lost there; --close takes such gaps out instead of filling them"
        )
        return replace(damage, warnings=[*damage.warnings, warning])
    by_channel = [runs[[tuple(run) not in seams for run in runs.tolist()]] for runs in damage.by_channel]
    anywhere = merge_runs(np.concatenate(by_channel))
    return replace(damage, by_channel=by_channel, anywhere=anywhere, cuts=list(seams.values()))


def _proven(seams: list[_Seam]) -> Iterator[_Seam]:
    """Speech seldom proves a seam alone, but a recording's gaps mostly share one cause."""
    plain_loss = any(seam.evidence == -np.inf for seam in seams)
    votes = np.clip([seam.evidence for seam in seams], -_ALONE, _ALONE)
    lengths = np.array([seam.cut[1] - seam.cut[0] for seam in seams])

    def vouched(company: Signal, own: float) -> bool:
        return company.sum() - own >= max(_COMPANY_TOTAL, _COMPANY_MEAN * (len(company) - 1))

    for seam, vote, length in zip(seams, votes, lengths, strict=True):
        needed = _ALONE
        if not plain_loss and vouched(votes[lengths == length], vote):
            needed = _AMONG_EQUALS
        elif not plain_loss and vouched(votes, vote):
            needed = _AMONG_INSERTIONS
        if seam.evidence > needed:
            yield seam


def _seams(source: Source, damage: Damage, quick: bool) -> Iterator[_Seam]:
    """Each gap that holds nothing new and is in every channel, with the evidence that its sides join."""
    runs = damage.anywhere
    holes = holes_of(source)
    clicks = damage.hold_clicks()
    own = [set(map(tuple, each.tolist())) for each in damage.without(clicks).by_channel]
    earliest, latest = np.r_[0, runs[:, 1]][:-1], np.r_[runs[:, 0], source.frames][1:]
    for start, stop, first, last in np.column_stack([runs, earliest, latest])[~clicks].tolist():
        if min(start - first, last - stop) < _SHORTEST_SIDE:
            continue
        if stop - start < _SHORTEST_SECONDS * source.sample_rate:
            continue
        if len(runs_within(holes, start, stop)):  # Packets were lost, though a decoder runs smoothly on.
            continue
        side = max(LONGEST_SIDE, stop - start + _TRIM_SIDE)
        first, last = max(first, start - side), min(last, stop + side)
        audio = tamed(source.read(first, last))
        # A channel that is silent throughout has no gap of its own, and no say.
        heard = [channel for channel, x in enumerate(audio.T) if x.var() > _SILENT**2 * audio.var()]
        signals = [np.ascontiguousarray(audio[:, channel]) for channel in heard]
        if not heard or not all((start, stop) in own[channel] for channel in heard):
            continue
        if cut := _cut_to_try(signals, start - first, stop - first, source.sample_rate):
            a, b = cut
            # Channels are often alike, so their evidence does not add up.
            evidence = np.mean(
                [seam_evidence(x[:a], x[b:], b - a, source.sample_rate, quick) for x in signals]
            )
            yield _Seam((start, stop), (first + a, first + b), float(evidence))


def _cut_to_try(signals: list[Signal], start: int, stop: int, rate: int) -> tuple[int, int] | None:
    """Only what holds nothing new is taken out: silence, a held value, or a copy of what came before."""
    length = stop - start
    if start >= length and all(np.array_equal(x[start:stop], x[start - length : start]) for x in signals):
        return start, stop
    still = np.all([x[start:stop] == x[(start + stop) // 2] for x in signals], axis=0)
    if still.mean() > 0.5:  # A gap that was marked by hand is wider than its silence.
        start, stop = start + int(still.argmax()), stop - int(still[::-1].argmax())
    if any(x[start:stop].var() > _SILENT * np.r_[x[:start], x[stop:]].var() for x in signals):
        return None
    # Two sides that fade to nothing always meet, though audio is missing between them.
    if not all(
        any(is_abrupt(side, rate) for side in sides)
        for sides in ([x[:start] for x in signals], [x[stop:][::-1] for x in signals])
    ):
        return None
    trims = [(a, b) for a in range(_CHANCE_ZEROS + 1) for b in range(_CHANCE_ZEROS + 1 - a)]
    costs = np.sum([_trim_costs(x, start, stop, trims) for x in signals], axis=0)
    head, tail = trims[int(costs.argmin())]
    return start + head, stop - tail


def _trim_costs(x: Signal, start: int, stop: int, trims: list[tuple[int, int]]) -> list[float]:
    """How unlikely the audio is, in nats, if it keeps so many samples at the gap's start and at its end."""
    before, after = x[:start][-_TRIM_SIDE:], x[stop:][:_TRIM_SIDE]
    around = np.r_[before, 0, after]
    a = least_squares(around, ORDER, np.arange(len(around)) != len(before))
    variance = (power(errors(before, a)) + power(errors(after, a))) / 2
    # A sample that is kept must have met the gap's value by chance, to within the resolution.
    step = np.diff(np.unique(around)).min(initial=np.inf)
    chance = np.log(np.clip(np.sqrt(2 * np.pi * variance) / step, 1, np.exp(_RAREST_ZERO)))
    costs = []
    for head, tail in trims:
        error = errors(np.r_[x[start - ORDER : start + head], x[stop - tail : stop + ORDER]], a)
        costs.append(ORDER * np.log1p(error @ error / (ORDER * variance)) + (head + tail) * chance)
    return costs
