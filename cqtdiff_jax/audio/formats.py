"""Choosing the format of an output by its name, and refusing one that could not hold the recording."""

from pathlib import Path

from cqtdiff_jax.audio.encoders import Encoding
from cqtdiff_jax.audio.flac.reading import FlacRecording
from cqtdiff_jax.audio.pcm.reading import PcmRecording
from cqtdiff_jax.audio.recording import Recording
from cqtdiff_jax.audio.sample_format import SampleFormat, floating, integer
from cqtdiff_jax.audio.speakers import SPEAKERS, can_state, implied_speakers
from cqtdiff_jax.errors import InputError

_CODECS = {
    **dict.fromkeys((".wav", ".wave", ".bwf", ".rf64"), "wav"),
    **dict.fromkeys((".aiff", ".aif", ".aifc"), "aiff"),
    **dict.fromkeys((".au", ".snd"), "au"),
    **dict.fromkeys((".m4a", ".m4b"), "alac"),
    **dict.fromkeys((".ogg", ".oga"), "vorbis"),
    **{f".{codec}": codec for codec in ("w64", "caf", "flac", "mp3", "opus")},
}
_MUXERS = {
    **dict.fromkeys((".mp4", ".m4v"), "mp4"),
    **dict.fromkeys((".mkv", ".mka"), "matroska"),
    **dict.fromkeys((".ts", ".m2ts", ".mts"), "mpegts"),
    ".mov": "mov",
    ".webm": "webm",
}
# The containers whose streams can be copied into another, and the suffix for a copy.
_REMUXED = {"mp4": ".mp4", "matroska": ".mkv", "mpegts": ".ts", "ogg": ".mkv", "asf": ".mkv"}
_LOSSY_NAMES = {"mp3": "MP3", "vorbis": "Vorbis", "opus": "Opus", "aac": "AAC"}
LOSSY = tuple(_LOSSY_NAMES)
UP_TO_24_BITS = ("flac", "alac")
_MOST_CHANNELS = {"mp3": 2, "aac": 6, "flac": 8, "alac": 8, "vorbis": 8, "opus": 8}
_MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_RATES = {
    "mp3": _MP3_RATES,
    "aac": (*_MP3_RATES, 64000, 88200, 96000),
    "opus": (8000, 12000, 16000, 24000, 48000),
}
_HIGHEST_RATE = {"vorbis": 200_000, "flac": 655_350}


def output_suffix(recording: Recording) -> str:
    """The suffix for a repaired copy: the recording's own if it is lossless, else a lossless one.

    A video, or a file of several tracks, keeps its container.
    """
    own = recording.path.suffix
    if (recording.has_picture or recording.tracks > 1) and recording.container in _REMUXED:
        muxer = muxer_for(recording, recording.path)
        fits = {"mov": "mp4", "webm": "matroska"}.get(muxer or "", muxer) == recording.container
        return own if fits else _usual_suffix(recording)
    if recording.lossy:
        return ".wav"
    if _is_patchable(recording):
        fits = own.lower() in _CODECS and _CODECS[own.lower()] not in LOSSY
        return own if fits else f".{recording.container}"
    if not _fits_24_bits(recording.sample_format) or recording.channels > 8:
        return ".wav"
    if recording.container == "mp4" and can_state("alac", recording.speakers()):
        return own if _CODECS.get(own.lower()) == "alac" else ".m4a"
    return ".flac"


def muxer_for(recording: Recording, path: Path) -> str | None:
    """FFmpeg's name for the container of `path`, if all the streams of the recording's file go into it."""
    suffix = path.suffix.lower()
    if recording.container not in _REMUXED:
        return None
    if suffix in (".m4a", ".m4b") and recording.tracks > 1:
        return "mp4"
    return _MUXERS.get(suffix)


def _usual_suffix(recording: Recording) -> str:
    """By the content alone, for a file with a wrong name or none."""
    with open(recording.path, "rb") as file:
        head = file.read(64)
    kinds = {
        ("mp4", ".mov"): head[4:12] == b"ftypqt  " or head[4:8] != b"ftyp",
        ("matroska", ".webm"): b"webm" in head,
        ("mpegts", ".m2ts"): head[:1] != b"G" and head[4:5] == b"G",
    }
    special = (suffix for (container, suffix), so in kinds.items() if so and container == recording.container)
    return next(special, _REMUXED[recording.container])


