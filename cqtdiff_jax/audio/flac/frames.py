"""Finding the intact frames of a FLAC file (RFC 9639, section 9). Here a frame is a coded block of samples.

A frame states no size. It is intact if its checksum holds up to a later header, and its own header gives its
place in time, so the frames after a damaged one keep theirs.
"""

import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cqtdiff_jax.audio.flac.header import FlacHeader, read_flac_header

LONGEST_HEADER = 16
_READ_SIZE = 1 << 18
_SYNC_CODE = re.compile(b"\xff[\xf8\xf9]")
_LAST_SYNC_CODES = 32
_ENDS_TO_TRY = 4  # Coded audio looks like a header about once in 16 MB.
_SHORTEST_BLOCK = 16
_REMEMBERED_FILES = 16


class FrameHeader(NamedTuple):
    number: int
    """Of the frame, or of its first sample if blocks vary in length."""
    samples: int
    size: int
    coding: int
    """The bits that all frames of a stream share: the kind of numbering, the rate and the depth."""


class FrameIndex(NamedTuple):
    """The intact frames of a file, in order."""

    spans: Int[np.ndarray, "intact 2"]
    """The start and stop of each, in samples."""
    places: Int[np.ndarray, "intact 2"]
    """The start and stop of each, in bytes."""
    origin: int
    """The sample that the headers count at the start. It is above 0 in a piece of a longer stream."""
    unit: int
    """How many samples a step in the headers' numbers stands for."""
    damaged_stop: int
    """The sample at which the last frame would stop, if it is not intact; otherwise 0."""


