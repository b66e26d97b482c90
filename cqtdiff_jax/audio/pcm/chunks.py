"""The chunks of WAV (RIFF, RIFX, RF64, BW64), Wave64, AIFF and CAF files."""

import itertools
import os
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from cqtdiff_jax.audio.limits import MAX_CHUNKS
from cqtdiff_jax.audio.pcm.framing import Framing, is_name, true_size
from cqtdiff_jax.audio.sample_format import ByteOrder


class Chunk(NamedTuple):
    name: bytes
    offset: int
    """Where its content starts."""
    size: int
    """Of the samples, what the file holds. Of others, what the header says, which may be more."""
    stated_size: int

    def read(self, file: BinaryIO, limit: int | None = None) -> bytes:
        available = file.seek(0, os.SEEK_END) - self.offset
        file.seek(self.offset)
        return file.read(min(self.size, available, self.size if limit is None else limit))


class ChunkedFile(NamedTuple):
    container: str
    order: ByteOrder
    chunks: list[Chunk]
    """Up to one more than the limit."""
    framing: Framing

    def find(self, name: bytes) -> Chunk | None:
        return next((chunk for chunk in self.chunks if chunk.name == name), None)


def read_chunks(file: BinaryIO) -> ChunkedFile | None:
    """The table of contents of `file`, or None if it is of another kind."""
    file.seek(0)
    head = file.read(40)
    magic, form = head[:4], head[8:12]
    order: ByteOrder = ">" if magic in (b"RIFX", b"FORM", b"caff") else "<"
    if magic in (b"RIFF", b"RIFX", b"RF64", b"BW64") and form == b"WAVE":
        container, framing = "wav", Framing(12, f"{order}4sI", 2, b"data")
    elif magic == b"FORM" and form in (b"AIFF", b"AIFC"):
        container, framing = "aiff", Framing(12, ">4sI", 2, b"SSND")
    elif magic == b"riff" and head[24:28] == b"wave":
        container, framing = "w64", Framing(40, "<4s12xQ", 8, b"data", header_in_size=24)
    elif magic == b"caff":
        container, framing = "caf", Framing(8, ">4sQ", 1, b"data")
    else:
        return None
    return ChunkedFile(
        container, order, list(itertools.islice(_walk(file, framing), MAX_CHUNKS + 1)), framing
    )


def _walk(file: BinaryIO, framing: Framing) -> Iterator[Chunk]:
    end, offset = file.seek(0, os.SEEK_END), framing.first
    long_data_size, padding, seen_samples = None, 0, False
    while offset + framing.header_size <= end:
        file.seek(offset - padding)
        if padding == 1 and is_name(file.read(4)):  # some writers leave out the pad byte
            offset -= 1
        if (header := framing.read_header(file, offset)) is None:
            return
        (name, stated), offset = header, offset + framing.header_size
        size = stated
        if name == b"ds64":
            long_data_size = int.from_bytes(file.read(16)[8:], "little")
        elif name == framing.samples and not seen_samples:
            if long_data_size is not None and stated == 0xFFFFFFFF:
                stated = long_data_size
            size, seen_samples = true_size(file, offset, stated, framing), True
        yield Chunk(name, offset, size, stated)
        padding = -size % framing.alignment
        offset += size + padding


def pack_chunk(name: bytes, content: bytes) -> bytes:
    """A chunk of a little-endian WAV file."""
    return struct.pack("<4sI", name, len(content)) + content + bytes(len(content) % 2)


def unpack_list(content: bytes, order: ByteOrder = "<") -> Iterator[tuple[bytes, bytes]]:
    """The names and contents of the chunks within a LIST chunk."""
    offset = 4
    while offset + 8 <= len(content):
        name, size = struct.unpack_from(f"{order}4sI", content, offset)
        yield name, content[offset + 8 : offset + 8 + size]
        offset += 8 + size + size % 2


def chunk_text(content: bytes) -> str:
    """Text in a chunk has no stated encoding: new programs write UTF-8, old ones the Windows code page."""
    content = content.split(b"\0")[0]
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
