"""Opening a file with FFmpeg, and one pass of its decoder over an audio track."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import av
import mutagen
import mutagen.mp3
import numpy as np
from av.stream import Discard, Disposition
from jaxtyping import Shaped

from cqtdiff_jax.audio.ffmpeg.endings import boxes
from cqtdiff_jax.audio.limits import MAX_TRACKS, check_layout, check_limit
from cqtdiff_jax.audio.recording import NoAudioError, damaged, no_such_track
from cqtdiff_jax.audio.speakers import Speakers, checked_speakers
from cqtdiff_jax.errors import InputError

# FFmpeg also opens playlists, which would make it read other files and the network.
_DEMUXERS = (
    "aac,ac3,aiff,amr,ape,asf,au,caf,dts,eac3,flac,matroska,mov,mp3,mpc,mpc8,mpegts,ogg,tak,tta,w64,wav,wv"
)
_CHECKSUMMED = ("flac", "wavpack", "tta")
_STAMP_SECONDS = 0.002  # A duration in Matroska is rounded to milliseconds.
_MOST_ODD_FRAMES = 8  # A damaged packet may decode with another rate or channel count, but not many in a row.
# Before version 19, PyAV fails on tags that are not UTF-8 unless it is told otherwise.
ANY_TEXT: dict[str, Any] = (
    {"metadata_errors": "surrogateescape"} if int(av.__version__.partition(".")[0]) < 19 else {}
)


class TimedPiece(NamedTuple):
    samples: Shaped[np.ndarray, "channels frames"]
    """In the codec's own type."""
    seconds: float = math.nan
    position: int = -1
    """Of its packet in the file."""
    lost: bool = False
    """Whether it is silence in place of a packet that could not be decoded."""


class TrackHeader(NamedTuple):
    """What the headers say of a track and its file, as in `Recording`."""

    sample_rate: int
    channels: int
    speakers: Speakers
    lossy: bool
    container: str
    tracks: int
    has_picture: bool


@contextlib.contextmanager
def open_container(path: Path, **options: str) -> Iterator[Any]:
    options |= {"format_whitelist": _DEMUXERS, "protocol_whitelist": "file"}
    try:
        container = av.open(file_url(path), "r", container_options=options, **ANY_TEXT)
    except (av.FFmpegError, OSError, ValueError):
        raise _not_audio(path) from None
    with container:
        check_limit(path, len(container.streams.audio), MAX_TRACKS, "audio tracks")
        yield container


def file_url(path: Path) -> str:
    """Given a bare name, FFmpeg would take what comes before a colon for a protocol."""
    return f"file:{path.absolute()}"


def container_name(container: Any) -> str:
    return container.format.name.split(",")[0].replace("mov", "mp4")


def is_cover(stream: Any) -> bool:
    """The ffmpeg program copies a Matroska file's cover as a track of one picture, with the cover's tags."""
    was_attached = stream.type == "video" and {"FILENAME", "MIMETYPE"} <= set(stream.metadata)
    return was_attached or bool(stream.disposition & Disposition.attached_pic)


