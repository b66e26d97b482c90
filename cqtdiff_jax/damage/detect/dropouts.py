"""Finding the dropouts in a recording, a block at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.damage.detect.flat import Signal, flat_dropouts
from cqtdiff_jax.damage.detect.quiet import quiet_dropouts
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.progress import Progress

_LONGEST_SECONDS = 2.0  # a longer silence is a pause
_CONTEXT_SECONDS = 0.1
_BLOCK_SAMPLES = 1 << 21
_AUDIBLE = 10 ** (-70 / 20)  # of the recording's peak; below it, codecs and gates switch to silence at will
_NOT_FINITE = "not a number"
_NEAR_SILENCE = "near silence"


class _Dropout(NamedTuple):
    start: int
    stop: int
    channel: int
    kind: str
    level: float
    """The RMS of the quieter side."""


def detect_gaps(source: Source, *, show_progress: bool = False) -> list[Gap]:
    """The dropouts of an open recording in order of time, each labelled with its kind.

    A dropout is NaN or infinity of any length, or digital silence, a held value or near silence that cuts
    into the sound for up to two seconds. One that is in every channel has None for its channel.
    """
    rate, found, peak = source.sample_rate, [], 0.0
    longest, context = round(_LONGEST_SECONDS * rate), round(_CONTEXT_SECONDS * rate)
    step = max(_BLOCK_SAMPLES // source.channels, 2 * longest)
    with Progress("detecting", source.frames / rate, "s", show=show_progress) as progress:
        for first in range(0, source.frames, step):
            # Each block reports what starts in it, and reads on far enough to see that end.
            offset = max(first - context, 0)
            block = source.read(offset, min(first + step + longest + context, source.frames))
            signals = np.array(block.T, np.float64, order="C")
            own = slice(first - offset, first - offset + step)
            dropouts = list(_not_finite(signals, own))
            peak = max(peak, signals.max(), -signals.min())
            for channel, x in enumerate(signals):
                dropouts += _in_channel(x, channel, rate, longest)
            found += [
                each._replace(start=each.start + offset, stop=each.stop + offset)
                for each in dropouts + _in_other_channels(dropouts, signals)
                if own.start // 2 <= each.start < own.stop  # some overlap, as estimated edges vary by block
            ]
            progress.advance(step / rate)
    audible = _joined([each for each in found if each.level >= _AUDIBLE * peak])
    return [
        Gap(start / rate, stop / rate, channel, kind)
        for start, stop, channel, kind in _across_channels(audible, source)
    ]


def _not_finite(signals: Float[np.ndarray, "channels frames"], own: slice) -> Iterator[_Dropout]:
    """Finds NaN and infinity within `own`, and replaces all of them with zero."""
    for channel, x in enumerate(signals):
        if (bad := ~np.isfinite(x)).any():
            x[bad] = 0
            edges = own.start + np.flatnonzero(np.diff(bad[own], prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2).tolist():
                yield _Dropout(start, stop, channel, _NOT_FINITE, np.inf)


def _in_channel(x: Signal, channel: int, rate: int, longest: int) -> Iterator[_Dropout]:
    flat = list(flat_dropouts(x, rate, longest))
    starts, stops = np.array([each[:2] for each in flat]).reshape(-1, 2).T
    slack, context = rate // 500, rate // 100
    # Digital silence is near silence too, but its own edges are exact.
    quiet = [
        (start, stop, kind)
        for start, stop, kind in quiet_dropouts(x, rate, longest)
        if not ((starts <= start + slack) & (stops >= stop - slack) & (starts < stop) & (stops > start)).any()
    ]
    for start, stop, kind in flat + quiet:
        sides = x[max(start - context, 0) : start], x[stop : stop + context]
        yield _Dropout(start, stop, channel, kind, min(np.sqrt(side @ side / len(side)) for side in sides))


def _in_other_channels(
    dropouts: list[_Dropout], signals: Float[np.ndarray, "channels frames"]
) -> list[_Dropout]:
    """A dropout that is clear in one channel vouches for the others that stand still or fall as quiet."""
    more, listed = [], np.zeros(signals.shape, bool)
    for start, stop, channel, *_ in dropouts:
        listed[channel, start:stop] = True
    for dropout in dropouts:
        if dropout.kind == _NOT_FINITE:
            continue
        margin = min((dropout.stop - dropout.start) // 8, 8)
        inside = signals[:, dropout.start + margin : dropout.stop - margin]
        spread = inside.std(axis=1) if dropout.kind == _NEAR_SILENCE else np.ptp(inside, axis=1)
        for channel in np.flatnonzero(spread <= 2 * spread[dropout.channel]).tolist():
            if not listed[channel, dropout.start : dropout.stop].any():
                listed[channel, dropout.start : dropout.stop] = True
                more.append(dropout._replace(channel=channel))
    return more


def _joined(dropouts: list[_Dropout]) -> list[_Dropout]:
    """Joins those that overlap or touch within a channel."""
    joined: list[_Dropout] = []
    for each in sorted(dropouts, key=lambda each: (each.channel, each.start, each.kind != _NOT_FINITE)):
        if joined and joined[-1].channel == each.channel and each.start <= joined[-1].stop:
            joined[-1] = joined[-1]._replace(stop=max(joined[-1].stop, each.stop))
        else:
            joined.append(each)
    return joined


def _across_channels(dropouts: list[_Dropout], source: Source) -> Iterator[tuple[int, int, int | None, str]]:
    """Dropouts of every channel whose edges agree to a millisecond become one."""
    slack = source.sample_rate // 1000
    ordered, index = sorted(dropouts), 0
    while index < len(ordered):
        first, group = ordered[index], ordered[index : index + source.channels]
        allowed = 0 if first.kind == _NOT_FINITE else slack
        if len({each.channel for each in group}) == source.channels and all(
            each.start - first.start <= allowed and abs(each.stop - first.stop) <= allowed for each in group
        ):
            start, stop = first.start, max(each.stop for each in group)
            shared = max(each.start for each in group), min(each.stop for each in group)
            # A channel may cross zero next to digital silence: only what all of them lack is missing.
            if all(each.kind == "silence" for each in group) and shared[1] - shared[0] >= stop - start - 4:
                start, stop = shared
            yield start, stop, None, first.kind
            index += source.channels
        else:
            yield first.start, first.stop, first.channel, first.kind
            index += 1
