"""Patching a FLAC file by replacing only the frames that change (RFC 9639, section 9).

The encoders in libsndfile and FFmpeg write few of FLAC's bit depths. Copying the other frames keeps any
depth and every metadata block, and takes less time than encoding. Here "frame" is FLAC's word for a coded
block of samples.
"""

import hashlib
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from jaxtyping import Int32

from cqtdiff_jax.audio.flac.frames import LONGEST_HEADER, FrameIndex, crc, index_frames, parse_header
from cqtdiff_jax.audio.flac.header import SEEKTABLE, FlacHeader, read_flac_header
from cqtdiff_jax.audio.patches import Patched
from cqtdiff_jax.audio.recording import Recording, damaged

_SEEK_POINT = struct.Struct(">QQH")
_CONSTANT, _VERBATIM = 0, 2
_ID3V1_SIZE = 128


def splice_flac(patched: Patched[Recording], path: Path) -> None:
    recording = patched.recording
    with open(recording.path, "rb") as source, open(path, "wb+") as copy:
        header, index = read_flac_header(source, recording.path), index_frames(recording.path)
        if header is None or index is None or index.spans[-1, 1] > recording.frames:
            raise damaged(recording.path, "it was replaced while it was being read")
        source.seek(0)
        copy.write(source.read(header.audio_offset))
        source.seek(index.places[0, 0])
        model, offsets, sizes = source.read(LONGEST_HEADER), {}, set()
        for start, stop, frame in _frames(source, index, recording.frames):
            if not frame or patched.touching(start, stop):
                samples = recording.sample_format.to_integers(patched.read(start, stop))
                frame = _encode(model, (index.origin + start) // index.unit, samples, header.bits)
            offsets[start] = copy.tell() - header.audio_offset
            sizes.add(len(frame))
            copy.write(frame)
        copy.write(_tags_at_the_end(source, index, recording.frames))
        _update_stream_info(copy, header, patched, min(sizes), max(sizes))
        _update_seek_table(copy, header, offsets)


def _frames(file: BinaryIO, index: FrameIndex, length: int) -> Iterator[tuple[int, int, bytes]]:
    """The start, stop and bytes of each frame of the copy. One that replaces damage has no bytes yet."""
    done, longest = 0, int(np.diff(index.spans).max())
    for start, stop, begin, end in [*np.c_[index.spans, index.places].tolist(), (length, length, 0, 0)]:
        # Blocks of a fixed length fit exactly. Others share the hole equally, so that none is too short.
        count = -((done - start) // longest)
        edges = [done + n * (longest if index.unit > 1 else (start - done) // count) for n in range(count)]
        yield from ((first, last, b"") for first, last in zip(edges, [*edges[1:], start], strict=False))
        if start < stop:
            file.seek(begin)
            yield start, stop, file.read(end - begin)
        done = stop


def _tags_at_the_end(file: BinaryIO, index: FrameIndex, length: int) -> bytes:
    """What follows the last frame. If that is damaged, only an APE or ID3v1 tag can be told from it."""
    file.seek(index.places[-1, 1])
    rest = file.read()
    if index.spans[-1, 1] == length:
        return rest
    if b"APETAGEX" in rest:
        return rest[rest.index(b"APETAGEX") :]
    return rest[-_ID3V1_SIZE:] if rest[-_ID3V1_SIZE:].startswith(b"TAG") else b""


def _encode(model: bytes, number: int, samples: Int32[np.ndarray, "samples channels"], bits: int) -> bytes:
    """A frame that stores each channel on its own, uncompressed. `model` begins another of the stream."""
    parsed, rate_code = parse_header(model), model[2] & 0x0F
    assert parsed is not None
    rate = model[parsed.size - 1 - {12: 1, 13: 2, 14: 2}.get(rate_code, 0) : parsed.size - 1]
    length_code, length = _coded_length(len(samples))
    codes = [length_code << 4 | rate_code, (samples.shape[1] - 1) << 4 | model[3] & 0x0F]
    header = model[:2] + bytes(codes) + _coded_number(number) + length + rate
    pieces = []
    for channel in samples.T:
        kind, values = (_CONSTANT, channel[:1]) if (channel == channel[0]).all() else (_VERBATIM, channel)
        sample_bits = np.unpackbits(values.astype(">i4")[:, None].view(np.uint8), axis=1)[:, -bits:]
        pieces += [np.unpackbits(np.array([kind], np.uint8)), sample_bits.ravel()]
    frame = header + bytes([crc(header, 8)]) + np.packbits(np.concatenate(pieces)).tobytes()
    return frame + crc(frame, 16).to_bytes(2)


def _coded_length(samples: int) -> tuple[int, bytes]:
    usual = {192: 1} | {(144 if code < 6 else 1) << code: code for code in (*range(2, 6), *range(8, 16))}
    return (usual[samples], b"") if samples in usual else (7, (samples - 1).to_bytes(2))


def _coded_number(number: int) -> bytes:
    """As UTF-8 codes a character, but with up to 36 bits."""
    if number < 0x80:
        return bytes([number])
    more = (number.bit_length() - 2) // 5
    first = 0xFF80 >> more & 0xFF | number >> 6 * more
    return bytes([first, *(0x80 | number >> 6 * n & 0x3F for n in reversed(range(more)))])


def _update_stream_info(
    copy: BinaryIO, header: FlacHeader, patched: Patched[Recording], least: int, most: int
) -> None:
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
