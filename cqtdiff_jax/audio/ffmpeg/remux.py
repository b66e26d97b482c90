"""Writing a video, or a file of several tracks: repaired tracks are encoded, and all else is copied."""

import contextlib
import math
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from cqtdiff_jax.audio.ffmpeg import matroska, mp4_tags
from cqtdiff_jax.audio.ffmpeg.decoder import ANY_TEXT, container_name, file_url, is_cover, open_container
from cqtdiff_jax.audio.ffmpeg.streams import (
    add_copy,
    describe,
    fits,
    is_essential,
    is_written_anew,
    keeps_family,
    label,
    pixel_shape,
)
from cqtdiff_jax.audio.ffmpeg.track_encoder import TrackEncoder, choose_encoder
from cqtdiff_jax.audio.patches import Patched
from cqtdiff_jax.audio.recording import Recording
from cqtdiff_jax.audio.tags.moving import moved_seconds
from cqtdiff_jax.errors import InputError

_TRANSPORT_DELAY = 700_000  # microseconds between a packet's arrival and its time, as in the ffmpeg program
_LONGEST_STEP_BACK_SECONDS = 0.5
# Matroska's tags about one encoding of a track.
_STATISTICS = ("BPS", "DURATION", "ENCODER", "NUMBER_OF_", "_STATISTICS_")


def check_remux(tracks: Sequence[Recording], path: Path, muxer: str) -> None:
    """Raise InputError unless `muxer` can hold all of a file whose `tracks` may be repaired."""
    recording, searched = tracks[0], [each.track for each in tracks]
    with open_container(recording.path) as source:
        for stream in source.streams:
            if is_essential(stream, source, muxer, searched) and not fits(stream, source, muxer):
                own = "" if keeps_family(source, muxer) else f"in {recording.path.suffix or '.mkv'}, or "
                raise InputError(
                    f"{path} cannot hold the {describe(stream)} of {recording.path}; "
                    f"end its name {own}in .wav for the audio alone"
                )
        for each in tracks:
            stream = source.streams.audio[each.track]
            if each.channels > 2 and stream.codec_context.codec.canonical_name != "vorbis":
                choose_encoder(each, stream, muxer)


def remux(tracks: Sequence[Patched[Recording]], path: Path, muxer: str, suffix: str) -> tuple[int, list[str]]:
    """Write the file of `tracks` to `path`. Returns the count of clipped samples, and warnings."""
    try:
        return _remux(tracks, path, muxer, suffix)
    except av.FFmpegError as error:
        if isinstance(error, OSError):
            raise
        raise InputError(
            f"the streams of {tracks[0].recording.path} cannot be copied, and may be damaged "
            f"({error.strerror}); write the audio alone to a .wav"
        ) from None


def _remux(
    tracks: Sequence[Patched[Recording]], path: Path, muxer: str, suffix: str
) -> tuple[int, list[str]]:
    recording, cuts = tracks[0].recording, tracks[0].cuts
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(open_container(recording.path))
        options = _options(source, recording, muxer, suffix)
        name = file_url(path)
        output = stack.enter_context(av.open(name, "w", format=muxer, container_options=options, **ANY_TEXT))
        copier = _Copier(source, output, recording.path)
        repaired = {source.streams.audio[t.recording.track].index: t for t in tracks if t.patches or t.cuts}
        for stream in source.streams:
            if stream.index in repaired:
                stack.callback(copier.add_repaired(stream, repaired[stream.index]).close)
            else:
                copier.add(stream)
        chapters = source.chapters()
        for chapter in chapters:
            for edge in ("start", "end"):
                seconds = float(chapter[edge] * chapter["time_base"])
                seconds = moved_seconds(seconds, cuts, recording.sample_rate) + copier.shift
                chapter[edge] = round(seconds / chapter["time_base"])
        output.set_chapters(chapters)
        output.metadata.update(source.metadata)
        tag_boxes = mp4_tags.read_tag_boxes(recording.path) if copier.keeps_mp4_tags and not cuts else b""
        if tag_boxes:
            output.metadata["comment"] = mp4_tags.placeholder(tag_boxes)
        copier.run(drop_broken=recording.unfinished)
    if tag_boxes:
        mp4_tags.put_tag_boxes(path, tag_boxes)
    if copier.pixel_shapes:
        matroska.put_pixel_shapes(path, copier.pixel_shapes)
    return sum(encoder.clipped for encoder in copier.encoders.values()), copier.warnings


