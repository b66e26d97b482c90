"""The regions that editors and recorders mark in a WAV file."""

import struct
from pathlib import Path
from typing import NamedTuple

from cqtdiff_jax.audio.pcm.chunks import chunk_text, read_chunks, unpack_list
from cqtdiff_jax.audio.sample_format import ByteOrder


class Marker(NamedTuple):
    start: int
    frames: int
    """0 for a point."""
    label: str


def cue_points(content: bytes, order: ByteOrder) -> dict[int, int]:
    """The frame of each point of a `cue ` chunk, by its number."""
    points = content[4:]
    whole = struct.iter_unpack(f"{order}II12xI", points[: len(points) - len(points) % 24])
    # Writers fill in the sample offset, and only some the position in the playlist.
    return {cue: offset or position for cue, position, offset in whole}


def read_markers(path: Path) -> list[Marker]:
    """Cue points in order of time, with the lengths and names that the `adtl` list gives them."""
    starts: dict[int, int] = {}
    lengths, labels = {}, {}
    with open(path, "rb") as file:
        contents = read_chunks(file)
        if contents is None:
            return []
        for chunk in contents.chunks:
            if chunk.name == b"cue ":
                starts |= cue_points(chunk.read(file), contents.order)
            elif chunk.name.upper() == b"LIST" and chunk.read(file, 4) == b"adtl":
                for name, content in unpack_list(chunk.read(file), contents.order):
                    cue, length = struct.unpack_from(f"{contents.order}II", content.ljust(8, b"\0"))
                    if name == b"ltxt":
                        lengths[cue] = length
                    elif name == b"labl":
                        labels[cue] = chunk_text(content[4:])
    return sorted(Marker(start, lengths.get(cue, 0), labels.get(cue, "")) for cue, start in starts.items())
