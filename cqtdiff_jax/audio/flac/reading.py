"""Reading a FLAC file: through libsndfile if it is ordinary and whole, and else frame by frame."""

import os
from pathlib import Path
from typing import BinaryIO

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio.flac.frames import FrameIndex, decode_frame, frame_decoder, goes_on, index_frames
from cqtdiff_jax.audio.flac.header import FlacHeader
from cqtdiff_jax.audio.limits import MAX_HOLE_SECONDS, check_limit
from cqtdiff_jax.audio.recording import BREAKS_OFF, PROMISES_LESS, PROMISES_MORE, Recording, damaged
from cqtdiff_jax.audio.sample_format import integer


def open_flac(file: BinaryIO, path: Path, header: FlacHeader, verify: bool) -> "FlacRecording | None":
    """None if its frames are not one stream in order. `verify` checks them all before any is read."""
    ordinary = header.frames and header.bits in (8, 16, 24)
    if ordinary and (_is_whole(index_frames(path), header) if verify else not goes_on(file, header)):
        recording = _PlainFlac(path, header)
        if recording.holds_last_frame():
            return recording
        recording.close()
    index = index_frames(path)
    return None if index is None else _IndexedFlac(path, header, index)


def _is_whole(index: FrameIndex | None, header: FlacHeader) -> bool:
    """Whether the frames follow each other from the first sample to the last, with nothing between."""
    return (
        index is not None
        and not index.origin
        and np.array_equal(np.r_[index.spans[:, 0], header.frames], np.r_[0, index.spans[:, 1]])
        and np.array_equal(index.places[:, 0], np.r_[header.audio_offset, index.places[:-1, 1]])
    )


class FlacRecording(Recording):
    container = "flac"

    def __init__(self, path: Path, header: FlacHeader) -> None:
        super().__init__(path)
        self.sample_rate, self.channels, self.frames = header.sample_rate, header.channels, header.frames
        self.sample_format, self.channel_mask = integer(header.bits), header.channel_mask


class _PlainFlac(FlacRecording):
    """A file of known length with 8, 16 or 24 bits, which is all that libsndfile reads."""

    def __init__(self, path: Path, header: FlacHeader) -> None:
        import soundfile

        super().__init__(path, header)
        try:
            self._file = soundfile.SoundFile(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0)))
        except soundfile.LibsndfileError:
            raise damaged(path, "its header makes no sense") from None

    def holds_last_frame(self) -> bool:
        return self._decode(self.frames - 1, self.frames) is not None

    def _read(self, start: int, stop: int) -> Float[np.ndarray, "frames channels"]:
        audio = self._decode(start, stop)
        if audio is None:
            span = f"{start / self.sample_rate:.1f} and {stop / self.sample_rate:.1f} s"
            raise damaged(self.path, f"it cannot be decoded between {span}")
        return audio

    def _decode(self, start: int, stop: int) -> Float[np.ndarray, "frames channels"] | None:
        import soundfile

        try:
            if self._file.tell() != start:
                self._file.seek(start)
            audio = self._file.read(stop - start, always_2d=True)
        except soundfile.LibsndfileError:
            return None
        return audio if len(audio) == stop - start else None

    def close(self) -> None:
        self._file.close()


class _IndexedFlac(FlacRecording):
    """FFmpeg decodes the intact frames, and the others read as zeros."""

    def __init__(self, path: Path, header: FlacHeader, index: FrameIndex) -> None:
        super().__init__(path, header)
        self._index, stop = index, int(index.spans[-1, 1])
        self.frames = max(stop, header.frames) if index.damaged_stop == header.frames else stop
        between = np.r_[0, index.spans.ravel(), self.frames].reshape(-1, 2)
        self.holes = between[between[:, 0] < between[:, 1]]
        seconds = int(np.diff(self.holes).sum()) // self.sample_rate
        check_limit(path, seconds, MAX_HOLE_SECONDS, "seconds of holes in its timestamps")
        self.note_corrupt(self.holes)
        if header.frames and header.frames != self.frames:
            self.note_fault(PROMISES_MORE if header.frames > self.frames else PROMISES_LESS)
        elif not header.frames and index.damaged_stop:
            self.note_fault(BREAKS_OFF)
        self._decoder = frame_decoder(header)
        self._file = open(path, "rb")  # noqa: SIM115 (`close` closes it)

    def _read(self, start: int, stop: int) -> Float[np.ndarray, "frames channels"]:
        spans, audio = self._index.spans, np.zeros((stop - start, self.channels))
        needed = slice(np.searchsorted(spans[:, 1], start, "right"), np.searchsorted(spans[:, 0], stop))
        for (first, last), (begin, end) in zip(
            spans[needed].tolist(), self._index.places[needed].tolist(), strict=True
        ):
            self._file.seek(begin)
            samples = decode_frame(self._decoder, self._file.read(end - begin))
            if samples is None or samples.shape != (last - first, self.channels):
                raise damaged(self.path, f"it cannot be decoded at {first / self.sample_rate:.1f} s")
            audio[max(first - start, 0) : last - start] = samples[max(start - first, 0) : stop - first]
        return audio

    def close(self) -> None:
        self._file.close()
