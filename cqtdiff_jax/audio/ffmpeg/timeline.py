"""From the timestamps of a track's decoded pieces to the holes between them.

A piece's lag is its timestamp less the audio before it. Lost packets raise the lag for good. Rounding, a
recorder's jitter and a stall that is caught up raise it for a moment, and a drifting clock moves it slowly.
"""

from typing import BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

_PIECES_AHEAD = 50  # for which the lag must stay up
_PIECES_BEHIND = 8
_SHORTEST_HOLE_SECONDS = 0.015  # or half a piece, if that is shorter
_ROUNDING_SECONDS = 0.0012  # Matroska's timestamps are whole milliseconds.
_JITTERS_IN_A_HOLE = 4
_DRIFT_STEP_SECONDS = 0.005

Lags = Float[np.ndarray, " pieces"]
Frames = Int[np.ndarray, " pieces"]


class Clock(NamedTuple):
    """The container's time for each frame of a track: from `frames[i]` on it is ahead by `seconds[i]`."""

    frames: Int[np.ndarray, " steps"]
    seconds: Float[np.ndarray, " steps"]

    def ahead(self, frame: int) -> float:
        return float(self.seconds[max(int(np.searchsorted(self.frames, frame, side="right")) - 1, 0)])


def lags_of(lengths: Frames, seconds: Float[np.ndarray, " pieces"], rate: int) -> Lags:
    """In frames. A piece whose timestamp is NaN follows on from the one before."""
    lags = seconds * rate
    lags -= np.cumsum(lengths)
    lags += lengths
    if not (finite := np.isfinite(lags)).any():
        return np.zeros(len(lags))
    if not finite.all():
        lags = lags[finite][(np.cumsum(finite) - 1).clip(0)]
    # Without an edit list, a muxer starts a track late by stretching its first packet, which is no hole.
    if (
        len(lags) > 2
        and (late := _lasting(lags[1 : _PIECES_AHEAD + 1])[0]) > lags[0] + _ROUNDING_SECONDS * rate
    ):
        lags[0] = late
    return lags


def missing_frames(lengths: Frames, lags: Lags, rate: int) -> Frames:
    """How many frames are missing before each piece."""
    missing, rounding = np.zeros(len(lags), np.int64), _ROUNDING_SECONDS * rate
    if len(lags) < 3 or np.ptp(lags) < 2 * rounding:
        return missing
    packet, lasting = float(np.median(lengths)), _lasting(lags)
    jitter = max(_JITTERS_IN_A_HOLE * float(np.quantile(np.abs(np.diff(lags)), 0.4)), 2 * rounding)
    shortest = max(min(packet / 2, _SHORTEST_HOLE_SECONDS * rate), jitter)
    for piece in np.flatnonzero(np.diff(lasting[:-1]) >= shortest) + 1:
        # One timestamp that is too early must not make a hole after it.
        before = max(lasting[piece - 1], np.median(lags[max(piece - _PIECES_BEHIND, 0) : piece]) - rounding)
        size = min(lasting[piece] - before, 2.0**40)
        whole_packets = round(size / packet) * packet
        if size >= shortest:
            missing[piece] = round(whole_packets if abs(size - whole_packets) <= jitter / 2 else size)
    return missing


def clock_of(starts: Frames, lags: Lags, missing: Frames, rate: int) -> Clock:
    """What is left of the lags once the holes are in: the track's start, drift, and jumps of the clock."""
    steps = _lasting(lags)  # An hour has 170,000 pieces, so this works in place.
    steps -= np.cumsum(missing)
    steps -= lags[0]
    steps /= rate * _DRIFT_STEP_SECONDS
    np.round(steps, out=steps)[0] = 0
    changes = np.flatnonzero(np.r_[True, steps[1:] != steps[:-1]])
    return Clock(starts[changes], lags[0] / rate + steps[changes] * _DRIFT_STEP_SECONDS)


def _lasting(lags: Lags) -> Lags:
    return sliding_window_view(np.pad(lags, (0, _PIECES_AHEAD), "edge"), _PIECES_AHEAD + 1).min(axis=1)


def at_lost_pages(file: BinaryIO, missing: Frames, positions: Frames) -> tuple[Frames, bool]:
    """The holes of an Ogg file moved to where pages are missing, and whether all were found there.

    Ogg stamps only the end of each page, so a hole shows in the timestamps up to a page late. `positions`
    are those of the pieces' pages in the file.
    """

    def number(page: int) -> tuple[bytes, int]:
        file.seek(max(pages[max(page, 0)], 0) + 14)
        return file.read(4), int.from_bytes(file.read(4), "little")

    pages, firsts = np.unique(np.maximum.accumulate(positions), return_index=True)
    moved, exact = np.zeros_like(missing), True
    for piece in np.flatnonzero(missing):
        page = int(np.searchsorted(firsts, piece, side="right")) - 1
        streams, numbers = zip(*map(number, range(page - 2, page + 1)), strict=True)
        if len(set(streams)) > 1:  # The next stream of a chain has its own clock.
            continue
        after_loss = [page - 1 + i for i in (0, 1) if numbers[i + 1] - numbers[i] > 1]
        moved[firsts[after_loss[0]] if after_loss else piece] += missing[piece]
        exact = exact and bool(after_loss)
    return moved, exact
