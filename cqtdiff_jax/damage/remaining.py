"""Damage that a repair does not take on, and that its user must hear of: holes, dead channels, clipping."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio.sources import ArraySource, Source
from cqtdiff_jax.damage.clipping import locate_clipping
from cqtdiff_jax.damage.gaps import MAX_GAP_SECONDS, Gap
from cqtdiff_jax.dsp.runs import runs_of
from cqtdiff_jax.errors import InputError

HOLE, DEAD_CHANNEL, CLIPPING = "hole", "dead channel", "clipping"
BAD_CHECKSUM, LOST_PACKETS, FALLBACK = "bad checksum", "lost packets", "fallback"

_STEP_SECONDS = 0.01
_BLOCK_SAMPLES = 1 << 17
_SHORTEST_HOLE_SECONDS = 1.9  # Detection stops at 2 s, and a codec blurs the edges.
_BLUR_STEPS = 5
_LOUDEST_STEPS = 24
_PASSAGE_SECONDS = 4.0
# Levels in dB, against the recording's loud passages.
_QUIET_DB = (-70, -55, -40)
_DEAD_DB = -60
_AUDIBLE_DB = -45
_FALL_DB = 30  # The sound falls at least this far where a hole starts. Music that ends dies away instead.

Swings = Float[np.ndarray, "channels steps"]
"""The span from the lowest to the highest sample in each step of time. An offset does not change it."""


class Remaining(NamedTuple):
    """Damage that is still in a recording. Times are in seconds, and channels count from 1."""

    kind: str
    start: float | None
    end: float | None
    channels: list[int]
    message: str

    def lies_in(self, gap: Gap) -> bool:
        """Whether `gap` covers this, as far as its edges are known."""
        if self.start is None or self.end is None:
            return False
        slack = _BLUR_STEPS * _STEP_SECONDS
        return gap.start - slack <= self.start and self.end <= gap.end + slack


def find_remaining(source: Source, clipping: bool = True) -> list[Remaining]:
    """Search a recording for holes that are too long for detection, for dead channels, and for clipping."""
    step = max(round(_STEP_SECONDS * source.sample_rate), 2)
    if source.frames < step:
        return []
    swings = _swings(source, step)
    if not swings.any():
        return [] if source.frames < source.sample_rate else [_dead(source, [*range(source.channels)])]
    loudest = swings.max(axis=0)
    swings /= np.quantile(loudest[loudest > 0], 0.95)
    dead = [channel for channel in range(source.channels) if _is_dead(swings[channel], channel, source)]
    found = [_dead(source, dead)] if dead else []
    found += _holes(source, swings, step / source.sample_rate, dead)
    return found + (_clipping(source, loudest, step) if clipping else [])


def _swings(source: Source, step: int) -> Swings:
    size, parts = max(_BLOCK_SAMPLES // source.channels // step, 1) * step, []
    for start in range(0, source.frames - step + 1, size):
        block = np.array(source.read(start, min(start + size, source.frames)).T, np.float32, order="C")
        with np.errstate(invalid="ignore", over="ignore"):
            steps = block[:, : block.shape[1] // step * step].reshape(source.channels, -1, step)
            parts.append(np.ptp(steps, axis=2))
    return np.nan_to_num(np.concatenate(parts, axis=1), posinf=0)


def _is_dead(swings: Float[np.ndarray, " steps"], channel: int, source: Source) -> bool:
    """The channel for low-frequency effects is often silent on purpose. It is a mask's fourth speaker."""
    mask = getattr(source, "channel_mask", 0) or (0x3F if source.channels in (6, 8) else 0)
    is_for_effects = bool(mask & 0x8) and channel == (mask & 0x7).bit_count()
    return not is_for_effects and bool(np.quantile(swings, 0.999) < 10 ** (_DEAD_DB / 20))


def _dead(source: Source, channels: list[int]) -> Remaining:
    numbers = [channel + 1 for channel in channels]
    where = name_channels(numbers, source.channels) or " in any channel"
    message = f"there is no sound{where}; check the transfer, since nothing was filled there"
    return Remaining(DEAD_CHANNEL, 0.0, source.frames / source.sample_rate, numbers, message)


