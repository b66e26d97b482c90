"""Findings that belong to the music, since they recur: the seams of a loop, and the rests of a rhythm."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.damage.detect.findings import Finding
from cqtdiff_jax.damage.detect.prediction import Signal, power
from cqtdiff_jax.damage.kinds import DIP, FADED, REPEAT, SPLICE
from cqtdiff_jax.damage.wild import tamed
from cqtdiff_jax.dsp.runs import Runs, merge_runs

_IN_LOOPS = (SPLICE, REPEAT, DIP, FADED)
_AROUND, _STRIDE = 512, 8  # The samples on each side of a finding's start that are compared.
_SAME = 10 ** (-25 / 10)  # The power of the difference between two turns of a loop.
_COMPARED = 6  # Findings of the nearest power.
_STEADY_SECONDS = 0.1
_STEADY = 10 ** (-25 / 10)  # The power of the difference between the spectra of a test tone.

_BEAT_SECONDS = 0.7
_RHYTHM = 4  # Rests in a row, each within a beat of the last.


def without_patterns(findings: list[Finding], source: Source) -> list[Finding]:
    """`findings` are in order of channel, and then of time."""
    musical: set[Finding] = set()
    for channel in range(source.channels):
        own = [each for each in findings if each.channel == channel]
        musical.update(_in_loops([each for each in own if each.kind in _IN_LOOPS], source))
        musical.update(_in_rhythms([each for each in own if each.kind == FADED], source.sample_rate))
    return [each for each in findings if each not in musical]


def _in_rhythms(rests: list[Finding], rate: int) -> list[Finding]:
    rows: list[list[Finding]] = []
    for rest in rests:
        if not rows or rest.start - rows[-1][-1].stop > _BEAT_SECONDS * rate:
            rows.append([])
        rows[-1].append(rest)
    return [rest for row in rows if len(row) >= _RHYTHM for rest in row]


def _in_loops(findings: list[Finding], source: Source) -> list[Finding]:
    """Damage does not strike the same audio twice, unless all of that audio is the same."""
    findings = [each for each in findings if _AROUND <= each.start < source.frames - _AROUND]
    if len(findings) < 2:
        return []
    shapes = np.empty((len(findings), 2 * _AROUND // _STRIDE - 1), np.float32)
    for shape, each in zip(shapes, findings, strict=True):
        # The finding itself is left out, since a click may outweigh the music.
        before = _read(source, each.channel, each.start - _AROUND, each.start)
        after = np.resize(_read(source, each.channel, each.stop, each.stop + _AROUND), _AROUND)
        shape[:] = np.diff(np.concatenate([before, after])[::_STRIDE])
    twins = (each for each, twin in zip(findings, _have_twins(shapes), strict=True) if twin)
    read = partial(_read, source, findings[0].channel)
    return [each for each in twins if not _in_tone(read, *each[:2], source.frames, source.sample_rate)]


def looped(x: Signal, spans: Runs, rate: int) -> Bool[np.ndarray, " spans"]:
    """As `_in_loops`, for many spans of a signal that is in memory."""
    inner = np.flatnonzero((spans[:, 0] >= _AROUND) & (spans[:, 1] <= len(x) - _AROUND))
    steps, result = np.arange(0, _AROUND, _STRIDE), np.zeros(len(spans), bool)
    places = np.hstack([spans[inner, :1] - _AROUND + steps, spans[inner, 1:] + steps])
    # The other spans are left out too: the sample before each stands in for it.
    runs = merge_runs(spans)
    run = runs[np.searchsorted(runs[:, 1], places, "right").clip(max=len(runs) - 1)]
    shapes = np.diff(x[np.where((run[..., 0] <= places) & (places < run[..., 1]), run[..., 0] - 1, places)])
    for index in inner[_have_twins(shapes)]:
        start, stop = spans[index].tolist()
        result[index] = not _in_tone(lambda first, last: x[first:last], start, stop, len(x), rate)
    return result


def _have_twins(shapes: Float[np.ndarray, "findings samples"]) -> Bool[np.ndarray, " findings"]:
    powers = np.einsum("ij,ij->i", shapes, shapes)
    order, twins = np.argsort(powers), np.zeros(len(shapes), bool)
    for distance in range(1, _COMPARED + 1):
        one, other = order[:-distance], order[distance:]
        same = ((shapes[one] - shapes[other]) ** 2).sum(axis=1) < _SAME * powers[one]
        twins[one[same]] = twins[other[same]] = True
    return twins


def _in_tone(read: Callable[[int, int], Signal], start: int, stop: int, frames: int, rate: int) -> bool:
    """Whether the spectrum is the same on both sides."""
    length = min(round(_STEADY_SECONDS * rate), start, frames - stop)
    if length < _AROUND:
        return False
    before, after = (
        np.abs(np.fft.rfft(read(first, first + length) * np.hanning(length)))
        for first in (start - length, stop)
    )
    return power(before - after) < _STEADY * power(before)


def _read(source: Source, channel: int, start: int, stop: int) -> Signal:
    return tamed(source.read(start, stop)[:, channel])