def index_frames(path: Path) -> FrameIndex | None:
    """None if no frame is intact or they are not one stream in order, as where two files were joined."""
    status = path.stat()
    return _index(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@functools.lru_cache(_REMEMBERED_FILES)
def _index(path: Path, _version: tuple[int, ...]) -> FrameIndex | None:
    with open(path, "rb") as file:
        if (header := read_flac_header(file, path)) is None:
            return None
        found = list(_headers(file, header.audio_offset))
        edges = [offset for offset, _ in found] + [file.seek(0, os.SEEK_END)]
        rows: list[tuple[int, ...]] = []
        for i, (offset, frame) in enumerate(found):
            ends = edges[i + 1 : i + 1 + _ENDS_TO_TRY]
            if not (rows and offset < rows[-1][1]) and (size := _size(file, header, frame, offset, ends)):
                rows.append((offset, offset + size, frame.number, frame.samples, frame.coding))
    if not rows:
        return None
    table = np.array(rows, np.int64)
    numbers, samples, codings = table[:, 2:].T
    # Old encoders numbered samples without setting the bit that says so.
    by_sample = codings[0] >> 8 or (len(rows) > 1 and np.diff(numbers).min() >= _SHORTEST_BLOCK)
    unit = 1 if by_sample else int(samples.max())
    origin = found[0][1].number * unit if found[0][0] == header.audio_offset else 0
    spans = np.c_[numbers * unit, numbers * unit + samples] - origin
    if np.ptp(codings) or (spans[:, 0] < np.r_[0, spans[:-1, 1]]).any():
        return None
    rest = [frame for offset, frame in found if offset >= rows[-1][1] and frame.coding == codings[0]]
    damaged_stop = rest[-1].number * unit + rest[-1].samples - origin if rest else 0
    return FrameIndex(spans, table[:, :2], origin, unit, damaged_stop)


def _headers(file: BinaryIO, offset: int) -> Iterator[tuple[int, FrameHeader]]:
    """All that looks like the header of a frame, with its place in the file."""
    for first in range(offset, file.seek(0, os.SEEK_END), _READ_SIZE):
        file.seek(first)
        data = file.read(_READ_SIZE + LONGEST_HEADER)
        for match in _SYNC_CODE.finditer(data, 0, _READ_SIZE + 1):
            if frame := parse_header(data[match.start() : match.start() + LONGEST_HEADER]):
                yield first + match.start(), frame


def _size(file: BinaryIO, header: FlacHeader, frame: FrameHeader, offset: int, ends: list[int]) -> int:
    """The bytes in the frame at `offset`, which most likely stops at one of `ends`. 0 if it is damaged."""
    largest = frame.samples * header.channels * header.bits // 2 + 1024  # four times its samples
    for end in ends:
        file.seek(offset)
        data = file.read(min(end - offset, largest))
        if not fails_checksum(data):
            if any(data[-2:]):
                return len(data)
            break  # Zeros after a frame leave its checksum true.
    # A tag or a damaged frame may follow it. A checksum holds somewhere by chance, so the decoder decides.
    table, state, zeros = _crc_table(16), 0, 0
    for size, byte in enumerate(data, 1):
        state = table[state >> 8 ^ byte] ^ state << 8 & 0xFFFF
        zeros = 0 if state else zeros + 1
        if 0 < zeros <= 4 and decode_frame(frame_decoder(header), data[:size]) is not None:
            return size
    return 0


def frame_decoder(header: FlacHeader) -> Any:
    import av  # FFmpeg is slow to import

    decoder = av.CodecContext.create("flac", "r")
    decoder.extradata, decoder.thread_count = header.stream_info, 1
    decoder.options = {"err_detect": "crccheck+explode"}
    return decoder


def decode_frame(decoder: Any, data: bytes) -> Float[np.ndarray, "samples channels"] | None:
    """None unless `data` is one intact frame."""
    import av

    try:
        (frame,) = decoder.decode(av.Packet(data))
    except (av.FFmpegError, ValueError):
        return None
    dtype = np.dtype(f"i{frame.format.bytes}")
    samples = np.frombuffer(frame.planes[0], dtype, frame.samples * frame.layout.nb_channels)
    return samples.reshape(frame.samples, -1) * 2.0 ** (1 - 8 * dtype.itemsize)


def goes_on(file: BinaryIO, header: FlacHeader) -> bool:
    """Whether there are frames past the length in the header, judged by the two ends of the file alone."""
    file.seek(header.audio_offset)
    if (first := parse_header(file.read(LONGEST_HEADER))) is None:
        return False
    tail = max(file.seek(0, os.SEEK_END) - _READ_SIZE, header.audio_offset)
    found = [frame for _, frame in _headers(file, tail)][-_LAST_SYNC_CODES:]
    unit = 1 if first.coding >> 8 else first.samples
    # Audio can look like one header, but not like two that follow each other.
    following = {each.number + each.samples // unit for each in found}
    return any(each.number in following and each.number * unit >= header.frames for each in found)


def parse_header(data: bytes) -> FrameHeader | None:
    data = data.ljust(LONGEST_HEADER + 1, b"\0")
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
    valid = data[0] == 0xFF and length_code and leading_ones < 8 and crc(data[:size], 8) == 0
    coding = (data[1] & 1) << 8 | rate_code << 4 | data[3] & 0x0F
    return FrameHeader(number, samples, size, coding) if valid else None


def fails_checksum(data: bytes) -> bool:
    """Whether the 16-bit checksum at the end of `data` fails. This is 30 times as fast as `crc`.

    The checksum's polynomial is (x + 1)(x¹⁵ + x + 1). The first factor asks for an even count of ones. Modulo
    the second, x^15k = x^k + 1 if k is a power of two, which folds the high bits onto the low ones.
    """
    bits = int.from_bytes(data)
    if bits.bit_count() % 2:
        return True
    while (length := bits.bit_length()) > 15:
        k = 1 << ((length - 1) // 22).bit_length() >> 1 or 1
        high = bits >> 15 * k
        bits = bits & (1 << 15 * k) - 1 ^ high ^ high << k
    return bits != 0


def crc(data: bytes | bytearray, bits: int) -> int:
    table, shift, mask, state = _crc_table(bits), bits - 8, (1 << bits) - 1, 0
    for byte in data:
        state = table[state >> shift ^ byte] ^ state << 8 & mask
    return state


@functools.cache
def _crc_table(bits: int) -> list[int]:
    polynomial = {8: 0x107, 16: 0x18005}[bits]
    table = np.arange(256) << bits - 8
    for _ in range(8):
        table = table << 1 ^ polynomial * (table >> bits - 1)
    return table.tolist()