class Decoder:
    """One audio track of a file. `to_the_end` reads on past the size in a WAV header."""

    def __init__(self, path: Path, track: int = 0, to_the_end: bool = False) -> None:
        self._path = path
        with contextlib.ExitStack() as stack:
            options = {"ignore_length": "1"} if to_the_end else {}
            self._input = stack.enter_context(open_container(path, **options))
            self._stream = _choose(path, self._input, track)
            self._close = stack.pop_all().close
        for stream in self._input.streams:
            if stream.index != self._stream.index:
                stream.discard = Discard.all
        context = self._stream.codec_context
        self.track = _describe(self._input, context)
        self.verifies = context.name in _CHECKSUMMED
        """Whether each packet has a checksum. FFmpeg ignores those unless it is asked."""
        if self.verifies:
            context.options, context.thread_count = {"err_detect": "crccheck+explode"}, 1
        self.stated_bits = None
        if context.name == "flac" and len(info := context.extradata or b"") == 34:
            self.stated_bits = (int.from_bytes(info[12:14]) >> 4 & 31) + 1
        self.unreadable = False
        """Whether the pass ended at an error of the container."""
        self.ends_badly = False
        """Whether the last packet could not be decoded."""
        self.first_packet_seconds = math.nan
        self._packets = self._input.demux(self._stream)
        self._jumped, self._last_stop = False, math.inf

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

    def pieces(self) -> Iterator[TimedPiece]:
        """The decoded audio. A packet that fails becomes silence, if it is lossy or has a checksum."""
        done, odd, last_length, unit = 0, 0, 0, float(self._stream.time_base or 0)
        lost: list[float] = []
        for packet in self._readable_packets():
            if packet.pts is not None and math.isnan(self.first_packet_seconds):
                self.first_packet_seconds = packet.pts * unit
            try:
                frames = self._stream.decode(packet)
            except av.FFmpegError:
                lost.append((packet.duration or 0) * unit)
                continue
            for frame in frames:
                if (frame.sample_rate, frame.layout.nb_channels) != (
                    self.track.sample_rate,
                    self.track.channels,
                ):
                    if (odd := odd + 1) > _MOST_ODD_FRAMES or not self.track.lossy:
                        where = f"{done / self.track.sample_rate:.1f} s"
                        raise InputError(
                            f"{self._path} changes its rate or channels at {where}; split it there"
                        )
                    lost.append((packet.duration or 0) * unit)
                    continue
                samples = self._samples(frame)
                if lost and done and not (self.track.lossy or self.verifies or self._jumped):
                    raise damaged(
                        self._path, f"it cannot be decoded at {done / self.track.sample_rate:.1f} s"
                    )
                # Packets that fail before or after all the audio are tags or leftovers.
                for seconds in lost if done or (self.verifies and not self._jumped) else ():
                    length = self._lost_length(seconds, last_length, samples.shape[1])
                    zero = 128 * (samples.dtype == np.uint8)
                    yield TimedPiece(np.full((self.track.channels, length), zero, samples.dtype), lost=True)
                lost, odd, last_length = [], 0, samples.shape[1]
                done += samples.shape[1]
                if packet.pts is not None and packet.duration:
                    self._last_stop = (packet.pts + packet.duration) * unit
                yield TimedPiece(
                    samples, math.nan if frame.pts is None else frame.pts * unit, packet.pos or -1
                )
        self.ends_badly = bool(lost)

    def _lost_length(self, seconds: float, before: int, after: int) -> int:
        """The frames of a packet that failed, from its duration and the lengths of its neighbours."""
        rate = self.track.sample_rate
        for length in (before, after):
            if self.verifies and length and abs(length / rate - seconds) < _STAMP_SECONDS:
                return length
        return round(seconds * rate) if 0 < seconds < 1 + self.verifies else after

    def _readable_packets(self) -> Iterator[Any]:
        try:
            yield from self._packets
        except av.FFmpegError:
            self.unreadable = True

    def _samples(self, frame: av.AudioFrame) -> Shaped[np.ndarray, "channels frames"]:
        samples = frame.to_ndarray()
        return np.ascontiguousarray(
            samples if frame.format.is_planar else samples.reshape(-1, self.track.channels).T
        )

    def stated_stop(self) -> float:
        """After a pass: the time at which an MP4 file says that the encoder's padding begins."""
        stream = self._stream
        if self.track.container != "mp4" or not (self.track.lossy and stream.duration):
            return math.inf
        return min(self._last_stop, ((stream.start_time or 0) + stream.duration) * float(stream.time_base))

    def promised_seconds(self) -> float:
        """The length in the header, or 0 if there is none to trust."""
        if self.track.container == "mp3":  # without a Xing or VBRI header, the duration is a guess
            with contextlib.suppress(mutagen.MutagenError):
                info: Any = mutagen.mp3.MP3(self._path).info
                return info.length if info.bitrate_mode != mutagen.mp3.BitrateMode.UNKNOWN else 0
        if self.track.container in ("flac", "mp4", "wv", "ape", "tta"):
            return (self._stream.duration or 0) * float(self._stream.time_base or 0)
        return 0


def _has_picture(container: Any) -> bool:
    return bool(container.streams.subtitles) or not all(map(is_cover, container.streams.video))


def _choose(path: Path, container: Any, track: int) -> Any:
    streams = container.streams.audio
    if not streams:
        raise NoAudioError(f"{path} has no audio track") if _has_picture(container) else _not_audio(path)
    if track not in range(len(streams)):
        raise no_such_track(path, len(streams))
    context = streams[track].codec_context
    if context is None or context.sample_rate <= 0 or context.layout.nb_channels <= 0:
        if len(streams) > 1:
            raise InputError(f"track {track + 1} of {path} cannot be decoded; pick others with --track")
        raise _not_audio(path)
    check_layout(path, context.layout.nb_channels, context.sample_rate)
    return streams[track]


def speakers_of(context: Any) -> Speakers:
    return checked_speakers(channel.name for channel in context.layout.channels)


def _describe(container: Any, context: Any) -> TrackHeader:
    lossless = context.name.startswith("pcm_") or (
        context.codec.lossless and context.name not in ("dca", "dts")
    )
    return TrackHeader(
        context.sample_rate,
        context.layout.nb_channels,
        speakers_of(context),
        not lossless,
        container_name(container),
        len(container.streams.audio),
        _has_picture(container),
    )


def _not_audio(path: Path) -> InputError:
    with open(path, "rb") as file:
        head = file.read(8)
        names = {box.name for box in boxes(file, 0, path.stat().st_size)} if head[4:] == b"ftyp" else set()
    if b"mdat" in names and b"moov" not in names:
        return InputError(
            f"{path} is truncated: the index that a recorder writes last (the moov box) is missing; "
            "copy it again, or rebuild the index with a video repair tool"
        )
    if head[4:] == b"ftyp" or head.startswith((b"OggS", b"ID3", b"fLaC", b"\x1aE\xdf\xa3")):
        return damaged(path, "it has no audio that can be read, and may be truncated")
    return InputError(
        f"{path} is not audio in a known format; give a WAV, AIFF, FLAC, MP3, Ogg or M4A file, "
        "or a video in MP4, MOV, MKV, WebM or MPEG-TS"
    )
