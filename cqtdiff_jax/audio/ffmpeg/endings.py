"""Whether a compressed file breaks off within one of its container's own units, as after a crash."""

import os
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from cqtdiff_jax.audio.ffmpeg.matroska import SEGMENT, elements

_LONGEST_OGG_PAGE = 65307
_TRANSPORT_PACKETS = ((188, 0), (192, 4), (204, 0))  # each size, and the place of the sync byte in it


class Mp4Box(NamedTuple):
    """Of an MP4 or MOV file, with its header."""

    name: bytes
    start: int
    stop: int


def breaks_off(file: BinaryIO, container: str) -> bool:
    checks = {"ogg": _within_page, "mpegts": _within_packet, "mp4": _within_box, "matroska": _within_element}
    return container in checks and checks[container](file, file.seek(0, os.SEEK_END))


def boxes(file: BinaryIO, start: int, stop: int) -> Iterator[Mp4Box]:
    while start + 8 <= stop:
        file.seek(start)
        head = file.read(16)
        size = int.from_bytes(head[:4])
        size = {0: stop - start, 1: int.from_bytes(head[8:])}.get(size, size)
        if size < 8:
            return
        yield Mp4Box(head[4:8], start, start + size)
        start += size


def _within_page(file: BinaryIO, end: int) -> bool:
    file.seek(max(end - _LONGEST_OGG_PAGE, 0))
    tail = file.read()
    page = tail[max(tail.rfind(b"OggS\0"), 0) :]
    return len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])


def _within_packet(file: BinaryIO, end: int) -> bool:
    file.seek(max(end - 1024, 0))
    tail = file.read()
    return not any(tail[sync - 3 * size :: size] == b"GGG" for size, sync in _TRANSPORT_PACKETS)


def _within_box(file: BinaryIO, end: int) -> bool:
    return any(box.stop > end and box.name in (b"mdat", b"moof") for box in boxes(file, 0, end))


def _within_element(file: BinaryIO, end: int) -> bool:
    for element in elements(file, 0, end):
        if element.name is None or element.stop > end:
            return True
        if element.name == SEGMENT and element.stop > element.content:
            break
    return False
