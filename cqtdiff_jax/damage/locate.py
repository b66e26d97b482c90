"""Which samples are missing: gaps in seconds, checked against a recording and turned into runs of frames."""

import math
import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from cqtdiff_jax.audio import Recording
from cqtdiff_jax.audio.sources import Source, corrupt_runs, holes_of
from cqtdiff_jax.damage.boxes import Box
from cqtdiff_jax.damage.detect.clicks import Clicks
from cqtdiff_jax.damage.detect.dropouts import detect_damage
from cqtdiff_jax.damage.gaps import MAX_GAP_SECONDS, Gap
from cqtdiff_jax.damage.kinds import CLICK, FINDABLE, HOLE, KINDS, SENSITIVITY, Find, parse_find
from cqtdiff_jax.damage.wild import wild_samples
from cqtdiff_jax.dsp.runs import Runs, merge_runs, runs_within
from cqtdiff_jax.errors import InputError

MAX_CHANNELS = 64
MAX_GAPS = 100_000
MAX_MISSING_SAMPLES = 50_000_000
"""Damaged frames times channels. A recording's fills wait in memory until it is written."""
SAMPLE_RATES = range(4_000, 384_001)

_LISTED_CLICKS = 20_000
_END_SLACK_SECONDS = 0.001  # A length read off a display is rounded, and may lie just past the end.
_SCAN_SAMPLES, _SCAN_MARGIN = 1 << 20, 1 << 12


@dataclass(frozen=True)
class Damage:
    """The missing runs of each channel, and of all channels together."""

    by_channel: Sequence[Runs]
    anywhere: Runs
    boxes: Sequence[Box] = ()
    """Damage to a band alone. Its samples count as known."""
    kinds: Sequence[tuple[int, int, int, str]] = ()
    """The start, stop, channel (-1 for all) and kind of each gap whose label is in `KINDS`, but clicks."""
    cuts: Sequence[tuple[int, int]] = ()
    """Frames that were inserted, and are to be taken out. They lie in no run."""
    warnings: Sequence[str] = ()
    clicks: Clicks = field(default_factory=lambda: np.zeros((0, 3), np.int64))

    def known(self, start: int, stop: int) -> Bool[np.ndarray, "frames channels"]:
        known = np.ones((stop - start, len(self.by_channel)), bool)
        for channel, runs in enumerate(self.by_channel):
            for first, last in (runs_within(runs, start, stop) - start).tolist():
                known[first:last, channel] = False
        return known

    def hold_clicks(self) -> Bool[np.ndarray, " _runs"]:
        """Which runs of `anywhere` a click begins in."""
        before = np.searchsorted(np.sort(self.clicks[:, 0]), self.anywhere)
        return before[:, 0] < before[:, 1]

    def without(self, chosen: Bool[np.ndarray, " _runs"]) -> "Damage":
        """Without the chosen runs of `anywhere`."""
        starts = self.anywhere[:, 0]
        by_channel = [
            runs[~chosen[np.searchsorted(starts, runs[:, 0], "right") - 1]] for runs in self.by_channel
        ]
        return replace(self, by_channel=by_channel, anywhere=self.anywhere[~chosen])

    def listed(self) -> "Damage":
        """As a report lists it, with the clicks among the kinds. Of too many, the shortest are left out."""
        runs, shortest = self.anywhere, np.zeros(len(self.anywhere), bool)
        if len(self.clicks) > MAX_GAPS:
            own = np.flatnonzero(self.hold_clicks())
            shortest[own[np.argsort(runs[own, 0] - runs[own, 1], kind="stable")[_LISTED_CLICKS:]]] = True
            clicks = self.clicks[~shortest[np.searchsorted(runs[:, 0], self.clicks[:, 0], "right") - 1]]
        else:
            clicks = self.clicks
        kinds = [*self.kinds, *((start, stop, channel, CLICK) for start, stop, channel in clicks.tolist())]
        return replace(self.without(shortest), kinds=kinds)


