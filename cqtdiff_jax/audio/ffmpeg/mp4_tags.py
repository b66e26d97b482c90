"""Carrying an MP4 or MOV file's tags over whole. FFmpeg keeps only those that it has names for.

They are the `udta` and `meta` boxes within `moov`. The muxer is given a comment that is longer than both,
and they are written over it, so that nothing else in the file moves.
"""

import os
from pathlib import Path
from typing import BinaryIO

from cqtdiff_jax.audio.ffmpeg.endings import Mp4Box, boxes

_FREE_HEADER = 8


def read_tag_boxes(path: Path) -> bytes:
    with open(path, "rb") as file:
        found = [box for box in _in_movie(file) if box.name in (b"udta", b"meta")]
        end = file.seek(0, os.SEEK_END)
        return b"".join(_read(file, box) for box in found if box.stop <= end)


def placeholder(tag_boxes: bytes) -> str:
    return "x" * (len(tag_boxes) + _FREE_HEADER)


def put_tag_boxes(path: Path, tag_boxes: bytes) -> None:
    with open(path, "rb+") as file:
        room = next(box for box in _in_movie(file) if box.name == b"udta")
        spare = room.stop - room.start - len(tag_boxes)
        file.seek(room.start)
        file.write(tag_boxes + spare.to_bytes(4) + b"free" + bytes(spare - _FREE_HEADER))


def starts_with_index(path: Path) -> bool:
    """Whether `moov` comes before the media, as it does in a file that is meant for streaming."""
    with open(path, "rb") as file:
        names = (box.name for box in boxes(file, 0, file.seek(0, os.SEEK_END)))
        return next((name for name in names if name in (b"moov", b"mdat")), None) == b"moov"


def _in_movie(file: BinaryIO) -> list[Mp4Box]:
    end = file.seek(0, os.SEEK_END)
    movie = next((box for box in boxes(file, 0, end) if box.name == b"moov"), None)
    return list(boxes(file, movie.start + 8, min(movie.stop, end))) if movie else []


def _read(file: BinaryIO, box: Mp4Box) -> bytes:
    file.seek(box.start)
    return file.read(box.stop - box.start)
