"""Encoding a repaired track again for its container: in its own codec if possible, and at its own times."""

import contextlib
import io
import tempfile
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio.encoders import Encoding, encode
from cqtdiff_jax.audio.ffmpeg.decoder import open_container, speakers_of
from cqtdiff_jax.audio.ffmpeg.reading import DecodedRecording
from cqtdiff_jax.audio.patches import Patched
from cqtdiff_jax.audio.recording import Recording
from cqtdiff_jax.audio.sample_format import UNSIGNED, SampleFormat, floating, integer
from cqtdiff_jax.audio.speakers import Speakers, spellings
from cqtdiff_jax.errors import InputError

_ENCODERS = {"opus": "libopus", "mp3": "libmp3lame", "aac_latm": "aac"}
# The lossy encoders that are used, with their bits a second for one channel and for all, at 48 kHz.
_BIT_RATES = {
    "aac": (128_000, 1_024_000),
    "libopus": (128_000, 1_024_000),
    "libmp3lame": (160_000, 320_000),
    "mp2": (192_000, 384_000),
    "ac3": (192_000, 640_000),
    "eac3": (192_000, 1_024_000),
}
_LOSSLESS = ("flac", "alac", "wavpack", "tta")
# For a codec that FFmpeg only decodes, such as DTS or TrueHD.
_SUBSTITUTES = {"matroska": ("flac",), "mp4": ("flac",), "webm": ("libopus",), "mpegts": ("ac3", "aac")}
_FRAMES_A_PACKET = 4096


class _Choice(NamedTuple):
    codec: str
    options: dict[str, Any]
    """For `add_stream`."""
    delay: int
    """The frames that the encoder puts before the audio."""


class TrackEncoder:
    """Adds a stream to `output` in place of `source`, and makes its packets.

    `shift` is added to its times, in seconds.
    """

    def __init__(self, patched: Patched[Recording], source: Any, output: Any, shift: float) -> None:
        recording = patched.recording
        assert isinstance(recording, DecodedRecording)
        self._patched, self._recording, self._shift = patched, recording, shift
        self._muxer, self._stack = output.format.name, contextlib.ExitStack()
        self.clipped, self._skip = 0, 0
        self.old_codec = source.codec_context.codec.canonical_name
        if self.old_codec == "vorbis":
            self.codec, self.lossy, self.bit_rate = "vorbis", True, None
            self._packets = self._vorbis(output)
        else:
            choice = choose_encoder(recording, source, self._muxer)
            self.codec = av.Codec(choice.codec, "w").canonical_name
            self.lossy, self.bit_rate = choice.codec in _BIT_RATES, choice.options.get("bit_rate")
            self._skip = 0 if self._hides_delay() else choice.delay
            self._packets = self._encoded(self._add_stream(choice, source, output))
        self._seconds = -np.inf

    def close(self) -> None:
        self._stack.close()

    def until(self, seconds: float) -> Iterator[Any]:
        """The packets up to this time in the output, and the first after it."""
        rate = self._recording.sample_rate
        while self._seconds < seconds and (packet := next(self._packets, None)) is not None:
            frame = round(packet.pts * packet.time_base * rate)
            duration = round((packet.duration or 0) * packet.time_base * rate)
            frame += round((self._recording.clock.ahead(frame) + self._shift) * rate)
            packet.stream, packet.time_base = self.stream, Fraction(1, rate)
            packet.pts, packet.dts, packet.duration = frame, frame, duration
            self._seconds = frame / rate
            yield packet

    def _hides_delay(self) -> bool:
        """Whether a player leaves out what the encoder puts first.

        If not, the track begins with the first encoder's delay, and ours takes its place. Otherwise each
        repair would make the track longer.
        """
        starts_at_zero = abs(self._recording.clock.ahead(0) + self._shift) < 1e-6
        in_edit_list = self._muxer in ("mp4", "mov") and starts_at_zero
        return (
            in_edit_list or self._recording.skips_delay or (self.codec == "opus" and self._muxer != "mpegts")
        )

    def _add_stream(self, choice: _Choice, source: Any, output: Any) -> Any:
        """Sets `stream`, and returns what encodes for it."""
        if not (self._skip and self._muxer == "matroska" and self.codec == self.old_codec):
            self.stream = output.add_stream(choice.codec, **choice.options)
            return self.stream
        # Matroska would mark the delay of an encoder that it knows of, and the track would lose its start.
        elsewhere = self._stack.enter_context(av.open(io.BytesIO(), "w", format=self._muxer))
        encoder: Any = elsewhere.add_stream(choice.codec, **choice.options)
        encoder.codec_context.open()
        self.stream = output.add_stream_from_template(source, opaque=True)
        self.stream.codec_context.extradata = encoder.codec_context.extradata
        return encoder

    def _encoded(self, encoder: Any) -> Iterator[Any]:
        context, position = encoder.codec_context, 0
        packed, rate = context.format.packed, self._recording.sample_rate
        storage = _storage(packed.name)
        rounding = _rounding(self._recording, storage)
        for block in self._patched.blocks():
            if rounding.kind != "float":
                block = rounding.to_integers(self._counted(block, rounding)) * 2.0 ** (1 - rounding.bits)
            for start in range(max(self._skip - position, 0), len(block), _FRAMES_A_PACKET):
                part = block[start : start + _FRAMES_A_PACKET]
                frame = av.AudioFrame(packed.name, context.layout, len(part), align=1)
                data = storage.encode(part).tobytes()
                memoryview(frame.planes[0])[: len(data)] = data  # type: ignore[arg-type]
                frame.sample_rate, frame.time_base, frame.pts = rate, Fraction(1, rate), position + start
                yield from encoder.encode(frame)
            position += len(block)
        yield from encoder.encode(None)

    def _counted(
        self, block: Float[np.ndarray, "frames channels"], rounding: SampleFormat
    ) -> Float[np.ndarray, "frames channels"]:
        self.clipped += rounding.count_clipped(block)
        return block

    def _vorbis(self, output: Any) -> Iterator[Any]:
        """PyAV has no good Vorbis encoder, so libsndfile writes an Ogg file, whose packets are taken."""
        recording = self._recording
        path = Path(self._stack.enter_context(tempfile.TemporaryDirectory()), "track.ogg")
        frames = self._patched.cuts.frames_left
        encoding = Encoding("vorbis", floating(32), recording.sample_rate, recording.channels, frames)
        encode(path, encoding, self._patched.blocks())
        ogg = self._stack.enter_context(open_container(path))
        self.stream = output.add_stream_from_template(ogg.streams[0])
        return (packet for packet in ogg.demux() if packet.size)


