"""Encoding a stream of blocks into a new file."""

import contextlib
import io
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio.pcm.chunks import pack_chunk, read_chunks
from cqtdiff_jax.audio.pcm.headers import WAVE_EXTENSIBLE, WAVE_TAGS
from cqtdiff_jax.audio.sample_format import SUBTYPES, UNSIGNED, SampleFormat
from cqtdiff_jax.audio.speakers import implied_speakers, speakers_in

Blocks = Iterable[Float[np.ndarray, "frames channels"]]

_LARGEST_RIFF = 2**32 - 1
_WAVE_GUID_TAIL = bytes.fromhex("00001000800000aa00389b71")
_WAVE64_RIFF = b"riff" + bytes.fromhex("2e91cf11a5d628db04c10000")
_WAVE64_GUID_TAIL = bytes.fromhex("f3acd3118cd100c04f8edb8a")
_APPLE_BITMAP = 1 << 16
_LOSSY_IN_LIBSNDFILE = {
    "mp3": ("MP3", "MPEG_LAYER_III"),
    "vorbis": ("OGG", "VORBIS"),
    "opus": ("OGG", "OPUS"),
}
# libsndfile's scale, from 0 (best) to 1: about 190 kbit/s for MP3 and 250 for Vorbis and Opus, in stereo.
_COMPRESSION_LEVELS = {"mp3": 0.2, "vorbis": 0.2, "opus": 0.5}
_AAC_BITS_PER_SAMPLE = 2.9  # 256 kbit/s for stereo at 44.1 kHz
# Ogg puts the centre between left and right and the LFE last; libsndfile leaves that to us.
_OGG_ORDER = {3: [0, 2, 1], 5: [0, 2, 1, 3, 4], 6: [0, 2, 1, 4, 5, 3], 7: [0, 2, 1, 5, 6, 4, 3]}
_OGG_ORDER[8] = [0, 2, 1, 6, 7, 4, 5, 3]


class Encoding(NamedTuple):
    codec: str
    sample_format: SampleFormat
    sample_rate: int
    channels: int
    frames: int

    @property
    def pcm_size(self) -> int:
        return self.frames * self.channels * self.sample_format.width


def encode(path: Path, encoding: Encoding, blocks: Blocks, channel_mask: int = 0) -> None:
    """Write a file of any codec but "wav". Its only metadata is the speakers, in AIFF, CAF and Wave64."""
    if encoding.codec == "w64" and channel_mask:  # libsndfile would leave the mask out.
        _write_pcm(path, _wave64_header(encoding, channel_mask), encoding, blocks, 1)
        return
    with _deferring_errors(path) as file:
        encoder = _encode_with_ffmpeg if encoding.codec in ("alac", "aac") else _encode_with_libsndfile
        encoder(file, encoding, file.until_failure(blocks))
    if encoding.codec in ("aiff", "caf") and speakers_in(channel_mask, encoding.channels):
        _add_apple_layout(path, encoding.codec, channel_mask)


def encode_wave(
    path: Path, encoding: Encoding, blocks: Blocks, chunks: list[bytes], channel_mask: int
) -> None:
    _write_pcm(path, wave_header(encoding, chunks, channel_mask), encoding, blocks, 2)


def _write_pcm(path: Path, header: list[bytes], encoding: Encoding, blocks: Blocks, alignment: int) -> None:
    with open(path, "wb") as file:
        file.writelines(header)
        for block in blocks:
            file.write(_in_wave(encoding.sample_format).encode(block).tobytes())
        file.write(bytes(-encoding.pcm_size % alignment))


def _in_wave(sample_format: SampleFormat) -> SampleFormat:
    return UNSIGNED if (sample_format.kind, sample_format.width) == ("int", 1) else sample_format


def wave_header(encoding: Encoding, chunks: list[bytes], channel_mask: int) -> list[bytes]:
    """All that comes before the samples, chunk by chunk. Past 4 GB the file is RF64."""
    kind, bits, width, _ = _in_wave(encoding.sample_format)
    tag, frame_size, size = WAVE_TAGS[kind], encoding.channels * width, encoding.pcm_size
    rate = encoding.sample_rate
    fields = struct.pack("<HIIHH", encoding.channels, rate, rate * frame_size, frame_size, 8 * width)
    if channel_mask or encoding.channels > 2 or bits != 8 * width:
        extension = struct.pack("<HHII", 22, bits, channel_mask, tag) + _WAVE_GUID_TAIL
        fmt = struct.pack("<H", WAVE_EXTENSIBLE) + fields + extension
    else:
        fmt = struct.pack("<H", tag) + fields + (b"" if tag == 1 else bytes(2))
    fact = [] if tag == 1 else [pack_chunk(b"fact", struct.pack("<I", min(encoding.frames, 2**32 - 1)))]
    chunks = [pack_chunk(b"fmt ", fmt), *fact, *chunks]
    total = 4 + sum(map(len, chunks)) + 8 + size + size % 2
    if total <= _LARGEST_RIFF:
        return [struct.pack("<4sI4s", b"RIFF", total, b"WAVE"), *chunks, struct.pack("<4sI", b"data", size)]
    sizes = pack_chunk(b"ds64", struct.pack("<QQQI", total + 36, size, encoding.frames, 0))
    return [b"RF64\xff\xff\xff\xffWAVE", sizes, *chunks, b"data\xff\xff\xff\xff"]


