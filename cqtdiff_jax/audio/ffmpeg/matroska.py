"""Matroska's elements, and the shape of a picture's pixels, which PyAV cannot hand to the muxer.

The muxer is given a track name with room to spare, and the track is then written again within its own size.
"""

import os
from collections.abc import Iterator, Mapping
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO, NamedTuple

SEGMENT = 0x18538067
ROOM = " " * 64
"""To be put after the title of a track whose pixels are not square."""

_TRACKS, _TRACK_ENTRY, _NAME, _VIDEO, _VOID = 0x1654AE6B, 0xAE, 0x536E, 0xE0, 0xEC
_PIXEL_WIDTH, _PIXEL_HEIGHT = 0xB0, 0xBA
_DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT = 0x54B0, 0x54BA, 0x54B2
_AS_RATIO = 3


class Element(NamedTuple):
    name: int | None
    """None if no element can begin here."""
    start: int
    content: int
    stop: int
    """A live recording gives no size for its segment or clusters. They stop where their content begins."""


def elements(file: BinaryIO, start: int, stop: int) -> Iterator[Element]:
    while start < stop:
        file.seek(start)
        head = file.read(12).ljust(13, b"\x80")
        name_width = 9 - head[0].bit_length()
        size_width = 9 - head[name_width].bit_length()
        if name_width > 4 or size_width > 8:
            yield Element(None, start, start, start)
            return
        unknown, content = (1 << 7 * size_width) - 1, start + name_width + size_width
        size = int.from_bytes(head[name_width : name_width + size_width]) & unknown
        element = Element(
            int.from_bytes(head[:name_width]), start, content, content + size * (size != unknown)
        )
        yield element
        start = element.stop


def put_pixel_shapes(path: Path, shapes: Mapping[int, Fraction]) -> None:
    """Give these tracks, by their place in the file, pixels of this width over height."""
    with open(path, "rb+") as file:
        segment = next(each for each in elements(file, 0, file.seek(0, os.SEEK_END)) if each.name == SEGMENT)
        tracks = next(each for each in _within(file, segment) if each.name == _TRACKS)
        entries = [each for each in _within(file, tracks) if each.name == _TRACK_ENTRY]
        for place, shape in shapes.items():
            content = b"".join(_reshaped(file, each, shape) for each in _within(file, entries[place]))
            spare = entries[place].stop - entries[place].content - len(content)
            file.seek(entries[place].content)
            file.write(content + _packed(_VOID, bytes(spare - len(_packed(_VOID, b"")))))


def _reshaped(file: BinaryIO, element: Element, shape: Fraction) -> bytes:
    if element.name == _NAME:
        title = _read(file, element.content, element.stop)[: -len(ROOM)]
        return _packed(_NAME, title) if title else b""
    if element.name != _VIDEO:
        return _read(file, element.start, element.stop)
    parts = {each.name: each for each in _within(file, element)}
    width, height = (int.from_bytes(_read(file, *parts[name][2:])) for name in (_PIXEL_WIDTH, _PIXEL_HEIGHT))
    ratio = (shape * width / height).limit_denominator(1 << 16)
    display = {_DISPLAY_WIDTH: ratio.numerator, _DISPLAY_HEIGHT: ratio.denominator, _DISPLAY_UNIT: _AS_RATIO}
    kept = b"".join(_read(file, each.start, each.stop) for name, each in parts.items() if name not in display)
    return _packed(
        _VIDEO, kept + b"".join(_packed(name, value.to_bytes(6)) for name, value in display.items())
    )


def _within(file: BinaryIO, parent: Element) -> Iterator[Element]:
    return elements(file, parent.content, parent.stop)


def _read(file: BinaryIO, start: int, stop: int) -> bytes:
    file.seek(start)
    return file.read(stop - start)


def _packed(name: int, content: bytes) -> bytes:
    return name.to_bytes((name.bit_length() + 7) // 8) + (1 << 28 | len(content)).to_bytes(4) + content