def _holes(source: Source, swings: Swings, seconds: float, dead: list[int]) -> Iterator[Remaining]:
    """Holes whose edges agree between channels are one."""
    groups: list[tuple[int, int, list[int]]] = []
    shortest = round(_SHORTEST_HOLE_SECONDS / seconds)
    for start, stop, channel in sorted(
        (*run, channel) for channel, own in enumerate(swings) for run in _cut_offs(own, shortest)
    ):
        if groups and max(start - groups[-1][0], abs(stop - groups[-1][1])) <= _BLUR_STEPS:
            groups[-1][2].append(channel + 1)
        elif channel not in dead:
            groups.append((start, stop, [channel + 1]))
    for first, last, channels in groups:
        start_seconds, end_seconds = round(first * seconds, 2), round(last * seconds, 2)
        fix = "too long for detection; if it is damage, give it as a gap"
        if end_seconds - start_seconds > MAX_GAP_SECONDS:
            fix = f"longer than the {MAX_GAP_SECONDS} s that can be filled"
        where = name_channels(sorted(channels), source.channels)
        message = f"a hole from about {start_seconds:.2f} to {end_seconds:.2f} s{where} is {fix}"
        yield Remaining(HOLE, start_seconds, end_seconds, sorted(channels), message)


def _cut_offs(swings: Float[np.ndarray, " steps"], shortest: int) -> list[tuple[int, int]]:
    """Long quiet runs into which audible sound falls at once."""
    found: list[tuple[int, int]] = []
    for quiet_db in reversed(_QUIET_DB):
        runs = runs_of(swings < 10 ** (quiet_db / 20))
        for start, stop in runs[(np.diff(runs)[:, 0] >= shortest) & (runs[:, 0] > 0)].tolist():
            before = swings[max(start - _BLUR_STEPS, 0) : start].max()
            # A decay goes on falling, and a hole is at its floor at once.
            floor = np.median(swings[start + 1 : start + 1 + _BLUR_STEPS])
            abrupt = before >= max(10 ** (_AUDIBLE_DB / 20), floor * 10 ** (_FALL_DB / 20))
            if abrupt and not any(first < stop and start < last for first, last in found):
                found.append((start, stop))
    return found


def _clipping(source: Source, loudest: Float[np.ndarray, " steps"], step: int) -> list[Remaining]:
    """Searching all of a recording takes longer than most repairs, so only its loudest parts are searched.

    Its loudest steps, joined, rule out most recordings. The passage that holds most of them then decides.
    """
    steps = np.sort(np.argsort(-loudest)[:_LOUDEST_STEPS]) * step
    joined = np.concatenate([source.read(start, start + step) for start in steps.tolist()])
    if not _clipped_runs(joined, source):
        return []
    reach = round(_PASSAGE_SECONDS * source.sample_rate / 2)
    centre = int(steps[(np.abs(steps - steps[:, None]) < reach).sum(axis=1).argmax()])
    first = max(centre - reach, 0)
    runs = _clipped_runs(source.read(first, min(first + 2 * reach, source.frames)), source)
    if not runs:
        return []
    start, end = ((first + frame) / source.sample_rate for frame in min(runs.values()))
    where = name_channels([*runs], source.channels)
    message = f"peaks are clipped, as at {start:.2f} s{where}; `cqtdiff declip` finds and restores them"
    return [Remaining(CLIPPING, start, end, [*runs], message)]


def _clipped_runs(audio: Float[np.ndarray, "_frames channels"], source: Source) -> dict[int, list[int]]:
    """The first clipped passage of each channel that has one, counted from 1."""
    excerpt = ArraySource(audio, source.sample_rate)
    excerpt.sample_format = getattr(source, "sample_format", None)
    try:
        clipping = locate_clipping(excerpt, None)
    except InputError:  # What `declip` would refuse, such as a square wave, is not its kind of clipping.
        return {}
    return {number: runs[0].tolist() for number, runs in enumerate(clipping.by_channel, 1) if len(runs)}


def name_channels(numbers: list[int], channels: int) -> str:
    """As in " in channel 2", or nothing for all of a recording's channels."""
    if len(numbers) == channels:
        return ""
    return f" in channel{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"