def _wave64_header(encoding: Encoding, channel_mask: int) -> list[bytes]:
    """Wave64 has WAV's format chunk. Its names are GUIDs, and its sizes include them."""
    fmt = next(chunk[8:] for chunk in wave_header(encoding, [], channel_mask) if chunk.startswith(b"fmt "))
    chunks = [
        b"wave" + _WAVE64_GUID_TAIL,
        b"fmt " + _WAVE64_GUID_TAIL + struct.pack("<Q", 24 + len(fmt)) + fmt,
        b"data" + _WAVE64_GUID_TAIL + struct.pack("<Q", 24 + encoding.pcm_size),
    ]
    total = 24 + sum(map(len, chunks)) + encoding.pcm_size
    return [_WAVE64_RIFF + struct.pack("<Q", total), *chunks]


def _add_apple_layout(path: Path, codec: str, channel_mask: int) -> None:
    """Append an AudioChannelLayout. Its bitmap has the same bits as a channel mask."""
    layout = struct.pack(">III", _APPLE_BITMAP, channel_mask, 0)
    with open(path, "rb+") as file:
        size = file.seek(0, io.SEEK_END)
        if codec == "caf":
            contents = read_chunks(file)
            assert contents is not None
            # libsndfile pads the last chunk, which CAF does not allow before another.
            file.seek(contents.chunks[-1].offset + contents.chunks[-1].size)
            file.write(b"chan" + struct.pack(">Q", len(layout)) + layout)
        else:
            size += file.write(bytes(size % 2) + b"CHAN" + struct.pack(">I", len(layout)) + layout)
            file.seek(4)
            file.write(struct.pack(">I", size - 8))


class _DeferringFile(io.FileIO):
    """Keeps a failed write from the C libraries, which would print a traceback, or ignore it and go on."""

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self._error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        return size

    def until_failure(self, blocks: Blocks) -> Blocks:
        for block in blocks:
            self.raise_deferred()
            yield block

    def raise_deferred(self) -> None:
        if self._error is not None:
            raise self._error


@contextlib.contextmanager
def _deferring_errors(path: Path) -> Iterator[_DeferringFile]:
    with _DeferringFile(path, "w+") as file:
        try:
            yield file
        finally:
            file.raise_deferred()


def _encode_with_libsndfile(file: _DeferringFile, encoding: Encoding, blocks: Blocks) -> None:
    import soundfile

    codec, sample_format, rate, channels, _ = encoding
    if codec in _LOSSY_IN_LIBSNDFILE:
        container, subtype = _LOSSY_IN_LIBSNDFILE[codec]
    else:
        whole_bytes = sample_format._replace(bits=8 * sample_format.width)
        container, subtype = codec.upper(), next(name for name in SUBTYPES if SUBTYPES[name] == whole_bytes)
        if not soundfile.check_format(container, subtype):  # each container has only one kind of 8 bits
            subtype = {"PCM_S8": "PCM_U8", "PCM_U8": "PCM_S8"}[subtype]
    order = _OGG_ORDER.get(channels) if container == "OGG" else None
    level = _COMPRESSION_LEVELS.get(codec)
    with soundfile.SoundFile(
        file, "w", rate, channels, subtype, format=container, compression_level=level
    ) as out:
        for block in blocks:
            block = block[:, order] if order else block
            out.write(block if sample_format.kind == "float" else sample_format.linear().to_int32(block))


def _encode_with_ffmpeg(file: _DeferringFile, encoding: Encoding, blocks: Blocks) -> None:
    import av

    codec, sample_format, rate, channels, _ = encoding
    layout = "+".join(implied_speakers(codec, channels)) or "mono"
    planes = "fltp" if codec == "aac" else "s16p" if sample_format.bits <= 16 else "s32p"
    # With the default of 1000 ticks a second, the length would be rounded to milliseconds.
    with av.open(file, "w", format="ipod", container_options={"movie_timescale": str(rate)}) as output:
        stream: Any = output.add_stream(codec, rate=rate, layout=layout, format=planes)
        if codec == "aac":
            stream.codec_context.bit_rate = round(_AAC_BITS_PER_SAMPLE * min(rate, 48000) * channels)
        position = 0
        for block in blocks:
            samples = block.astype(np.float32) if codec == "aac" else sample_format.to_int32(block)
            samples = (samples // 2**16).astype(np.int16) if planes == "s16p" else samples
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples.T), format=planes, layout=layout)
            frame.sample_rate, frame.pts = rate, position
            position += len(block)
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
