"""How chunked files frame their chunks, and how far the samples really go when a header is wrong.

A recorder writes the size of the samples when it stops, or every few seconds. After a crash that size is
zero, stale or a placeholder, so it counts only if what follows it is metadata.
"""

import itertools
import os
import re
import struct
from typing import BinaryIO, NamedTuple

_KNOWN_CHUNKS = re.compile(
    rb"LIST|list|id3 |ID3 |cue |smpl|inst|acid|bext|iXML|axml|cart|_PMX|JUNK|junk|FLLR|PAD |PEAK|MD5 |levl"
    rb"|fmt |fact|minf|regn|umid|ResU|LGWV|COMM|COMT|MARK|INST|NAME|AUTH|ANNO|APPL|pakt|info|mark|strg|free"
)
_APPENDED_TAGS = re.compile(rb"TAG[ -~\0]{5}|ID3[\2-\4]\0|APETAGEX|LYRICSBE")
_LONGEST_LEFTOVER = 256  # Fewer stray bytes than this are not taken for audio.
_LONGEST_CHAIN = 64
_TAIL_BYTES = 1 << 20


class Framing(NamedTuple):
    first: int
    """The offset of the first chunk."""
    header: str
    """The `struct` format of a chunk's name and size."""
    alignment: int
    samples: bytes
    """The name of the chunk that holds the audio."""
    header_in_size: int = 0

    @property
    def header_size(self) -> int:
        return struct.calcsize(self.header)

    def read_header(self, file: BinaryIO, offset: int) -> tuple[bytes, int] | None:
        """The name of the chunk at `offset` and the size of its content, if a chunk can start there."""
        file.seek(offset)
        head = file.read(self.header_size)
        if len(head) < self.header_size or not is_name(head[:4]):
            return None
        name, size = struct.unpack(self.header, head)
        if size < self.header_in_size and name != self.samples:
            return None
        return name, max(size - self.header_in_size, 0)


def is_name(name: bytes) -> bool:
    return name[:1] != b" " and all(32 <= byte < 127 for byte in name)


def true_size(file: BinaryIO, offset: int, stated: int, framing: Framing | None = None) -> int:
    """The bytes of audio from `offset` on, where the header says `stated`."""
    end, stop = file.seek(0, os.SEEK_END), offset + stated
    padding = -stated % framing.alignment if framing else 0
    if stop <= end and any(_holds_no_audio(file, at, end, framing) for at in {stop, stop + padding}):
        return stated
    found = max((_last_chunks(file, offset, end, framing) if framing else end) - offset, 0)
    return stated if 0 <= found - stated < _LONGEST_LEFTOVER else found


def _holds_no_audio(file: BinaryIO, offset: int, end: int, framing: Framing | None) -> bool:
    """Whether there are only chunks, tags or padding from `offset` on."""
    for _ in range(_LONGEST_CHAIN):
        file.seek(offset)
        head = file.read(8)
        if end - offset < _LONGEST_LEFTOVER or _APPENDED_TAGS.match(head) or _KNOWN_CHUNKS.match(head):
            return True
        following = framing and _next_chunk(file, offset, end, framing)
        if not following:
            file.seek(offset)
            return not any(block.strip(b"\0") for block in iter(lambda: file.read(1 << 16), b""))
        offset = following
    return True


def _last_chunks(file: BinaryIO, offset: int, end: int, framing: Framing) -> int:
    """Where the chunks that end the file begin, or `end` if it ends in audio."""
    start = file.seek(max(offset, end - _TAIL_BYTES))
    for match in itertools.islice(_KNOWN_CHUNKS.finditer(file.read()), _LONGEST_CHAIN):
        at: int | None = start + match.start()
        for _ in range(_LONGEST_CHAIN):
            at = at and _next_chunk(file, at, end, framing)
            if at and at >= end:
                return start + match.start()
    return end


def _next_chunk(file: BinaryIO, offset: int, end: int, framing: Framing) -> int | None:
    """The offset after the chunk at `offset`, or None if no whole chunk is there."""
    if (header := framing.read_header(file, offset)) is None:
        return None
    stop = offset + framing.header_size + header[1]
    return stop + -header[1] % framing.alignment if stop <= end else None
