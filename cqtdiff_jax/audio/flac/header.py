"""The metadata blocks of a FLAC file."""

import re
from pathlib import Path
from typing import BinaryIO, NamedTuple

from cqtdiff_jax.audio.limits import MAX_CHUNKS, check_limit
from cqtdiff_jax.audio.recording import damaged, truncated
from cqtdiff_jax.audio.speakers import IMPLIED_MASKS

STREAMINFO, APPLICATION, SEEKTABLE, VORBIS_COMMENT, CUESHEET = 0, 2, 3, 4, 5
_MASK_TAG = re.compile(rb"(?i)(WAVEFORMATEXTENSIBLE_CHANNEL_MASK=0x)([0-9a-f]{1,16})")


class FlacHeader(NamedTuple):
    sample_rate: int
    channels: int
    bits: int
    frames: int
    """0 if the encoder didn't know."""
    blocks: list[tuple[int, int, int]]
    """The type, offset and size of each metadata block."""
    stream_info: bytes
    channel_mask: int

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
    file.seek(blocks[0][1])
    info = file.read(34)
    packed = int.from_bytes(info[10:18])
    if not packed >> 44:
        raise damaged(path, "its header gives a sample rate of 0")
    channels, bits = (packed >> 41 & 7) + 1, (packed >> 36 & 31) + 1
    mask = _channel_mask(file, blocks, channels)
    return FlacHeader(packed >> 44, channels, bits, packed % 2**36, blocks, info, mask)


def _channel_mask(file: BinaryIO, blocks: list[tuple[int, int, int]], channels: int) -> int:
    """The count of channels implies their speakers, unless a tag says otherwise."""
    for kind, offset, size in blocks:
        if kind == VORBIS_COMMENT:
            file.seek(offset)
            if tag := _MASK_TAG.search(comments := file.read(size)):
                # The next comment's length may look like one more digit.
                length = int.from_bytes(comments[tag.start() - 4 : tag.start()], "little")
                return int(b"0" + tag[2][: length - len(tag[1])], 16) % 2**32
    return IMPLIED_MASKS["flac"].get(channels, 0)
