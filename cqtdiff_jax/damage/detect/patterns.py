"""Findings that belong to the music, since they recur: the seams of a loop, and the rests of a rhythm."""

import numpy as np

from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.damage.detect.findings import Finding
from cqtdiff_jax.damage.detect.prediction import Signal, power
from cqtdiff_jax.damage.kinds import CLICK, DIP, FADED, REPEAT, SPLICE
from cqtdiff_jax.damage.wild import tamed

_IN_LOOPS = (CLICK, SPLICE, REPEAT, DIP, FADED)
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
    powers = np.einsum("ij,ij->i", shapes, shapes)
    order, looped = np.argsort(powers), np.zeros(len(findings), bool)
    for distance in range(1, _COMPARED + 1):
        one, other = order[:-distance], order[distance:]
        same = ((shapes[one] - shapes[other]) ** 2).sum(axis=1) < _SAME * powers[one]
        looped[one[same]] = looped[other[same]] = True
    return [each for each, twin in zip(findings, looped, strict=True) if twin and not _in_tone(each, source)]


def _in_tone(finding: Finding, source: Source) -> bool:
    """Whether the spectrum is the same on both sides."""
    length = min(round(_STEADY_SECONDS * source.sample_rate), finding.start, source.frames - finding.stop)
    if length < _AROUND:
        return False
    before, after = (
        np.abs(np.fft.rfft(_read(source, finding.channel, start, start + length) * np.hanning(length)))
        for start in (finding.start - length, finding.stop)
    )
    return power(before - after) < _STEADY * power(before)


def _read(source: Source, channel: int, start: int, stop: int) -> Signal:
    return tamed(source.read(start, stop)[:, channel])
