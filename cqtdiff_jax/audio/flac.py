"""FLAC files: their metadata blocks, and reading through libsndfile."""

import os
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio.limits import MAX_CHUNKS, check_limit
from cqtdiff_jax.audio.recording import Recording, damaged, truncated
from cqtdiff_jax.audio.sample_format import integer

STREAMINFO, APPLICATION, SEEKTABLE, CUESHEET = 0, 2, 3, 5
# The speakers that a count of channels implies, unless a tag says otherwise.
_USUAL_MASKS = {3: 0x7, 4: 0x33, 5: 0x607, 6: 0x60F, 7: 0x70F, 8: 0x63F}


class FlacHeader(NamedTuple):
    sample_rate: int
    channels: int
    bits: int
    frames: int
    """0 if the encoder didn't know."""
    blocks: list[tuple[int, int, int]]
    """The type, offset and size of each metadata block."""

    @property
    def audio_offset(self) -> int:
        return sum(self.blocks[-1][1:])


def read_flac_header(file: BinaryIO, path: Path) -> FlacHeader | None:
    """The header of a FLAC file; None for any other file."""
    file.seek(0)
    head = file.read(10)
    # Some taggers put ID3 in front. Its size has seven bits to the byte.
    id3_size = 10 + sum(byte << 7 * i for i, byte in enumerate(head[:5:-1]))
    file.seek(id3_size if head[:3] == b"ID3" else 0)
    if file.read(4) != b"fLaC":
        return None
    blocks, last, file_size = [], False, path.stat().st_size
    while not last:
        head = file.read(4)
        offset, size = file.tell(), int.from_bytes(head[1:])
        if len(head) < 4 or offset + size > file_size:
            raise truncated(path, "it ends within its header")
        blocks.append((head[0] & 0x7F, offset, size))
        check_limit(path, len(blocks), MAX_CHUNKS, "metadata blocks or more")
        last = head[0] >= 0x80
        file.seek(offset + size)
    if blocks[0][::2] != (STREAMINFO, 34):
        raise damaged(path, "it has no STREAMINFO block")
    file.seek(blocks[0][1] + 10)
    packed = int.from_bytes(file.read(8))
    if not packed >> 44:
        raise damaged(path, "its header gives a sample rate of 0")
    return FlacHeader(packed >> 44, (packed >> 41 & 7) + 1, (packed >> 36 & 31) + 1, packed % 2**36, blocks)


class FlacRecording(Recording):
    """A FLAC file of known length with 8, 16 or 24 bits, which is all that libsndfile reads."""

    container = "flac"

    def __init__(self, path: Path, header: FlacHeader) -> None:
        import soundfile

        super().__init__(path)
        self.sample_rate, self.channels, self.frames = header.sample_rate, header.channels, header.frames
        self.sample_format, self.channel_mask = integer(header.bits), _USUAL_MASKS.get(self.channels, 0)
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