def locate_damage(
    source: Source, gaps: Iterable[Sequence[Any]] | None, find: Find = None, sensitivity: float = SENSITIVITY
) -> Damage:
    """Check a recording and its gaps against each other and the limits. With None for gaps, detect them.

    The kinds that `find` names are searched for in either case.
    """
    _check_layout(source)
    detected, clicks = gaps is None, np.zeros((0, 3), np.int64)
    if gaps is None:
        (gaps, clicks), find = detect_damage(source, find, sensitivity), None
    if isinstance(gaps, str | bytes) or not isinstance(gaps, Iterable):
        raise InputError(f"gaps must be a list of (start, end) pairs in seconds, not {gaps!r:.60}")
    gaps = [*gaps, *corrupt_gaps(source)]
    if wanted := [FINDABLE[name] for name in parse_find(find)]:
        found, clicks = detect_damage(source, find, sensitivity)
        gaps += [gap for gap in found if gap.label in wanted]
    if len(gaps) > MAX_GAPS:
        raise InputError(f"{len(gaps):,} gaps are over the limit of {MAX_GAPS:,}; split the recording")
    whole, boxes, kinds = [], [], []
    for gap in map(_as_gap, gaps):
        start, stop, channel = row = _in_frames(gap, source)
        if band := _band(gap, source.sample_rate):
            boxes.append(Box(start, stop, None if channel < 0 else channel, *band))
        else:
            whole.append(row)
            if isinstance(gap.label, str) and gap.label in KINDS:
                kinds.append((*row, gap.label))
    rows = np.concatenate([np.array(whole, np.int64).reshape(-1, 3), clicks])
    clicks = np.concatenate(
        [np.array([row[:3] for row in kinds if row[3] == CLICK], int).reshape(-1, 3), clicks]
    )
    kinds = [row for row in kinds if row[3] != CLICK]
    spans, channels = rows[:, :2], rows[:, 2]
    by_channel = [merge_runs(spans[(channels == c) | (channels < 0)]) for c in range(source.channels)]
    anywhere = merge_runs(spans)
    warnings = list(_unfilled_holes(source, anywhere))
    if len(clicks) > MAX_GAPS:
        warnings.append(
            f"all {len(clicks):,} clicks are mended, but only the longest are counted and listed; "
            "`cqtdiff detect` lists them all"
        )
    damage = Damage(by_channel, anywhere, boxes, kinds, warnings=warnings, clicks=clicks)
    _check_extent(source, damage)
    if not detected:
        _check_wild(source, damage)
    return damage


def corrupt_gaps(source: Source) -> list[Gap]:
    """The audio that fails its checksums is missing whatever gaps are given, if it can be filled."""
    spans = (corrupt_runs(source) / source.sample_rate).tolist()
    return [Gap(start, end, None, HOLE) for start, end in spans if end - start < MAX_GAP_SECONDS]


def _unfilled_holes(source: Source, runs: Runs) -> Iterator[str]:
    holes = holes_of(source)
    if left := [
        start for start, stop in holes if np.diff(runs_within(runs, start, stop)).sum() < (stop - start) / 2
    ]:
        yield (
            f"packets were lost at {left[0] / source.sample_rate:.3f} s"
            + (f" and in {len(left) - 1} more places" if len(left) > 1 else "")
            + f", which stay silent: they are outside the given gaps, or last over {MAX_GAP_SECONDS} s"
        )


def box_runs(boxes: Iterable[Box]) -> Runs:
    return merge_runs(np.array([box[:2] for box in boxes], np.int64).reshape(-1, 2))


def with_boxes_as_gaps(source: Source, damage: Damage) -> Damage:
    """The damage with all frequencies missing during each box, checked against the limits of gaps."""
    by_channel = [
        merge_runs(np.concatenate([runs, box_runs(box for box in damage.boxes if box.channel in (None, c))]))
        for c, runs in enumerate(damage.by_channel)
    ]
    widened = Damage(by_channel, merge_runs(np.concatenate(by_channel)), clicks=damage.clicks)
    _check_extent(source, widened)
    return widened


def _band(gap: Gap, sample_rate: int) -> tuple[float, float] | None:
    """The gap's frequencies, or None if they are all that the recording has."""
    if gap.band is None:
        return None
    name = f"the box from {float(gap.start):.10g} to {float(gap.end):.10g} s"
    try:
        low, high = map(float, gap.band)
    except (TypeError, ValueError):
        raise InputError(f"the band of {name} must be (low, high) in Hz, not {gap.band!r:.60}") from None
    if not 0 <= low < high or low >= sample_rate / 2:
        raise InputError(
            f"{name} runs from {low:g} to {high:g} Hz; give its lowest frequency, from 0 to under "
            f"{sample_rate / 2:g} Hz, and then a higher one"
        )
    return None if low == 0 and high >= sample_rate / 2 else (low, min(high, sample_rate / 2))


