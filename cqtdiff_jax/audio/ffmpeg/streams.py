"""Which streams of a file a muxer can take as they are, and giving it a copy of one."""

import io
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import av
from av.stream import Discard

from cqtdiff_jax.audio.ffmpeg.decoder import ANY_TEXT, container_name, is_cover

_FAMILIES = {"mov": "mp4", "webm": "matroska"}


def keeps_family(source: Any, muxer: str) -> bool:
    return container_name(source) == _FAMILIES.get(muxer, muxer)


def is_essential(stream: Any, source: Any, muxer: str, searched: Sequence[int]) -> bool:
    """Others are left out with a warning, as no other name for the output would keep them."""
    if stream.type == "audio" and stream.codec_context is None:
        return any(source.streams.audio[track].index == stream.index for track in searched)
    if stream.type == "subtitle":
        return not keeps_family(source, muxer)
    return stream.type in ("audio", "video") and not is_cover(stream)


def is_written_anew(stream: Any) -> bool:
    """MP4's tracks of timecode and of chapter names, which the muxer makes from the metadata."""
    return stream.type == "data" and ("timecode" in stream.metadata or stream.discard == Discard.all)


def describe(stream: Any) -> str:
    codec = (
        stream.codec_context.codec.canonical_name if stream.codec_context else getattr(stream, "name", None)
    )
    kinds = {"video": "cover" if is_cover(stream) else "picture", "subtitle": "subtitles"}
    return f"{codec or 'unknown'} {kinds.get(stream.type, stream.type)}"


def fits(stream: Any, source: Any, muxer: str) -> bool:
    # The muxer of transport streams takes any codec, and writes most so that nothing can read them.
    if muxer == "mpegts" and not keeps_family(source, muxer):
        return False
    if stream.type == "data" and not (stream.name and keeps_family(source, muxer)):
        return False
    try:
        with av.open(io.BytesIO(), "w", format=muxer, **ANY_TEXT) as trial:
            add_copy(stream, source, trial)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True


def pixel_shape(stream: Any) -> Fraction:
    """Width over height, or 0 if it is not known."""
    shape = stream.sample_aspect_ratio if stream.type == "video" else None
    return Fraction(shape.numerator, shape.denominator) if shape else Fraction(0)


def add_copy(stream: Any, source: Any, output: Any) -> Any:
    copy = output.add_stream_from_template(stream, opaque=True)
    if stream.type == "video":
        copy.codec_context.sample_aspect_ratio = pixel_shape(stream)
        tag = stream.codec_context.codec_tag
        # Apple's players take HEVC only under the tag that their cameras give it.
        if container_name(source) == "mp4" and (
            output.format.name == "mov" or tag in ("hvc1", "dvh1", "avc3")
        ):
            copy.codec_context.codec_tag = tag
    label(copy, stream, source, output)
    return copy


def label(copy: Any, stream: Any, source: Any, output: Any) -> None:
    copy.metadata.update(stream.metadata)
    copy.disposition = stream.disposition
    if output.format.name == "mpegts":
        copy.id = stream.id
    if stream.type == "video":
        for other in source.streams.data:
            if "timecode" in other.metadata:
                copy.metadata.setdefault("timecode", other.metadata["timecode"])
