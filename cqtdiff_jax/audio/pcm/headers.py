"""Where an uncompressed file keeps its samples, and in what format."""

import struct
from pathlib import Path
from typing import BinaryIO, NamedTuple

from cqtdiff_jax.audio.limits import MAX_CHUNKS, check_layout, check_limit
from cqtdiff_jax.audio.pcm.chunks import Chunk, ChunkedFile, read_chunks
from cqtdiff_jax.audio.pcm.framing import true_size
from cqtdiff_jax.audio.recording import NO_LENGTH, PROMISES_LESS, PROMISES_MORE, damaged, truncated
from cqtdiff_jax.audio.sample_format import ALAW, ULAW, UNSIGNED, ByteOrder, SampleFormat, floating, integer

WAVE_TAGS = {"int": 1, "uint": 1, "float": 3, "alaw": 6, "ulaw": 7}
WAVE_EXTENSIBLE = 0xFFFE
# Programs that cannot seek put zero, or about 2, 4 or 2**33 GB, where the size of the samples belongs.
_PLACEHOLDERS = (range(9), range(0x7E000000, 0x80000009), range(0xFFFFFF00, 2**32), range(2**62, 2**64))
_LARGEST_AIFF_BLOCK = 8192  # The samples may be padded to a block.


class PcmHeader(NamedTuple):
    container: str
    sample_rate: int
    channels: int
    sample_format: SampleFormat | None
    """None if the samples are compressed."""
    offset: int
    size: int
    fault: str
    """How the file disagrees with its header, if it does."""
    channel_mask: int = 0


def read_pcm_header(file: BinaryIO, path: Path) -> PcmHeader | None:
    """The header of a WAV, Wave64, AIFF, CAF or AU file; None for any other file."""
    try:
        if contents := read_chunks(file):
            check_limit(path, len(contents.chunks), MAX_CHUNKS, "chunks or more")
            parse = {"wav": _wave, "w64": _wave, "aiff": _aiff, "caf": _caf}[contents.container]
            header = parse(file, contents, path)
        elif file.seek(0) == 0 and file.read(4) == b".snd":
            header = _au(file)
        else:
            return None
    except (struct.error, ArithmeticError):
        raise damaged(path, "its header is incomplete or makes no sense") from None
    check_layout(path, header.channels, header.sample_rate)
    return header


def _fault(stated: int, size: int) -> str:
    if stated == size:
        return ""
    if any(stated in sizes for sizes in _PLACEHOLDERS):
        return NO_LENGTH
    return PROMISES_MORE if stated > size else PROMISES_LESS


def _require(contents: ChunkedFile, name: bytes, path: Path) -> Chunk:
    if chunk := contents.find(name):
        return chunk
    raise truncated(path, f"it has no {name.decode().strip()} chunk")


def _wave(file: BinaryIO, contents: ChunkedFile, path: Path) -> PcmHeader:
    order, fmt = contents.order, _require(contents, b"fmt ", path).read(file, 40)
    tag, channels, rate, _, frame_size, bits = struct.unpack_from(f"{order}HHIIHH", fmt)
    mask = 0
    if tag == WAVE_EXTENSIBLE:
        valid_bits, mask, tag = struct.unpack_from(f"{order}HII", fmt, 18)
        bits = valid_bits or bits
    width = frame_size // channels
    if tag in WAVE_TAGS.values() and not 0 < bits <= 8 * width:
        raise damaged(path, f"its header puts {bits} bits in {width} bytes")
    sample_format = {(1, 1): UNSIGNED, (6, 1): ALAW, (7, 1): ULAW}.get((tag, width))
    if tag == 1 and 2 <= width <= 4:
        sample_format = SampleFormat("int", bits, width, order)
    elif tag == 3 and width in (4, 8):
        sample_format = floating(8 * width, order)
    data = _require(contents, b"data", path)
    fault = _fault(data.stated_size, data.size)
    return PcmHeader(contents.container, rate, channels, sample_format, data.offset, data.size, fault, mask)


def _aiff(file: BinaryIO, contents: ChunkedFile, path: Path) -> PcmHeader:
    common = _require(contents, b"COMM", path).read(file, 22)
    channels, frames, bits, exponent, mantissa = struct.unpack_from(">HIHHQ", common)
    rate = round(mantissa * 2.0 ** (exponent - 16383 - 63))  # an 80-bit float
    formats = {
        **dict.fromkeys((b"", b"none", b"twos"), integer(bits, ">")),
        b"sowt": integer(bits),
        b"in24": integer(24, ">"),
        b"in32": integer(32, ">"),
        b"42n1": integer(24),
        b"23ni": integer(32),
        b"fl32": floating(32, ">"),
        b"fl64": floating(64, ">"),
        b"raw ": UNSIGNED,
        b"ulaw": ULAW,
        b"alaw": ALAW,
    }
    sample_format = formats.get(common[18:].lower())
    sound = _require(contents, b"SSND", path)
    skip = 8 + struct.unpack(">I", sound.read(file, 4))[0]
    size, fault = sound.size - skip, _fault(sound.stated_size, sound.size)
    if sample_format and not fault:
        counted = frames * channels * sample_format.width
        if counted and 0 <= size - counted < _LARGEST_AIFF_BLOCK:
            size = counted
        fault = _fault(counted, size)
    return PcmHeader("aiff", rate, channels, sample_format, sound.offset + skip, size, fault)


def _caf(file: BinaryIO, contents: ChunkedFile, path: Path) -> PcmHeader:
    description = _require(contents, b"desc", path).read(file, 32)
    rate, codec, flags, frame_size, _, channels, bits = struct.unpack(">d4s5I", description)
    sample_format = {b"ulaw": ULAW, b"alaw": ALAW}.get(codec)
    if codec == b"lpcm" and 8 * frame_size == bits * channels:
        order: ByteOrder = "<" if flags & 2 else ">"
        sample_format = floating(bits, order) if flags & 1 else integer(bits, order)
    data = _require(contents, b"data", path)
    rate, fault = round(rate) if rate > 0 else 0, _fault(data.stated_size, data.size)
    return PcmHeader("caf", rate, channels, sample_format, data.offset + 4, data.size - 4, fault)


def _au(file: BinaryIO) -> PcmHeader:
    offset, stated, encoding, rate, channels = struct.unpack(">5I", file.read(20))
    formats = {1: ULAW, 6: floating(32, ">"), 7: floating(64, ">"), 27: ALAW}
    formats |= {width + 1: integer(8 * width, ">") for width in (1, 2, 3, 4)}
    if offset < 24:
        raise struct.error("the samples would begin within the header")
    size = true_size(file, offset, stated)
    return PcmHeader("au", rate, channels, formats.get(encoding), offset, size, _fault(stated, size))
