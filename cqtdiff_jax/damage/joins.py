"""Gaps in which nothing was lost: an underrun put silence in, and the audio goes on where it had stopped.

The two sides join if prediction carries across the seam with no more error than usual, while it does not
carry across other cuts through the same audio.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cqtdiff_jax.audio.sources import Source, holes_of
from cqtdiff_jax.damage.detect import prediction
from cqtdiff_jax.damage.detect.edges import is_abrupt
from cqtdiff_jax.damage.detect.prediction import Filter, Signal, errors, power
from cqtdiff_jax.damage.locate import Damage
from cqtdiff_jax.damage.runs import merge_runs, runs_within
from cqtdiff_jax.damage.wild import tamed

_SIDE = 4096  # Samples.
_SHORTEST_SIDE = 256
_SHORTEST_SECONDS = 0.0005  # Across a shorter gap, any slow waveform seems to join.
_LONG_ORDER = 256  # It hears the phase of each partial, where the usual order may hear only noise.
_SILENT = 10 ** (-30 / 10)  # The power inside a gap, against that of its sides.
_LEEWAY = 2.5  # Errors of up to this many times the usual power count against no seam.
_SMOOTH = 14.0  # The most that the errors at a seam may add up to beyond that.
_ROUGH = 40.0  # The least that they must add up to at a typical other cut.
_CHANCE_ZEROS = 2  # At each end of digital silence: they may be the music's own.
_NAMED = 3  # Times in a warning.


def close_gaps(source: Source, damage: Damage, close: bool) -> Damage:
    """With `close`, the gaps whose sides join become cuts. Without it, they get a warning."""
    seams = dict(_seams(source, damage))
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


def _seams(source: Source, damage: Damage) -> Iterator[tuple[tuple[int, int], tuple[int, int]]]:
    """Each gap whose sides join, and the frames to take out of it."""
    runs = damage.anywhere
    holes = holes_of(source)
    own = [set(map(tuple, each.tolist())) for each in damage.by_channel]
    earliest, latest = np.r_[0, runs[:-1, 1]], np.r_[runs[1:, 0], source.frames]
    for (start, stop), first, last in zip(runs.tolist(), earliest.tolist(), latest.tolist(), strict=False):
        if min(start - first, last - stop) < _SHORTEST_SIDE:
            continue
        if stop - start < _SHORTEST_SECONDS * source.sample_rate:
            continue
        if len(runs_within(holes, start, stop)):  # Packets were lost, though a decoder runs smoothly on.
            continue
        first, last = max(first, start - _SIDE - (stop - start)), min(last, stop + _SIDE)
        audio = tamed(source.read(first, last))
        # A channel that is silent throughout has no gap of its own, and no say.
        heard = [channel for channel, x in enumerate(audio.T) if x.var() > _SILENT**2 * audio.var()]
        signals = [np.ascontiguousarray(audio[:, channel]) for channel in heard]
        if heard and all((start, stop) in own[channel] for channel in heard):
            for cut_start, cut_stop in _cuts_to_try(signals, start - first, stop - first, source.sample_rate):
                if _joins(signals, cut_start, cut_stop):
                    yield (start, stop), (first + cut_start, first + cut_stop)
                    break


def _cuts_to_try(signals: list[Signal], start: int, stop: int, rate: int) -> list[tuple[int, int]]:
    """Only what holds nothing new is taken out: silence, a held value, or a copy of what came before."""
    length = stop - start
    if start >= length and all(np.array_equal(x[start:stop], x[start - length : start]) for x in signals):
        return [(start, stop)]
    still = np.all([x[start:stop] == x[(start + stop) // 2] for x in signals], axis=0)
    if still.mean() > 0.5:  # A gap that was marked by hand is wider than its silence.
        start, stop = start + int(still.argmax()), stop - int(still[::-1].argmax())
    if any(x[start:stop].var() > _SILENT * np.r_[x[:start], x[stop:]].var() for x in signals):
        return []
    # Two sides that fade to nothing always meet, though audio is missing between them.
    if not all(
        any(is_abrupt(side, rate) for side in sides)
        for sides in ([x[:start] for x in signals], [x[stop:][::-1] for x in signals])
    ):
        return []
    trims = [(a, b) for a in range(_CHANCE_ZEROS + 1) for b in range(_CHANCE_ZEROS + 1 - a)]
    a = [prediction.fit(x[max(start - _SIDE // 4, 0) : start]) for x in signals]

    def error(cut: tuple[int, int]) -> float:
        return sum(np.log(power(_across(x, *cut, own))) for x, own in zip(signals, a, strict=True))

    return [min(((start + head, stop - tail) for head, tail in trims), key=error)]


def _joins(signals: list[Signal], start: int, stop: int) -> bool:
    room = min(start, len(signals[0]) - stop)
    roughness = 0.0
    for order in sorted({prediction.ORDER, int(np.clip(room // 8, prediction.ORDER, _LONG_ORDER))}):
        side, periodic, at_random = min(room, 16 * order), start - (stop - start) >= order, np.zeros(15)
        for x in signals:
            seamed = np.r_[x[start - side : start], 0, x[stop : stop + side]]
            a = prediction.fit(seamed, np.arange(len(seamed)) != side, order)
            sides = errors(x[start - side : start], a)[-256:], errors(x[stop : stop + side], a[::-1])[:256]
            variance = max(map(power, sides))
            if _excess(_across(x, start, stop, a), variance) > _SMOOTH:
                return False
            skips = np.linspace(8, side - order, len(at_random)).astype(int).tolist()
            at_random += [_excess(_across(x, start - skip, stop, a), variance) for skip in skips]
            # In a test tone, a dropout of a whole number of periods joins too.
            periodic = periodic and _excess(_across(x, 2 * start - stop, stop, a), variance) <= _SMOOTH
        roughness = 0.0 if periodic else max(roughness, float(np.median(at_random)))
    return roughness > _ROUGH


def _across(x: Signal, start: int, stop: int, a: Filter) -> Signal:
    """The errors that reach across the seam, if the samples from `start` up to `stop` are taken out."""
    order = len(a) - 1
    return errors(np.r_[x[start - order : start], x[stop : stop + order]], a)


def _excess(error: Signal, variance: float) -> float:
    return max(float(np.cumsum(error**2 / variance - _LEEWAY).max()), 0.0)
