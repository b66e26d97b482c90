"""Moving markers, regions, loops and chapters with the audio when frames are cut out."""

import contextlib
import io
import re
import struct
from collections.abc import Callable
from typing import Any

from cqtdiff_jax.audio.cuts import Cuts
from cqtdiff_jax.audio.sample_format import ByteOrder
from cqtdiff_jax.audio.tags.markers import cue_points

TIMED_CHUNKS = (
    *(b"cue ", b"LIST", b"list", b"smpl", b"cart", b"r64m", b"PEAK", b"_PMX", b"id3 ", b"ID3 "),
    *(b"MARK", b"mark", b"regn"),
)
OVERVIEWS = (b"levl", b"ovvw", b"ovwf", b"LGWV")
"""Pictures of the waveform. Editors draw them again if they are left out."""

_CAF_MARKER = 28
_XMP_TIME = rb'(xmpDM:(?:startTime|duration)(?:="|>))(\d{1,15})(?=["<])'


def _moved_chunk(name: bytes, content: bytes, cuts: Cuts, rate: int, order: ByteOrder = "<") -> bytes:
    """The content of a chunk of WAV, AIFF or CAF. What is malformed or unknown stays as it is."""
    if name in (b"id3 ", b"ID3 "):
        return _moved_id3(content, cuts, rate)
    if name == b"_PMX":
        return _moved_xmp(content, cuts, rate)
    data = bytearray(content)

    def get(offset: int, code: str = "I") -> Any:
        return struct.unpack_from(order + code, data, offset)[0]

    def move(offset: int, code: str = "I", inclusive: int = 0) -> None:
        value = get(offset, code)
        moved = max(cuts.moved(int(value) + inclusive) - inclusive, 0)
        struct.pack_into(order + code, data, offset, moved + value % 1)

    with contextlib.suppress(struct.error, IndexError, ValueError, OverflowError):
        if name == b"cue ":
            for point in range(4, len(data), 24):
                move(point + 4)  # Writers fill in the sample offset, and only some the position.
                move(point + 20)
        elif name == b"smpl":
            for loop in range(36, 36 + 24 * get(28), 24):
                move(loop + 8)
                move(loop + 12, inclusive=1)
        elif name == b"cart":
            for timer in range(684, 748, 8):
                if get(timer) and get(timer + 4) != 0xFFFFFFFF:
                    move(timer + 4)
        elif name == b"r64m":
            for marker in range(0, len(data), 320):
                move(marker + 4, "Q")
        elif name == b"PEAK":
            for peak in range(8, len(data), 8):
                move(peak + 4)
        elif name == b"MARK":
            marker = 2
            for _ in range(get(0, "H")):
                move(marker + 2)
                marker += 6 + (data[marker + 6] + 2) // 2 * 2
        elif name == b"mark" and order == ">":
            for marker in range(8, len(data), _CAF_MARKER):
                move(marker + 4, "d")
        elif name == b"regn" and order == ">":  # Pro Tools has another chunk of this name in WAV.
            region = 8
            for _ in range(get(4)):
                stop = region + 12 + _CAF_MARKER * get(region + 8)
                for marker in range(region + 12, stop, _CAF_MARKER):
                    move(marker + 4, "d")
                region = stop
    return bytes(data)


def _moved_regions(content: bytes, starts: dict[int, int], cuts: Cuts, order: ByteOrder = "<") -> bytes:
    """A LIST chunk with the lengths that its regions have after the cuts. `starts` are by cue point."""
    data, offset = bytearray(content), 4
    while content[:4] == b"adtl" and offset + 16 <= len(data):
        name, size, cue, length = struct.unpack_from(f"{order}4sIII", data, offset)
        if name == b"ltxt" and cue in starts:
            struct.pack_into(f"{order}I", data, offset + 12, cuts.shortened(starts[cue], length))
        offset += 8 + size + size % 2
    return bytes(data)


def moved_chunks(
    chunks: list[tuple[bytes, bytes]], cuts: Cuts, rate: int, order: ByteOrder = "<"
) -> list[bytes]:
    """The contents of these chunks of one file, given with their names."""
    starts: dict[int, int] = {}
    for name, content in chunks:
        starts |= cue_points(content, order) if name == b"cue " else {}
    return [
        _moved_regions(content, starts, cuts, order)
        if name.upper() == b"LIST"
        else _moved_chunk(name, content, cuts, rate, order)
        for name, content in chunks
    ]


def moved_comments(tags: dict[str, list[str]], cuts: Cuts, rate: int) -> dict[str, list[str]]:
    """The Vorbis comments that change, by lower-case name: chapters, and the loops of game music."""

    def clock(text: str) -> str:
        hours, minutes, seconds = text.split(":")
        time = round(1000 * moved_seconds(3600 * int(hours) + 60 * int(minutes) + float(seconds), cuts, rate))
        return f"{time // 3_600_000:02}:{time // 60_000 % 60:02}:{time % 60_000 / 1000:06.3f}"

    movers: dict[str, Callable[[str], object]] = {
        r"chapter\d+": clock,
        r"loop_?(start|end)": lambda text: cuts.moved(int(text)),
        r"loop_?length": lambda text: cuts.shortened(
            int((tags.get("loopstart") or tags["loop_start"])[0]), int(text)
        ),
    }
    changed = {}
    for name, values in tags.items():
        for pattern, mover in movers.items():
            with contextlib.suppress(ValueError, KeyError, OverflowError):
                if re.fullmatch(pattern, name):
                    changed[name] = [str(mover(value)) for value in values]
    return changed


def moved_seconds(seconds: float, cuts: Cuts, rate: int) -> float:
    frame = round(seconds * rate)
    return seconds - (frame - cuts.moved(frame)) / rate


def move_id3_chapters(tags: Any, cuts: Cuts, rate: int) -> None:
    for chapter in tags.getall("CHAP"):
        chapter.start_time, chapter.end_time = (
            round(1000 * moved_seconds(time / 1000, cuts, rate))
            for time in (chapter.start_time, chapter.end_time)
        )
        chapter.start_offset = chapter.end_offset = 0xFFFFFFFF  # "use the times"


def _moved_id3(content: bytes, cuts: Cuts, rate: int) -> bytes:
    import mutagen.id3

    with contextlib.suppress(mutagen.MutagenError):
        tags, saved = mutagen.id3.ID3(io.BytesIO(content), translate=False), io.BytesIO()
        if tags.getall("CHAP"):
            move_id3_chapters(tags, cuts, rate)
            tags.save(saved, v2_version=max(tags.version[1], 3), padding=lambda _: 0)
            return saved.getvalue()
    return content


def _moved_xmp(content: bytes, cuts: Cuts, rate: int) -> bytes:
    """Audition and Premiere keep their markers here too, in frames if a track's rate is the file's."""
    if set(re.findall(rb'xmpDM:frameRate(?:="|>)([^"<]{0,32})', content)) != {b"f%d" % rate}:
        return content
    start = 0

    def moved(match: re.Match[bytes]) -> bytes:
        nonlocal start
        if b"duration" in match[1]:
            return b"%s%d" % (match[1], cuts.shortened(start, int(match[2])))
        start = int(match[2])
        return b"%s%d" % (match[1], cuts.moved(start))

    return re.sub(_XMP_TIME, moved, content)