def _is_patchable(recording: Recording) -> bool:
    whole_flac = isinstance(recording, FlacRecording) and not recording.unfinished
    return whole_flac or isinstance(recording, PcmRecording)


def _fits_24_bits(sample_format: SampleFormat) -> bool:
    return sample_format.kind != "float" and sample_format.bits <= 24


def codec_for(path: Path) -> str:
    if path.suffix.lower() not in _CODECS:
        known = ".wav, .flac, .aiff, .caf, .w64, .au, .m4a, .mp3, .ogg or .opus"
        if path.suffix.lower() in _MUXERS:
            raise InputError(
                f"{path} is named like a video, which is written only from one; end it in {known}"
            )
        raise InputError(f"cannot tell a format to write from the name {path}; end it in {known}")
    return _CODECS[path.suffix.lower()]


def conversion(recording: Recording, path: Path, frames: int) -> Encoding | None:
    """How to encode `frames` of `recording` under this name; None if a patched copy of the file will do."""
    codec, sample_format = codec_for(path), recording.sample_format.linear()
    if _is_patchable(recording) and (
        codec == recording.container or path.suffix.lower() == output_suffix(recording).lower()
    ):
        if isinstance(recording, PcmRecording) or frames == recording.frames:
            return None
        codec = "flac"  # Its frames are numbered, so a cut changes all that follow.
    if recording.lossy and codec == "alac":
        codec = "aac"
    if codec in LOSSY:
        sample_format = floating(32)
    elif recording.lossy and codec == "flac" and not _fits_24_bits(sample_format):
        sample_format = integer(24)
    encoding = checked_encoding(
        path, Encoding(codec, sample_format, recording.sample_rate, recording.channels, frames)
    )
    if not can_state(codec, speakers := tuple(sorted(recording.speakers(), key=SPEAKERS.index))):
        raise InputError(
            f"{path} cannot hold the speaker layout of {recording.path} ({' '.join(speakers)}), "
            "so its channels would play from other speakers; end its name in .wav or .flac"
        )
    return encoding


def conversion_warnings(recording: Recording, encoding: Encoding) -> list[str]:
    """What a user should know of an output that is encoded anew."""
    notes, speakers = [], recording.speakers()
    if encoding.codec in LOSSY:
        notes.append(
            f"{_LOSSY_NAMES[encoding.codec]} is lossy, so every sample changes, also outside the repairs; "
            "an output named .wav avoids that"
        )
    if list(speakers) != (in_order := sorted(speakers, key=SPEAKERS.index)):
        notes.append(f"the channels were in the order {' '.join(speakers)}, and are now {' '.join(in_order)}")
    elif not speakers and len(implied := implied_speakers(encoding.codec, encoding.channels)) > 2:
        bass = "LFE" in implied and encoding.codec in LOSSY
        notes.append(
            f"the input names no speakers, and this format takes its channels for {' '.join(implied)}"
            + ", and keeps only the bass of the LFE" * bass
        )
    return notes


def checked_encoding(path: Path, encoding: Encoding) -> Encoding:
    codec, sample_format, rate, channels, _ = encoding
    if rate <= 0:
        raise InputError(f"the sample rate of {path} must be positive, not {rate}")
    if codec in UP_TO_24_BITS and not _fits_24_bits(sample_format):
        problem = f"{sample_format} samples exactly"
    elif channels > _MOST_CHANNELS.get(codec, 1024):
        problem = f"{channels} channels"
    elif rate not in _RATES.get(codec, (rate,)) or rate > _HIGHEST_RATE.get(codec, rate):
        problem = f"a sample rate of {rate} Hz"
    elif codec == "aiff" and encoding.pcm_size >= 2**32 - 2**24:
        problem = "4 GB of samples"
    else:
        return encoding._replace(sample_format=sample_format.linear()) if codec in UP_TO_24_BITS else encoding
    raise InputError(f"{path} cannot hold {problem}; end its name in .wav")
