"""Copying an uncompressed file with a true header, and without the frames that are cut."""

import os
import shutil
import struct
from pathlib import Path
from typing import BinaryIO

from cqtdiff_jax.audio.cuts import Cuts
from cqtdiff_jax.audio.pcm.chunks import Chunk, ChunkedFile, pack_chunk, read_chunks
from cqtdiff_jax.audio.pcm.headers import PcmHeader
from cqtdiff_jax.audio.tags.moving import OVERVIEWS, TIMED_CHUNKS, moved_chunks
from cqtdiff_jax.errors import InputError

_LARGEST_RIFF = 2**32 - 1
_UNSTATED = 0xFFFFFFFF  # in place of a size that is too large for its field
_LONG_SIZES = struct.Struct("<QQQ")  # in RF64: of the file, of the samples, and their count
_COPY_BYTES = 1 << 20


def has_wrong_total(file: BinaryIO) -> bool:
    """Whether a WAV or AIFF file's own size is further out than the 8 bytes that some writers add."""
    contents = read_chunks(file)
    samples = contents and contents.find(contents.framing.samples)
    file.seek(0)
    head = file.read(8)
    if not contents or not samples or head[:4] not in (b"RIFF", b"RIFX", b"FORM"):
        return False
    (total,) = struct.unpack(f"{contents.order}4xI", head)
    return not samples.offset + samples.size <= total + 8 <= file.seek(0, os.SEEK_END) + 8


def rebuild(source: BinaryIO, header: PcmHeader, frame_size: int, cuts: Cuts, path: Path) -> None:
    """Chunks stay in their order, and change only where they count frames or point at one."""
    contents, size = read_chunks(source), cuts.frames_left * frame_size
    runs = [
        (header.offset + start * frame_size, header.offset + stop * frame_size) for start, stop in cuts.kept()
    ]
    with open(path, "wb") as copy:
        if contents is None:  # AU
            for start, stop in [(0, header.offset), *runs]:
                _copy(source, copy, start, stop)
            copy.seek(8)
            copy.write(min(size, _UNSTATED).to_bytes(4))
        else:
            _rebuild_chunks(source, copy, contents, header, cuts, runs)


def _rebuild_chunks(
    source: BinaryIO,
    copy: BinaryIO,
    contents: ChunkedFile,
    header: PcmHeader,
    cuts: Cuts,
    runs: list[tuple[int, int]],
) -> None:
    framing, end = contents.framing, source.seek(0, os.SEEK_END)
    samples, size = contents.find(framing.samples), sum(stop - start for start, stop in runs)
    too_large = framing.header[-1] == "I" and end - header.size + size > _LARGEST_RIFF
    if too_large and contents.order == ">":
        raise InputError(f"{copy.name} cannot hold 4 GB of samples; end its name in .w64")
    _copy(source, copy, 0, framing.first)
    long_sizes, updated = None, _updated(source, contents, header.sample_rate, cuts)
    if too_large and not contents.find(b"ds64"):
        long_sizes = framing.first + 8
        copy.seek(0)
        copy.write(b"RF64\0\0\0\0WAVE" + pack_chunk(b"ds64", bytes(_LONG_SIZES.size + 4)))
    for chunk in contents.chunks:
        if cuts and chunk.name in OVERVIEWS:
            continue
        _copy(source, copy, chunk.offset - framing.header_size, chunk.offset)
        start = copy.tell()
        if chunk == samples:
            for run in [(chunk.offset, header.offset), *runs]:
                _copy(source, copy, *run)
        elif chunk in updated:
            copy.write(updated[chunk])
        else:
            _copy(source, copy, chunk.offset, min(chunk.offset + chunk.size, end))
        if chunk.name == b"ds64" and chunk.size >= _LONG_SIZES.size and contents.container == "wav":
            long_sizes = start
        length = copy.tell() - start
        copy.write(bytes(-length % framing.alignment))
        _put_size(copy, contents, start, _UNSTATED if long_sizes and chunk == samples else length)
    total = copy.tell()
    last = contents.chunks[-1]
    source.seek(min(last.offset + last.size + -last.size % framing.alignment, end))
    shutil.copyfileobj(source, copy)  # appended tags
    if long_sizes:
        copy.seek(long_sizes)
        copy.write(_LONG_SIZES.pack(total - 8, size, cuts.frames_left))
        _put_size(copy, contents, 8, _UNSTATED)
    elif contents.container != "caf":
        _put_size(copy, contents, framing.header_size, total - framing.header_size)


def _updated(source: BinaryIO, contents: ChunkedFile, rate: int, cuts: Cuts) -> dict[Chunk, bytes]:
    """The new contents of the chunks that count frames or point at them."""
    timed = [chunk for chunk in contents.chunks if cuts and chunk.name in TIMED_CHUNKS]
    moved = moved_chunks([(chunk.name, chunk.read(source)) for chunk in timed], cuts, rate, contents.order)
    updated = dict(zip(timed, moved, strict=True))
    name, place = (b"COMM", 2) if contents.container == "aiff" else (b"fact", 0)
    if (chunk := contents.find(name)) and len(content := chunk.read(source)) >= place + 4:
        count = struct.pack(f"{contents.order}I", min(cuts.frames_left, _UNSTATED))
        updated[chunk] = content[:place] + count + content[place + 4 :]
    return updated


def _put_size(copy: BinaryIO, contents: ChunkedFile, start: int, size: int) -> None:
    """Set the size of the chunk whose content begins at `start`, and go back to the end of the file."""
    field = struct.Struct(contents.order + contents.framing.header[-1])
    copy.seek(start - field.size)
    copy.write(field.pack(size + contents.framing.header_in_size))
    copy.seek(0, os.SEEK_END)


def _copy(source: BinaryIO, copy: BinaryIO, start: int, stop: int) -> None:
    source.seek(start)
    for offset in range(start, stop, _COPY_BYTES):
        copy.write(source.read(min(_COPY_BYTES, stop - offset)))
