"""Patching a FLAC file by replacing only the frames that change (RFC 9639, section 9).

The encoders in libsndfile and FFmpeg write few of FLAC's bit depths. Copying the other frames keeps any
depth and every metadata block, and takes less time than encoding. Here "frame" is FLAC's word for a coded
block of samples.
"""

import functools
import hashlib
import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Int32

from cqtdiff_jax.audio.flac import SEEKTABLE, FlacHeader, read_flac_header
from cqtdiff_jax.audio.patches import Patched
from cqtdiff_jax.audio.recording import damaged

_LONGEST_HEADER = 16
_READ_SIZE = 1 << 18
_LAST_SYNC_CODES = 32
_SEEK_POINT = struct.Struct(">QQH")
_VERBATIM = b"\x02"


class _FrameHeader(NamedTuple):
    number: int
    """Of the frame, or of its first sample if blocks vary in length."""
    samples: int
    size: int


def splice_flac(patched: Patched, path: Path) -> None:
    recording = patched.recording
    with open(recording.path, "rb") as source, open(path, "wb+") as copy:
        header = read_flac_header(source, recording.path)
        if header is None:
            raise damaged(recording.path, "it was replaced while it was being read")
        source.seek(0)
        copy.write(source.read(header.audio_offset))
        offsets, sizes, start = {}, set(), 0
        for frame_header, frame in _frames(source):
            stop, trailer = start + frame_header.samples, b""
            if patched.touching(start, stop):
                size = _size_without_tags(frame)
                if size is None or stop > recording.frames:
                    break
                samples = recording.sample_format.to_integers(patched.read(start, stop))
                frame, trailer = _encode(frame[: frame_header.size], samples, header.bits), frame[size:]
            offsets[start] = copy.tell() - header.audio_offset
            sizes.add(len(frame))
            copy.write(frame + trailer)
            start = stop
        if start != recording.frames:
            raise damaged(
                recording.path, f"its frames are out of order at {start / header.sample_rate:.1f} s"
            )
        _update_stream_info(copy, header, patched, min(sizes), max(sizes))
        _update_seek_table(copy, header, offsets)


