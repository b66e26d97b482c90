"""One pass of FFmpeg's decoder over a file."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import av
import mutagen
import mutagen.mp3
import numpy as np
from jaxtyping import Shaped

from cqtdiff_jax.audio.recording import damaged, truncated
from cqtdiff_jax.errors import InputError

# FFmpeg also opens playlists, which would make it read other files and the network.
_DEMUXERS = "aac,ac3,aiff,amr,ape,asf,au,caf,dts,eac3,flac,matroska,mov,mp3,mpc,mpc8,ogg,tak,tta,w64,wav,wv"
# In the order of the bits of a channel mask.
_SPEAKERS = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR".split()  # noqa: SIM905
_LONGEST_OGG_PAGE = 65307
# A stated duration may include the encoder's delay and padding.
_PADDING_SECONDS = 0.2
# Before version 19, PyAV fails on tags that are not UTF-8 unless it is told otherwise.
ANY_TEXT: dict[str, Any] = {"metadata_errors": "surrogateescape"} if int(av.__version__[:2]) < 19 else {}


class Decoder:
    """The first audio stream of a file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with contextlib.ExitStack() as stack:
            # Given a name, FFmpeg would take what comes before a colon for a protocol.
            self._file = stack.enter_context(open(path, "rb"))
            try:
                options = {"format_whitelist": _DEMUXERS}
                self._input = av.open(self._file, "r", container_options=options, **ANY_TEXT)
                stack.callback(self._input.close)
                self._stream = self._input.streams.audio[0]
            except (av.FFmpegError, IndexError, OSError):
                raise _not_audio(path) from None
            context = self._stream.codec_context
            if context is None or not context.sample_rate:
                raise _not_audio(path)
            self._close = stack.pop_all().close
        self.sample_rate, self.channels = context.sample_rate, context.layout.nb_channels
        speakers = [channel.name for channel in context.layout.channels]
        named = self.channels > 2 and set(speakers) <= set(_SPEAKERS)
        self.channel_mask = sum(1 << _SPEAKERS.index(name) for name in speakers) if named else 0
        self.container = self._input.format.name.split(",")[0].replace("mov", "mp4")
        self.lossy = not context.codec.lossless or context.name in ("dca", "dts")
        if context.name.startswith("pcm_"):
            self.lossy = False
        self.stated_bits = None
        if context.name == "flac" and len(info := context.extradata or b"") == 34:
            self.stated_bits = (int.from_bytes(info[12:14]) >> 4 & 31) + 1
        self.bad_packets = 0
        self._packets = self._input.demux(self._stream)
        self._jumped = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def jump(self, seconds: float) -> float:
        """Go to `seconds` or somewhat earlier, and return roughly where that is."""
        unit, origin = float(self._stream.time_base or 1), self._stream.start_time or 0
        self._jumped = True
        try:
            self._input.seek(origin + int(seconds / unit), stream=self._stream)
            first = next(self._packets)
        except (av.FFmpegError, StopIteration):
            self._packets = iter(())
            return seconds
        self._packets = itertools.chain([first], self._packets)
        return seconds if first.pts is None else (first.pts - origin) * unit

    def pieces(self) -> Iterator[Shaped[np.ndarray, "channels frames"]]:
        """Decoded samples in the codec's own type. A lossy packet that fails becomes silence: a gap."""
        done, lost = 0, []
        try:
            for packet in self._packets:
                try:
                    frames = self._stream.decode(packet)
                except av.FFmpegError:
                    lost.append(float((packet.duration or 0) * packet.time_base))
                    continue
                for frame in frames:
                    piece = self._samples(frame, done)
                    if lost and not (self.lossy or self._jumped):
                        raise damaged(self._path, f"it cannot be decoded at {done / self.sample_rate:.1f} s")
                    # Packets that fail before or after all the audio are tags or leftovers.
                    for seconds in lost if done else ():
                        self.bad_packets += 1
                        length = round(seconds * self.sample_rate) or piece.shape[1]
                        yield np.zeros((self.channels, length), piece.dtype)
                    lost = []
                    done += piece.shape[1]
                    yield piece
        except av.FFmpegError:
            if not self._jumped:
                raise damaged(self._path, f"it cannot be read past {done / self.sample_rate:.1f} s") from None
        if lost and not (self.lossy or self._jumped or self._stream.duration):
            raise truncated(self._path, "its last frame is incomplete")

    def _samples(self, frame: av.AudioFrame, done: int) -> Shaped[np.ndarray, "channels frames"]:
        if (frame.sample_rate, frame.layout.nb_channels) != (self.sample_rate, self.channels):
            where = f"{done / self.sample_rate:.1f} s"
            raise InputError(f"{self._path} changes its rate or channels at {where}; split it there")
        samples = frame.to_ndarray()
        return np.ascontiguousarray(
            samples if frame.format.is_planar else samples.reshape(-1, self.channels).T
        )

    def check_complete(self, frames: int) -> None:
        """Raise if the file promises more than the `frames` that were decoded."""
        seconds = frames / self.sample_rate
        if self.container == "ogg" and self._ends_within_page():
            raise truncated(self._path, f"it breaks off after {seconds:.2f} s")
        promised = self._promised_seconds()
        if promised > seconds + (_PADDING_SECONDS if self.lossy else 0.5 / self.sample_rate):
            raise truncated(self._path, f"its header promises {promised:.2f} s, and it holds {seconds:.2f} s")

    def _promised_seconds(self) -> float:
        if self.container == "mp3":  # without a Xing or VBRI header, the duration is a guess
            with contextlib.suppress(mutagen.MutagenError):
                info: Any = mutagen.mp3.MP3(self._path).info
                return info.length if info.bitrate_mode != mutagen.mp3.BitrateMode.UNKNOWN else 0
        if self.container in ("flac", "mp4", "wv", "ape", "tta") and self._stream.time_base:
            return float((self._stream.duration or 0) * self._stream.time_base)
        return 0

    def _ends_within_page(self) -> bool:
        self._file.seek(max(self._file.seek(0, os.SEEK_END) - _LONGEST_OGG_PAGE, 0))
        tail = self._file.read()
        page = tail[max(tail.rfind(b"OggS\0"), 0) :]
        return len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])


def _not_audio(path: Path) -> InputError:
    with open(path, "rb") as file:
        head = file.read(8)
    if head[4:] == b"ftyp" or head.startswith((b"OggS", b"ID3", b"fLaC")):
        return damaged(path, "it has no audio that can be read, and may be truncated")
    return InputError(f"{path} is not audio in a known format; give a WAV, AIFF, FLAC, MP3, Ogg or M4A file")
