"""Compressed files that FFmpeg decodes, with exact random access.

Their headers often give only a rough length, and a decoder that has jumped needs time to settle, or never
does (AAC's noise generator). So opening decodes the file once and notes where each decoded piece starts,
and its checksum. After a jump, only pieces with the right checksum are used; if there are none, decoding
starts again from the top.
"""

import collections
import os
import threading
import zlib
from collections.abc import Generator
from pathlib import Path

import numpy as np
from jaxtyping import Float, Shaped

from cqtdiff_jax.audio.ffmpeg.decoder import Decoder
from cqtdiff_jax.audio.ffmpeg.scanning import Index, scan
from cqtdiff_jax.audio.pcm.headers import PcmHeader
from cqtdiff_jax.audio.recording import Recording, damaged
from cqtdiff_jax.audio.speakers import STEREO, Speakers, mask_of

_SETTLING_SECONDS = 2.0
_LONGEST_SKIP_SECONDS = 10.0
_REMEMBERED_SAMPLES = 1 << 22
_REMEMBERED_PIECES = 20_000_000  # 240 MB of indexes: about 140 hours of MP3

Piece = Shaped[np.ndarray, "channels frames"]


class DecodedRecording(Recording):
    """`header` is our own reading of it, for compressed audio in a WAV, AIFF or CAF file."""

    def __init__(self, path: Path, track: int = 0, header: PcmHeader | None = None) -> None:
        super().__init__(path)
        fault = header.fault if header else ""
        self.track, self._to_the_end = track, bool(header and fault and header.container == "wav")
        self._index = index = _INDEXES.get(path, track, self._to_the_end)
        facts = index.track
        self.sample_rate, self.channels = facts.sample_rate, facts.channels
        self.container, self.lossy = facts.container, facts.lossy
        self.channel_mask = 0 if facts.speakers == STEREO else mask_of(facts.speakers)
        self.tracks, self.has_picture = facts.tracks, facts.has_picture
        self.frames, self.sample_format = int(index.starts[-1]), index.sample_format
        self.holes, self.clock, self.problems = index.holes.copy(), index.clock, index.problems
        self.skips_delay = index.skips_delay
        self.note_corrupt(index.corrupt.copy())
        if fault or index.fault:
            self.note_fault(fault or index.fault)
        self._can_jump = True
        self._upcoming = self._pieces(0)
        self._next = 0
        self._recent: collections.OrderedDict[int, Piece] = collections.OrderedDict()
        self._capacity = _REMEMBERED_SAMPLES * len(index.checksums) // max(self.frames * self.channels, 1) + 1

    def speakers(self) -> Speakers:
        return self._index.track.speakers

    def _read(self, start: int, stop: int) -> Float[np.ndarray, "frames channels"]:
        starts = self._index.starts
        first, last = (np.searchsorted(starts, [start, stop - 1], side="right") - 1).tolist()
        audio = np.zeros((stop - start, self.channels))
        for number, begin in enumerate(starts[first : last + 1].tolist(), first):
            piece = self._piece(number)[:, max(start - begin, 0) : stop - begin].T
            place = audio[max(begin - start, 0) :][: len(piece)]
            place[:] = piece
            if piece.dtype.kind == "u":
                place -= 2 ** (8 * piece.itemsize - 1)
        if piece.dtype.kind != "f":
            audio *= 2.0 ** (1 - 8 * piece.itemsize)
        return audio

    def close(self) -> None:
        self._upcoming.close()
        self._recent.clear()

    def _piece(self, number: int) -> Piece:
        if number in self._recent:
            return self._recent[number]
        ahead = (self._index.starts[number] - self._index.starts[self._next]) / self.sample_rate
        if ahead < 0 or (ahead > _LONGEST_SKIP_SECONDS and self._can_jump):
            self._restart(number if self._can_jump else 0)
        for from_top in (False, True):
            if from_top:
                self._restart(0)
            for found, piece in self._upcoming:
                self._next = found + 1
                self._recent[found] = piece
                if len(self._recent) > self._capacity:
                    self._recent.popitem(last=False)
                if found == number:
                    return piece
        raise damaged(self.path, "it changed while it was being read")

    def _restart(self, number: int) -> None:
        self._upcoming.close()
        self._upcoming, self._next = self._pieces(number), 0

    def _pieces(self, wanted: int) -> Generator[tuple[int, Piece], None, None]:
        """Numbered pieces that match the index, from `wanted` or earlier up to the first that doesn't."""
        starts, checksums = self._index.starts, self._index.checksums
        seconds = starts[wanted] / self.sample_rate - _SETTLING_SECONDS
        number, jumped = (None, True) if seconds > 0 else (0, False)
        with Decoder(self.path, self.track, self._to_the_end) as decoder:
            position = decoder.jump(seconds) * self.sample_rate if jumped else 0
            for piece, *_ in decoder.pieces():
                checksum = zlib.crc32(piece.data)
                if number is None or number >= len(checksums) or checksums[number] != checksum:
                    if not jumped or position > starts[wanted] + _SETTLING_SECONDS * self.sample_rate:
                        break
                    # Equal pieces, such as silent ones, are told apart by the time that we jumped to.
                    matches = np.flatnonzero(checksums == checksum)
                    number = (
                        int(matches[np.abs(starts[matches] - position).argmin()]) if len(matches) else None
                    )
                position += piece.shape[1]
                if number is not None:
                    if jumped and number > wanted >= self._next:
                        return
                    yield number, piece
                    number += 1
            else:
                return
        self._can_jump = False


class _Indexes:
    """The indexes of the files last opened, so that opening one again costs nothing."""

    def __init__(self) -> None:
        self._indexes: collections.OrderedDict[tuple[object, ...], Index] = collections.OrderedDict()
        self._pieces = 0
        self._lock = threading.Lock()

    def get(self, path: Path, track: int, to_the_end: bool) -> Index:
        status = os.stat(path)
        version = (path, track, status.st_ino, status.st_size, status.st_mtime_ns)
        index = self._indexes.get(version) or scan(path, track, to_the_end)
        with self._lock:
            if self._indexes.pop(version, None) is None:
                self._pieces += len(index.starts)
            self._indexes[version] = index
            while self._pieces > _REMEMBERED_PIECES:
                self._pieces -= len(self._indexes.popitem(last=False)[1].starts)
        return index


_INDEXES = _Indexes()