def goes_on(file: BinaryIO, header: FlacHeader) -> bool:
    """Whether the file has frames past the length in its header, which libsndfile would not read."""
    file.seek(header.audio_offset)
    start = file.read(_LONGEST_HEADER)
    if (first := _parse_header(start)) is None:
        return False
    file.seek(max(file.seek(0, os.SEEK_END) - _READ_SIZE, header.audio_offset))
    tail, samples_a_number = file.read(), 1 if start[1] & 1 else first.samples
    places = [match.start() for match in re.finditer(re.escape(start[:2]), tail)][-_LAST_SYNC_CODES:]
    found = [each for place in places if (each := _parse_header(tail[place : place + _LONGEST_HEADER]))]
    # Audio can look like one header, but not like two that follow each other.
    following = {each.number + each.samples // samples_a_number for each in found}
    return any(each.number in following and each.number * samples_a_number >= header.frames for each in found)


def _frames(file: BinaryIO) -> Iterator[tuple[_FrameHeader, bytes]]:
    """Frames state no size: one ends where a valid header with the next number begins."""
    data = file.read(_READ_SIZE)
    current, sync = _parse_header(data[:_LONGEST_HEADER]), data[:2]
    begin, search_from = 0, 2
    while current:
        found = data.find(sync, search_from)
        if (found < 0 or found + _LONGEST_HEADER > len(data)) and (more := file.read(_READ_SIZE)):
            data, begin, search_from = data[begin:] + more, 0, search_from - begin
        elif found < 0:
            yield current, data[begin:]
            return
        else:
            following = _parse_header(data[found : found + _LONGEST_HEADER])
            if (
                following
                and following.number - current.number in (1, current.samples)
                and data[found + 2] & 0x0F == data[begin + 2] & 0x0F  # the same sample rate
                and data[found + 3] & 0x0F == data[begin + 3] & 0x0F  # and bit depth
            ):
                yield current, data[begin:found]
                current, begin = following, found
            search_from = found + 1


def _parse_header(data: bytes) -> _FrameHeader | None:
    data = data.ljust(_LONGEST_HEADER + 1, b"\0")
    length_code, rate_code = divmod(data[2], 16)
    leading_ones = 8 - (data[4] ^ 0xFF).bit_length()  # the number is coded like UTF-8
    number, end = data[4] & 0x7F >> leading_ones, 4 + max(leading_ones, 1)
    for byte in data[5:end]:
        number = number << 6 | byte & 0x3F
    if length_code in (6, 7):
        samples = int.from_bytes(data[end : end + length_code - 5]) + 1
        end += length_code - 5
    else:
        samples = 192 if length_code == 1 else (144 if length_code < 6 else 1) << length_code
    size = end + {12: 1, 13: 2, 14: 2}.get(rate_code, 0) + 1
    valid = data[0] == 0xFF and length_code and _crc(data[:size], 8) == 0
    return _FrameHeader(number, samples, size) if valid else None


def _size_without_tags(frame: bytes) -> int | None:
    """The last frame may be followed by an APE or ID3v1 tag. None if the frame's checksum fails."""
    sizes = (len(frame), frame.find(b"APETAGEX"), len(frame) - 128)
    return next((size for size in sizes if size > 0 and _crc(frame[:size], 16) == 0), None)


def _encode(old_header: bytes, samples: Int32[np.ndarray, "samples channels"], bits: int) -> bytes:
    """A frame that stores each channel on its own, uncompressed."""
    header = bytearray(old_header[:-1])
    header[3] = (samples.shape[1] - 1) << 4 | header[3] & 0x0F
    header.append(_crc(header, 8))
    pieces = []
    for channel in samples.T:
        sample_bits = np.unpackbits(channel.astype(">i4")[:, None].view(np.uint8), axis=1)[:, -bits:]
        pieces += [np.unpackbits(np.frombuffer(_VERBATIM, np.uint8)), sample_bits.ravel()]
    frame = bytes(header) + np.packbits(np.concatenate(pieces)).tobytes()
    return frame + _crc(frame, 16).to_bytes(2)


def _crc(data: bytes | bytearray, bits: int) -> int:
    table, shift, mask, crc = _crc_table(bits), bits - 8, (1 << bits) - 1, 0
    for byte in data:
        crc = table[crc >> shift ^ byte] ^ crc << 8 & mask
    return crc


@functools.cache
def _crc_table(bits: int) -> list[int]:
    polynomial = {8: 0x107, 16: 0x18005}[bits]
    table = np.arange(256) << bits - 8
    for _ in range(8):
        table = table << 1 ^ polynomial * (table >> bits - 1)
    return table.tolist()


def _update_stream_info(copy: BinaryIO, header: FlacHeader, patched: Patched, least: int, most: int) -> None:
    sample_format = patched.recording.sample_format
    md5 = hashlib.md5(usedforsecurity=False)
    for block in patched.blocks():
        words = sample_format.to_integers(block)
        if sample_format.width == 3:
            md5.update(np.delete(words.astype("<i4").reshape(-1, 1).view(np.uint8), 3, axis=1).tobytes())
        else:
            md5.update(words.astype(f"<i{sample_format.width}").tobytes())
    packed = header.sample_rate << 44 | header.channels - 1 << 41 | header.bits - 1 << 36
    copy.seek(header.blocks[0][1] + 4)
    copy.write(least.to_bytes(3) + min(most, 2**24 - 1).to_bytes(3))
    copy.write((packed | patched.recording.frames).to_bytes(8) + md5.digest())


def _update_seek_table(copy: BinaryIO, header: FlacHeader, offsets: dict[int, int]) -> None:
    for kind, offset, size in header.blocks:
        if kind == SEEKTABLE:
            copy.seek(offset)
            points = _SEEK_POINT.iter_unpack(copy.read(size - size % _SEEK_POINT.size))
            copy.seek(offset)
            for sample, old_offset, samples in points:
                copy.write(_SEEK_POINT.pack(sample, offsets.get(sample, old_offset), samples))