def _as_gap(item: Any) -> Gap:
    try:
        gap = Gap(*item)
    except TypeError:
        gap = None
    if gap is None or not all(isinstance(time, numbers.Real) and math.isfinite(time) for time in gap[:2]):
        raise InputError(f"each gap must be (start, end) in seconds, as in [(1.2, 1.25)], not {item!r:.60}")
    return gap


def _in_frames(gap: Gap, source: Source) -> tuple[int, int, int]:
    """The start, the stop and the channel, which is -1 for all."""
    rate, duration = source.sample_rate, source.frames / source.sample_rate
    start, end = float(gap.start), float(gap.end)
    name = f"the {'gap' if gap.band is None else 'box'} from {start:.10g} to {end:.10g} s"
    if end <= start:
        raise InputError(
            f"{name} is {'reversed' if end < start else 'empty'}; give its start, then a later end"
        )
    if start < 0 or start >= duration or end > duration + _END_SLACK_SECONDS:
        raise InputError(f"{name} is outside the recording; give times in seconds from 0 to {duration:.6f}")
    if gap.channel is not None and gap.channel not in range(source.channels):
        raise InputError(
            f"{name} is in a channel that the recording lacks; it has {source.channels} "
            "(counted from 0 in Python, and from 1 in lists and on the command line)"
        )
    first = min(round(start * rate), source.frames - 1)
    stop = min(max(round(end * rate), first + 1), source.frames)
    return first, stop, -1 if gap.channel is None else int(gap.channel)


def _check_layout(source: Source) -> None:
    if source.channels > MAX_CHANNELS:
        transposed = source.frames <= MAX_CHANNELS
        fix = "audio is [frames, channels], so transpose it" if transposed else "split the recording"
        raise InputError(f"{source.channels} channels are over the limit of {MAX_CHANNELS}; {fix}")
    if source.sample_rate not in SAMPLE_RATES:
        raise InputError(
            f"a sample rate of {source.sample_rate} Hz is outside the limits; "
            f"resample to between {SAMPLE_RATES[0]} and {SAMPLE_RATES[-1]} Hz"
        )


def _check_extent(source: Source, damage: Damage) -> None:
    for channel, runs in enumerate(damage.by_channel):
        lengths = runs[:, 1] - runs[:, 0]
        if lengths.sum() == source.frames:
            what = "the recording" if source.channels == 1 else f"channel {channel + 1} of {source.channels}"
            raise InputError(f"{what} is all gap, so there is nothing to fill it from; mark only the damage")
        if lengths.max(initial=0) > MAX_GAP_SECONDS * source.sample_rate:
            start, end = runs[lengths.argmax()] / source.sample_rate
            raise InputError(
                f"the gap from {start:.3f} to {end:.3f} s is too long: the limit is {MAX_GAP_SECONDS} s; "
                "shorten it, or cut that part out"
            )
    frames = int(np.diff(damage.anywhere).sum())
    if frames * source.channels > MAX_MISSING_SAMPLES:
        limit = MAX_MISSING_SAMPLES / source.channels / source.sample_rate
        raise InputError(
            f"the gaps add up to {frames / source.sample_rate:.0f} s, over the limit of {limit:.0f} s "
            "at this rate and channel count; split the recording"
        )


def _check_wild(source: Source, damage: Damage) -> None:
    if isinstance(source, Recording) and (source.lossy or source.sample_format.kind != "float"):
        return
    step = _SCAN_SAMPLES // source.channels
    for start in range(0, source.frames, step):
        # A sample is judged with the sound on both sides of it.
        first, stop = max(start - _SCAN_MARGIN, 0), min(start + step, source.frames)
        block = source.read(first, min(stop + _SCAN_MARGIN, source.frames))
        own = slice(start - first, stop - first)
        wild = wild_samples(block)[own]
        if wild.any() and (stray := wild & damage.known(start, stop)).any():
            value, seconds = block[own][stray][0], (start + stray.any(axis=1).argmax()) / source.sample_rate
            what = f"has the wild value {value:.3g}" if np.isfinite(value) else "is NaN or infinite"
            raise InputError(
                f"a sample at {seconds:.6f} s {what}, outside every gap; "
                "add a gap there, or give no gaps to have them detected"
            )