class _Copier:
    """Gives `output` a stream for each of `source`, and then their packets."""

    def __init__(self, source: Any, output: Any, path: Path) -> None:
        self._source, self._output, self._path = source, output, path
        self._muxer = output.format.name
        self.keeps_mp4_tags = container_name(source) == "mp4" and keeps_family(source, self._muxer)
        # A transport stream's clock starts anywhere, and other containers' at zero.
        restarts = container_name(source) == "mpegts" and self._muxer != "mpegts"
        self.shift = -(source.start_time or 0) / av.time_base if restarts else 0.0
        self.encoders: dict[int, TrackEncoder] = {}
        self.warnings: list[str] = []
        self.pixel_shapes: dict[int, Fraction] = {}
        self._copies: dict[int, Any] = {}
        self._last: dict[int, int] = {}

    def add(self, stream: Any) -> None:
        if is_written_anew(stream) or (is_cover(stream) and self.keeps_mp4_tags):
            return
        tags = {key.lower(): value for key, value in stream.metadata.items()}
        if is_cover(stream) and self._muxer == "matroska" and {"filename", "mimetype"} <= set(tags):
            with open_container(self._path) as again:
                picture = bytes(next(again.demux(again.streams[stream.index])))
            self._output.add_attachment(tags["filename"], tags["mimetype"], picture)
        elif not is_cover(stream) and fits(stream, self._source, self._muxer):
            copy = self._copies[stream.index] = add_copy(stream, self._source, self._output)
            if self._muxer in ("matroska", "webm") and pixel_shape(stream) not in (0, 1):
                copy.metadata["title"] = stream.metadata.get("title", "") + matroska.ROOM
                place = sum(each.type != "attachment" for each in self._output.streams) - 1
                self.pixel_shapes[place] = pixel_shape(stream)
        else:
            self.warnings.append(
                f"the {describe(stream)} (stream {stream.index}) cannot be copied, and is left out"
            )

    def add_repaired(self, stream: Any, patched: Patched[Recording]) -> TrackEncoder:
        encoder = self.encoders[stream.index] = TrackEncoder(patched, stream, self._output, self.shift)
        label(encoder.stream, stream, self._source, self._output)
        for key in [key for key in encoder.stream.metadata if key.upper().startswith(_STATISTICS)]:
            del encoder.stream.metadata[key]
        recording = patched.recording
        track = f"track {recording.track + 1}" if recording.tracks > 1 else "the audio"
        if encoder.lossy:
            rate = f" at {encoder.bit_rate // 1000} kbit/s" if encoder.bit_rate else ""
            self.warnings.append(
                f"{track} had to be encoded again, as {encoder.codec}{rate}, which changes all its samples "
                "slightly; an output named .wav avoids that"
            )
        elif encoder.codec != encoder.old_codec:
            self.warnings.append(f"{track} was {encoder.old_codec}, and is encoded again as {encoder.codec}")
        return encoder

    def run(self, drop_broken: bool) -> None:
        self._output.start_encoding()
        packets = self._source.demux()
        while (packet := _next_packet(packets, drop_broken)) is not None:
            index = packet.stream.index
            if index in self.encoders and packet.pts is not None:
                for encoded in self.encoders[index].until(float(packet.pts * packet.time_base) + self.shift):
                    self._write(encoded)
            elif index in self._copies and packet.size and not (drop_broken and packet.is_corrupt):
                for name in ("pts", "dts") if self.shift else ():
                    if (time := getattr(packet, name)) is not None:
                        setattr(packet, name, time + round(self.shift / packet.time_base))
                packet.stream = self._copies[index]
                self._write(packet)
        for encoder in self.encoders.values():
            for encoded in encoder.until(math.inf):
                self._write(encoded)

    def _write(self, packet: Any) -> None:
        """Muxers refuse a packet that is not later than the last, which recorders do write."""
        index, last = packet.stream.index, self._last.get(packet.stream.index)
        if (
            packet.dts is not None
            and last is not None
            and packet.dts < last + (self._muxer in ("mp4", "mov"))
        ):
            if (last - packet.dts) * packet.time_base > _LONGEST_STEP_BACK_SECONDS:
                raise InputError(
                    f"the timestamps of {self._path} jump back at {float(last * packet.time_base):.1f} s, as "
                    "where recordings were joined; repair the parts, or write the audio alone to a .wav"
                )
            packet.dts = last + 1
            packet.pts = packet.pts if packet.pts is None else max(packet.pts, packet.dts)
        if packet.dts is not None:
            self._last[index] = packet.dts
        self._output.mux_one(packet)


def _next_packet(packets: Any, may_break_off: bool) -> Any:
    try:
        return next(packets, None)
    except av.FFmpegError:
        if may_break_off:
            return None
        raise


def _options(source: Any, recording: Recording, muxer: str, suffix: str) -> dict[str, str]:
    if muxer == "mpegts":
        keeps_clock = (source.start_time or 0) >= 2 * _TRANSPORT_DELAY
        return {
            "max_delay": str(_TRANSPORT_DELAY),
            "mpegts_copyts": str(int(keeps_clock)),
            "mpegts_m2ts_mode": str(int(suffix.lower() in (".m2ts", ".mts"))),
        }
    if muxer in ("mp4", "mov"):
        # With the default of 1000 ticks a second, starts and lengths would be rounded to milliseconds.
        options = {"movie_timescale": str(recording.sample_rate), "strict": "unofficial"}  # for Dolby Vision
        if suffix.lower() in (".m4a", ".m4b"):
            options["brand"] = f"{suffix[1:].upper()} "
        streams = recording.container == "mp4" and mp4_tags.starts_with_index(recording.path)
        return options | ({"movflags": "faststart"} if streams else {})
    # A checksum of the tracks would not survive `put_pixel_shapes`.
    square = all(pixel_shape(stream) in (0, 1) for stream in source.streams)
    return {"default_mode": "passthrough", "write_crc32": str(int(square))}
