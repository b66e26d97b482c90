"""Finding the damage in a recording, a block at a time."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cqtdiff_jax.audio.sources import Source, holes_of
from cqtdiff_jax.cores import CORES
from cqtdiff_jax.damage.detect.block import LONGEST_SECONDS, search, take_out_static, take_out_wild
from cqtdiff_jax.damage.detect.clicks import Clicks, ClickSearch
from cqtdiff_jax.damage.detect.edges import SIDE_SECONDS, with_edges
from cqtdiff_jax.damage.detect.findings import Finding, Span, across_channels, joined
from cqtdiff_jax.damage.detect.patterns import without_patterns
from cqtdiff_jax.damage.gaps import MAX_GAP_SECONDS, Gap
from cqtdiff_jax.damage.kinds import (
    CLICK,
    DIP,
    FINDABLE,
    HOLE,
    SENSITIVITY,
    Find,
    check_sensitivity,
    parse_find,
)
from cqtdiff_jax.damage.wild import tamed
from cqtdiff_jax.dsp.runs import merge_runs
from cqtdiff_jax.progress import Progress

_CONTEXT_SECONDS = 0.5
_RECOVERY_SECONDS = 0.025
_LOWEST_RATE = 4000  # Below it the detectors' windows keep their length in samples, and not in seconds.
_BLOCK_SAMPLES = 1 << 21
_AUDIBLE = 10 ** (-70 / 20)  # of the recording's peak; below it, codecs and gates switch to silence at will
_AUDIBLE_DIP = 10 ** (-50 / 20)  # below this, the noise of a pause wavers


def detect_gaps(
    source: Source,
    *,
    find: Find = None,
    sensitivity: float = SENSITIVITY,
    show_progress: bool = False,
    progress: Callable[[float], None] | None = None,
) -> list[Gap]:
    """The damage in an open recording in order of time, each gap labelled with its kind.

    Dropouts are always found: wild values, static, lost packets, a scattered constant, and silence, a held
    value or near silence that cuts into the sound for up to two seconds.
    `find` adds "clicks", "repeats", "splices", "dips" or "all".
    A higher `sensitivity`, from 0 to 10, finds fainter clicks.
    Damage that is in every channel has None for its channel. `progress` is told the share that is done.
    """
    gaps, clicks = detect_damage(source, find, sensitivity, show_progress, progress)
    rate = source.sample_rate
    for start, stop, channel in zip(*clicks.T, strict=True):
        gaps.append(Gap(int(start) / rate, int(stop) / rate, None if channel < 0 else int(channel), CLICK))
    return sorted(gaps, key=lambda gap: gap.start)


def detect_damage(
    source: Source,
    find: Find,
    sensitivity: float,
    show_progress: bool = False,
    progress: Callable[[float], None] | None = None,
) -> tuple[list[Gap], Clicks]:
    """As `detect_gaps`, but the clicks come apart from the rest."""
    find = parse_find(find)
    wanted, sensitivity = [FINDABLE[name] for name in find], check_sensitivity(sensitivity, find)
    others = [kind for kind in wanted if kind != CLICK]
    rate, lossy = source.sample_rate, getattr(source, "lossy", False)
    found, peak = list(_holes(source, lossy)), 0.0
    longest, context = round(LONGEST_SECONDS * rate), round(_CONTEXT_SECONDS * rate)
    step = max(_BLOCK_SAMPLES // source.channels, 2 * longest)
    with (
        Progress("detecting", source.frames / rate, "s", show=show_progress) as bar,
        ThreadPoolExecutor(CORES) as pool,
    ):
        clicks = ClickSearch(pool, source.channels, max(rate, _LOWEST_RATE), sensitivity)
        for first in range(0, source.frames, step):
            # Each block reports what starts in it, and reads on far enough to see that end.
            offset = max(first - context, 0)
            last = min(first + step + longest + context, source.frames)
            signals = np.array(source.read(offset, last).T, np.float64, order="C")
            own = slice(first - offset, first - offset + step)
            in_block = [*take_out_wild(signals, own), *take_out_static(signals, rate)]
            peak = max(peak, signals.max(), -signals.min())
            if CLICK in wanted:
                clicks.add(signals, offset, own)
            found += [
                each._replace(start=each.start + offset, stop=each.stop + offset)
                for each in in_block + search(signals, max(rate, _LOWEST_RATE), others, lossy)
                if own.start * 0.9 <= each.start < own.stop  # some overlap, as estimated edges vary by block
            ]
            bar.advance(step / rate)
            if progress:
                progress(min((first + step) / source.frames, 1.0))
    if rate < _LOWEST_RATE:
        found = [each for each in found if each.stop - each.start <= longest or each.level == np.inf]
    loud = (each for each in found if each.level >= peak * (_AUDIBLE_DIP if each.kind == DIP else _AUDIBLE))
    audible = without_patterns(joined(loud), source)
    spans = np.array([each[:3] for each in audible], int).reshape(-1, 3)
    by_channel = [merge_runs(spans[spans[:, 2] == channel, :2]) for channel in range(source.channels)]
    gaps = [
        Gap(start / rate, stop / rate, channel, kind)
        for start, stop, channel, kind in across_channels(audible, source.channels, rate)
    ]
    return gaps, clicks.clicks(peak * _AUDIBLE, by_channel)


def _holes(source: Source, lossy: bool) -> Iterator[Finding]:
    """Where a stream's timestamps skip. A decoder also needs about a packet to recover from that."""
    rate = source.sample_rate
    side = round(SIDE_SECONDS * rate)
    for start, stop in holes_of(source).tolist():
        if stop - start > MAX_GAP_SECONDS * rate - 2 * side:
            continue
        first, last = max(start - side, 0), min(stop + side, source.frames)
        hole = Span(start - first, stop - first, HOLE)
        spans = [
            with_edges(x, np.ones(len(x), bool), hole, rate, lossy) or hole
            for x in tamed(source.read(first, last)).T
        ]
        recovered = min(hole.stop + lossy * round(_RECOVERY_SECONDS * rate), last - first)
        start, stop = min(span.start for span in spans), max(recovered, *(span.stop for span in spans))
        for channel in range(source.channels):
            yield Finding(first + start, first + stop, channel, HOLE, np.inf)
