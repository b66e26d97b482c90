"""The first pass over a compressed track: where each decoded piece belongs, and what is amiss."""

import array
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from cqtdiff_jax.audio.ffmpeg.decoder import Decoder, TrackHeader
from cqtdiff_jax.audio.ffmpeg.endings import breaks_off
from cqtdiff_jax.audio.ffmpeg.timeline import (
    Clock,
    Frames,
    Lags,
    at_lost_pages,
    clock_of,
    lags_of,
    missing_frames,
)
from cqtdiff_jax.audio.limits import MAX_HOLE_SECONDS, check_limit
from cqtdiff_jax.audio.recording import BREAKS_OFF, PROMISES_LESS, PROMISES_MORE, damaged, no_samples
from cqtdiff_jax.audio.sample_format import SampleFormat, floating, integer

# The containers whose timestamps can show a hole, and the longest. Past it, the clock was set anew.
_LONGEST_HOLE_SECONDS = {"matroska": 3600, "mp4": 3600, "flac": 3600, "mpegts": 10, "ogg": 60}
# A stated duration may include the encoder's delay and padding.
_PADDING_SECONDS = 0.2


class Index(NamedTuple):
    starts: Int[np.ndarray, " pieces_plus_1"]
    """The frame of each piece, and then the length of the track."""
    checksums: Int[np.ndarray, " pieces"]
    holes: Int[np.ndarray, "holes 2"]
    corrupt: Int[np.ndarray, "corrupt 2"]
    clock: Clock
    skips_delay: bool
    """Whether the container marks the encoder's delay, so that the decoder leaves it out."""
    sample_format: SampleFormat
    fault: str
    """How the file disagrees with its header, if it does."""
    problems: tuple[str, ...]
    track: TrackHeader


def scan(path: Path, track: int, to_the_end: bool) -> Index:
    sizes, positions, checksums, times = (
        array.array("q"),
        array.array("q"),
        array.array("I"),
        array.array("d"),
    )
    lost, low_byte_used = [], False
    with Decoder(path, track, to_the_end) as decoder:
        for piece in decoder.pieces():
            if piece.lost:
                lost.append(len(sizes))
            sizes.append(piece.samples.shape[1])
            if decoder.track.container in ("ogg", "mpegts"):  # which stamp groups of packets
                positions.append(piece.position)
            checksums.append(zlib.crc32(piece.samples.data))
            times.append(piece.seconds)
            if piece.samples.dtype == np.int32:  # FFmpeg returns 24 bits in 32
                low_byte_used = low_byte_used or bool((piece.samples & 0xFF).any())
        if not sum(sizes):
            raise no_samples(path)
        stated_stop, promised = decoder.stated_stop(), decoder.promised_seconds()
    rate, lengths, dtype = decoder.track.sample_rate, np.frombuffer(sizes, np.int64), piece.samples.dtype
    bits = 24 if dtype == np.int32 and not low_byte_used else 8 * dtype.itemsize
    sample_format = floating(bits) if dtype.kind == "f" else integer(decoder.stated_bits or bits)

    lags = lags_of(lengths, np.asarray(times), rate)
    missing, problems = _missing(path, decoder, lengths, lags, np.frombuffer(positions, np.int64))
    stops = np.cumsum(lengths + missing)
    starts = stops - lengths
    failed = np.c_[starts, stops][lost]
    holes = _joined(np.r_[np.c_[starts - missing, starts][missing > 0], failed])
    corrupt = _joined(failed if decoder.verifies else failed[:0])
    if not np.array_equal(holes, corrupt):
        count, seconds = len(holes), np.diff(holes).sum() / rate
        places = f"at {count} places, the first" if count > 1 else "at one place,"
        problems.insert(
            0,
            f"packets are missing or damaged {places} at {holes[0, 0] / rate:.3f} s; "
            f"they keep their time, {seconds:.3f} s in all",
        )
    # PyAV 19 leaves out the padding of the last packet, and 18 does not.
    stated_length = (stated_stop - times[-1]) * rate
    frames = starts[-1] + round(stated_length) if 1 <= stated_length < lengths[-1] else stops[-1]
    fault = _fault(path, decoder, frames / rate, promised)
    clock = clock_of(starts, lags, missing, rate)
    return Index(
        np.r_[starts, frames],
        np.asarray(checksums),
        holes,
        corrupt,
        clock,
        times[0] > decoder.first_packet_seconds,
        sample_format,
        fault,
        tuple(problems),
        decoder.track,
    )


def _missing(
    path: Path, decoder: Decoder, lengths: Frames, lags: Lags, positions: Int[np.ndarray, " _positions"]
) -> tuple[Frames, list[str]]:
    """The frames that are missing before each piece, and what is doubtful about them."""
    rate, problems = decoder.track.sample_rate, []
    if decoder.track.container not in _LONGEST_HOLE_SECONDS:
        return np.zeros_like(lengths), []
    missing = missing_frames(lengths, lags, rate)
    if (jumps := missing > _LONGEST_HOLE_SECONDS[decoder.track.container] * rate).any():
        first = jumps.argmax()
        where = (lengths + missing)[:first].sum() / rate
        problems.append(
            f"its timestamps jump by {missing[first] / rate:.0f} s at {where:.3f} s, "
            "which is taken for a new clock, and not for a hole"
        )
        missing[jumps] = 0
    if decoder.track.container == "ogg" and missing.any():
        with open(path, "rb") as file:
            missing, exact = at_lost_pages(file, missing, positions)
        if not exact:
            problems.append(
                "Ogg stamps only whole pages, so a hole may lie a page (about 1 s) from its place"
            )
    elif decoder.track.container == "mpegts" and missing.any() and (positions < 0).any():
        group = np.diff(np.cumsum(lengths)[positions >= 0], prepend=0).max(initial=0) / rate
        problems.append(f"MPEG-TS stamps groups of packets, so a hole may lie {group:.2f} s after its place")
    check_limit(path, missing.sum() // rate, MAX_HOLE_SECONDS, "seconds of holes in its timestamps")
    return missing, problems


def _joined(runs: Int[np.ndarray, "_runs 2"]) -> Int[np.ndarray, "_joined 2"]:
    """Runs that do not overlap, sorted, and with those that touch as one."""
    edges, counts = np.unique(runs[runs[:, 0] < runs[:, 1]], return_counts=True)
    return edges[counts == 1].reshape(-1, 2)


def _fault(path: Path, decoder: Decoder, seconds: float, promised: float) -> str:
    with open(path, "rb") as file:
        if breaks_off(file, decoder.track.container):
            return BREAKS_OFF
    slack = _PADDING_SECONDS if decoder.track.lossy else 0.5 / decoder.track.sample_rate
    if promised > seconds + slack:
        return PROMISES_MORE
    if decoder.track.container == "flac" and 0 < promised < seconds - slack:
        return PROMISES_LESS
    if decoder.unreadable:
        raise damaged(path, f"it cannot be read past {seconds:.1f} s")
    # What fails at the end of an MP3 file, or of one that is as long as it says, is a tag.
    return BREAKS_OFF if decoder.ends_badly and not promised and decoder.track.container != "mp3" else ""
