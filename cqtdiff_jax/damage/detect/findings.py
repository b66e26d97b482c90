"""What the detectors report, and how the reports of several detectors and channels become one list."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from cqtdiff_jax.damage.kinds import (
    CONSTANT,
    DIP,
    FADED,
    KINDS,
    NEAR_SILENCE,
    NOT_FINITE,
    SILENCE,
    WILD,
    ZEROS,
)

# How far the edges of one fault may differ between channels, where that is not a millisecond.
_SLACK_SECONDS = dict.fromkeys((NOT_FINITE, WILD, ZEROS, CONSTANT), 0.0)
_SLACK_SECONDS |= dict.fromkeys((NEAR_SILENCE, FADED, DIP), 0.015)


class Span(NamedTuple):
    """Damage in one signal, from frame `start` up to `stop`."""

    start: int
    stop: int
    kind: str


class Finding(NamedTuple):
    """Damage in one channel of a recording."""

    start: int
    stop: int
    channel: int
    kind: str
    level: float
    """The RMS of the quieter side."""


def joined(findings: Iterable[Finding]) -> list[Finding]:
    """Joins those that overlap or touch within a channel."""
    result: list[Finding] = []
    for each in sorted(findings, key=lambda each: (each.channel, each.start)):
        if result and (last := result[-1]).channel == each.channel and each.start <= last.stop:
            kind = min(last.kind, each.kind, key=KINDS.index)
            result[-1] = last._replace(stop=max(last.stop, each.stop), kind=kind)
        else:
            result.append(each)
    return result


def across_channels(
    findings: Iterable[Finding], channels: int, rate: int
) -> Iterator[tuple[int, int, int | None, str]]:
    """Findings in every channel whose edges agree become one, with None for its channel."""
    ordered, index = sorted(findings), 0
    while index < len(ordered):
        first, group = ordered[index], ordered[index : index + channels]
        allowed = _SLACK_SECONDS.get(first.kind, 0.001) * rate + (first.kind == ZEROS)
        if len({each.channel for each in group}) == channels and all(
            each.start <= min(first.start + allowed, first.stop) and abs(each.stop - first.stop) <= allowed
            for each in group
        ):
            start, stop = first.start, max(each.stop for each in group)
            shared = max(each.start for each in group), min(each.stop for each in group)
            # A channel may cross zero next to digital silence: only what all of them lack is missing.
            silent = all(each.kind in (SILENCE, ZEROS) for each in group)
            if silent and shared[1] - shared[0] >= max(stop - start - 4, 1):
                start, stop = shared
            yield start, stop, None, min((each.kind for each in group), key=KINDS.index)
            index += channels
        else:
            yield first.start, first.stop, first.channel, first.kind
            index += 1
