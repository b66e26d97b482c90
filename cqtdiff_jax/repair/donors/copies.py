"""Finding the very samples of a gap in a reference, as a second rip of a CD has them, at any offset."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt

from cqtdiff_jax.audio.recording import block_ranges
from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.damage.locate import Damage, box_runs
from cqtdiff_jax.dsp.runs import Runs, longest_run, merge_runs, runs_of, runs_within
from cqtdiff_jax.repair.donors.search import Searched

_DOUBLINGS = 4
_ANCHOR = 2**_DOUBLINGS  # The frames in a row that are looked up in the reference.
_MULTIPLIER = 0x9E3779B97F4A7C15
_TABLE_BITS = 22
_MOST_PLACES = 64  # Of one anchor. A loop or a made tone has it in many.
_MOST_ANCHORED_GAPS, _SPREAD_ANCHORS, _COMMON_OFFSETS = 2000, 16, 3
_CONTEXT_SECONDS = 0.1
_LEAST_EQUAL, _LEAST_EQUAL_SHARE = 64, 0.9  # Either copy may have other faults nearby.
_SHORTEST_DROPOUT = 8

Frames = Float[np.ndarray, "_frames _channels"]
Masks = Bool[np.ndarray, "_frames _channels"]


class Copy(NamedTuple):
    """What a reference has for the run of damage that begins at frame `start`."""

    start: int
    offset: int
    """How many frames later the reference has it."""
    samples: Frames
    intact: Bool[np.ndarray, " _frames"]
    """False in the reference's own dropouts, and beyond its ends."""