def _storage(name: str) -> SampleFormat:
    formats = {"u8": UNSIGNED, "s16": integer(16), "s32": integer(32), "flt": floating(32)}
    return formats.get(name, floating(64))


def _rounding(recording: DecodedRecording, storage: SampleFormat) -> SampleFormat:
    """The values that the output can hold. Encoders take 24 bits in 32."""
    own = recording.sample_format
    if storage.kind == "float":
        return storage
    return integer(min(24 if own.kind == "float" else own.bits, storage.bits))


def choose_encoder(recording: Recording, source: Any, muxer: str) -> _Choice:
    """The first codec that the container takes, and from which the same speakers are read back."""
    old, own = source.codec_context, recording.sample_format
    name = _ENCODERS.get(old.codec.canonical_name, old.codec.canonical_name)
    codecs = [name] if name in _BIT_RATES or name in _LOSSLESS or name.startswith("pcm_") else []
    codecs += _SUBSTITUTES.get(muxer, ())
    if not recording.lossy and own.bits > 24:
        codecs = [codec for codec in codecs if codec not in ("flac", "alac")]
    if muxer != "mpegts":
        codecs.append("pcm_s24le" if recording.lossy or own.bits <= 24 else "pcm_s32le")
    speakers = recording.speakers() if recording.channels > 2 else ()
    others = ["+".join(each) for each in spellings(speakers)] if speakers else [f"{recording.channels}c"]
    for codec in codecs:
        for layout in (old.layout.name, *others):
            with contextlib.suppress(av.FFmpegError, ValueError):
                return _tried(codec, _options(codec, layout, recording, old.bit_rate or 0), muxer, speakers)
    with_layout = f" with its speaker layout ({' '.join(speakers)})" if speakers else ""
    raise InputError(
        f"the {name} track of {recording.path} cannot be encoded again for this container{with_layout}; "
        "end the output's name in .mkv, or in .wav for the audio alone"
    )


def _options(codec: str, layout: str, recording: Recording, old_bit_rate: int) -> dict[str, Any]:
    rate, own = recording.sample_rate, recording.sample_format
    offered = [each.name for each in av.Codec(codec, "w").audio_formats or ()]
    wanted = "flt" if own.kind == "float" else "s16" if own.bits <= 16 else "s32"
    fitting = [name for start in (wanted, "s32") for name in offered if name.startswith(start)]
    options: dict[str, Any] = {
        "rate": rate,
        "layout": layout,
        "format": (fitting or offered)[0],
        "time_base": Fraction(1, rate),
    }
    if codec in _BIT_RATES:
        a_channel, most = _BIT_RATES[codec]
        options["bit_rate"] = min(a_channel * recording.channels, most)
        if rate < 32_000:
            options["bit_rate"] = min(options["bit_rate"] // 2, 160_000)
        if codec in ("aac", "eac3"):  # The others have a table of rates, or a ceiling.
            options["bit_rate"] = max(options["bit_rate"], old_bit_rate)
    return options


def _tried(codec: str, options: dict[str, Any], muxer: str, speakers: Speakers) -> _Choice:
    """Raises unless the encoder and the container take these options, and keep any `speakers`."""
    file = io.BytesIO()
    with av.open(file, "w", format=muxer) as trial:
        stream: Any = trial.add_stream(codec, **options)
        trial.start_encoding()
        frame = av.AudioFrame(options["format"], options["layout"], _FRAMES_A_PACKET)
        for plane in frame.planes:
            plane.update(bytes(plane.buffer_size))
        frame.sample_rate, frame.time_base, frame.pts = options["rate"], options["time_base"], 0
        packets = [*stream.encode(frame), *stream.encode(None)]
        delay = -round(packets[0].pts * packets[0].time_base * options["rate"])
        trial.mux(packets if speakers else [])
    if speakers:
        with av.open(io.BytesIO(file.getvalue()), format={"webm": "matroska"}.get(muxer, muxer)) as back:
            if not any(speakers_of(each.codec_context) in spellings(speakers) for each in back.streams.audio):
                raise ValueError(f"{codec} in {muxer} loses the speaker layout")
    return _Choice(codec, options, delay)