def find_copies(source: Source, damage: Damage, runs: Runs, reference: Searched) -> Iterator[Copy]:
    """For those of `runs` around which the reference has the recording's samples."""
    other = reference.source
    if (other.sample_rate, other.channels) != (source.sample_rate, source.channels) or not len(runs):
        return
    reach, boxes = round(_CONTEXT_SECONDS * source.sample_rate), merge_runs(box_runs(damage.boxes))

    def read(start: int, stop: int) -> tuple[Frames, Masks]:
        known = damage.known(start, stop) & _outside(boxes, start, stop)[:, None]
        return _padded(source, start, stop, known)

    # Anchors beside the gaps follow an offset that changes. Others tell the true one from a repeat's.
    anchored = runs[:: len(runs) // _MOST_ANCHORED_GAPS + 1].ravel().tolist()
    spread = np.linspace(0, source.frames, _SPREAD_ANCHORS).astype(int).tolist()
    anchors = {at: _anchor(*read(at - reach, at + reach), at - reach) for at in [*anchored, *spread]}
    places = _places(other, [anchor[1] for anchor in anchors.values() if anchor])
    offsets = {at: [place - a[0] for place in places[a[1]]] for at, a in anchors.items() if a}
    votes = Counter(offset for found in offsets.values() for offset in found)
    common, last = [offset for offset, _ in votes.most_common(_COMMON_OFFSETS)], list[int]()

    for start, stop in runs.tolist() if votes else ():
        (audio, known), gap = read(start - reach, stop + reach), slice(reach, reach + stop - start)
        tried = {*common, *last, *offsets.get(start, ()), *offsets.get(stop, ())}
        for offset in sorted(tried, key=lambda offset: (-votes[offset], abs(offset))):
            first, end = start - reach + offset, stop + reach + offset
            theirs, intact = _padded(other, first, end)
            intact &= _outside(reference.damaged, first, end)[:, None] & ~_flat(theirs, audio, known)
            if _agree(audio, theirs, known & intact, gap):
                last = [offset]
                yield Copy(start, offset, theirs[gap], np.logical_and.reduce(intact[gap], 1))
                break


def _outside(runs: Runs, start: int, stop: int) -> Bool[np.ndarray, " _frames"]:
    mask = np.ones(stop - start, bool)
    for first, last in runs_within(runs, start, stop) - start:
        mask[first:last] = False
    return mask


def _padded(source: Source, start: int, stop: int, known: Masks | bool = True) -> tuple[Frames, Masks]:
    """The frames, with zeros for what is unknown or beyond the source's ends, and a mask of the rest."""
    audio = np.full((stop - start, source.channels), np.nan)
    if (low := max(start, 0)) < (high := min(stop, source.frames)):
        audio[low - start : high - start] = source.read(low, high)
    known = known & np.isfinite(audio)
    return np.where(known, audio, 0.0), known


def _hashes(audio: Frames) -> UInt[np.ndarray, " _"]:
    """A number for the `_ANCHOR` frames from each frame on."""
    with np.errstate(all="ignore"):
        bits = (audio.astype(np.float32) + np.float32(0)).view(np.uint32)  # The sum makes −0 a plain 0.
    hashes = np.zeros(len(audio), np.uint64)
    for channel in bits.T:
        hashes = (hashes + channel) * np.uint64(_MULTIPLIER)
    for doubling in range(_DOUBLINGS):
        hashes = (
            hashes[: -(1 << doubling)] * np.uint64(_MULTIPLIER + 2 * doubling + 2) + hashes[1 << doubling :]
        )
    return hashes


def _anchor(audio: Frames, known: Masks, first: int) -> tuple[int, int] | None:
    """The frame and hash of the liveliest known frames in a row. `audio` starts at frame `first`."""
    count = len(audio) // _ANCHOR
    blocks, whole = (rows[: count * _ANCHOR].reshape(count, _ANCHOR, -1) for rows in (audio, known))
    liveliness = np.abs(np.diff(blocks, axis=1)).sum((1, 2)) * whole.all((1, 2))
    best = int(liveliness.argmax())
    return (first + best * _ANCHOR, int(_hashes(blocks[best])[0])) if liveliness[best] > 0 else None


def _places(source: Source, wanted: Sequence[int]) -> defaultdict[int, list[int]]:
    """The frames at which each of the `wanted` hashes occurs, from one pass through the source."""
    places, table = defaultdict[int, list[int]](list), np.zeros(1 << _TABLE_BITS, bool)
    keys, shift = np.array(wanted, np.uint64), np.uint64(64 - _TABLE_BITS)
    table[keys >> shift] = True
    for start, stop in block_ranges(source.frames, source.channels) if wanted else ():
        hashes = _hashes(source.read(start, min(stop + _ANCHOR - 1, source.frames)))
        hits = np.flatnonzero(table[hashes >> shift])
        hits = hits[np.isin(hashes[hits], keys)]
        for hit, key in zip(hits.tolist(), hashes[hits].tolist(), strict=True):
            if len(places[key]) < _MOST_PLACES:
                places[key].append(start + hit)
    return places


def _flat(theirs: Frames, audio: Frames, known: Masks) -> Masks:
    """Dropouts that detection may miss: one value, held far longer than the recording holds any nearby."""
    flat = np.zeros(theirs.shape, bool)
    for channel, (other, own, heard) in enumerate(zip(theirs.T, audio.T, known.T, strict=True)):
        held = longest_run((own[1:] == own[:-1]) & heard[1:] & heard[:-1])
        runs, peak = runs_of(other[1:] == other[:-1]), np.abs(other).max()
        for start, stop in runs[np.diff(runs)[:, 0] + 1 >= _SHORTEST_DROPOUT + 2 * held].tolist():
            flat[start : stop + 1, channel] = not 0 < peak == abs(other[start])  # Clipping is no dropout.
    return flat


def _agree(audio: Frames, theirs: Frames, compared: Masks, gap: slice) -> bool:
    """Whether the two are the same on each side of the gap. Silence in both is no evidence."""
    compared = compared & ((audio != 0) | (theirs != 0))
    equal, sides = compared & (audio == theirs), (slice(gap.start), gap, slice(gap.stop, None))
    return bool(
        equal.sum() >= _LEAST_EQUAL
        and all(equal[side].sum() >= _LEAST_EQUAL_SHARE * compared[side].sum() for side in sides)
    )
