"""Writing a repaired recording, or new audio, whole or not at all."""

import contextlib
import os
import shutil
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.atomic import atomic_path
from cqtdiff_jax.audio.encoders import Blocks, Encoding, encode, encode_wave, wave_header
from cqtdiff_jax.audio.flac.splice import splice_flac
from cqtdiff_jax.audio.formats import (
    LOSSY,
    UP_TO_24_BITS,
    checked_encoding,
    codec_for,
    conversion,
    conversion_warnings,
    muxer_for,
    output_suffix,
)
from cqtdiff_jax.audio.patches import Patch, Patched, to_write
from cqtdiff_jax.audio.pcm.reading import PcmRecording
from cqtdiff_jax.audio.recording import Recording, block_ranges
from cqtdiff_jax.audio.sample_format import SUBTYPES, floating, integer
from cqtdiff_jax.audio.speakers import SPEAKERS
from cqtdiff_jax.errors import InputError

if TYPE_CHECKING:
    from cqtdiff_jax.audio.tags.metadata import Metadata


class Written(NamedTuple):
    clipped_samples: int
    warnings: list[str]


def check_output(recording: Recording, path: str | os.PathLike[str]) -> None:
    """Raise InputError if `path` is the recording itself, can't hold its samples, or has too little room."""
    check_tracks_output([recording], Path(path))


def check_tracks_output(tracks: Sequence[Recording], path: Path, cut: bool = False) -> None:
    """As `check_output`, for these tracks of one file. `cut` says whether frames are to be taken out."""
    recording = tracks[0]
    if os.path.exists(path) and path.samefile(recording.path):
        raise InputError(f"{path} is the input; choose another name for the output")
    needed = recording.path.stat().st_size
    if muxer := muxer_for(recording, path):
        from cqtdiff_jax.audio.ffmpeg.remux import check_remux

        if cut and (recording.has_picture or recording.tracks > 1):
            others = "picture" if recording.has_picture else "other tracks"
            raise InputError(
                f"taking time out of the audio of {recording.path} would put it out of sync with "
                f"the {others}; leave out --close, or write one track alone to a .wav"
            )
        check_remux(tracks, path, muxer)
    elif len(tracks) > 1:
        raise InputError(
            f"{path} cannot hold the {len(tracks)} audio tracks of {recording.path}; "
            f"end its name in {output_suffix(recording)}, or pick one with --track"
        )
    elif encoding := conversion(recording, path, recording.frames - cut):
        needed = 0 if encoding.codec in LOSSY + UP_TO_24_BITS else encoding.pcm_size
    disk = shutil.disk_usage(next(folder for folder in path.absolute().parents if os.path.exists(folder)))
    if disk.total and disk.free < needed:  # some network file systems report no size at all
        sizes = f"it needs {needed / 1e6:.1f} MB, and {disk.free / 1e6:.1f} MB are free"
        raise InputError(f"no space left for {path}: {sizes}; free some, or choose another place")


def write_patched(
    recording: Recording,
    path: str | os.PathLike[str],
    patches: Iterable[Patch],
    cuts: Iterable[tuple[int, int]] = (),
) -> int:
    """Write a copy of `recording` with `patches` in it, and return how many samples were clipped.

    All other samples, the sample format and the metadata are kept, and so are the picture and the other
    tracks if `path` is named like a video. Integer formats clip at full scale; float formats never do.
    `cuts` are (start, stop) runs of frames to leave out. Markers, regions and loops move with the audio.
    """
    written = write_tracks([to_write(recording, patches, cuts)], Path(path))
    for warning in written.warnings:
        warnings.warn(f"{path}: {warning}", stacklevel=2)
    return written.clipped_samples


def write_tracks(tracks: Sequence[Patched[Recording]], path: Path) -> Written:
    """As `write_patched`, for one or more tracks of the same file."""
    check_tracks_output([each.recording for each in tracks], path, any(each.cuts for each in tracks))
    patched, recording = tracks[0], tracks[0].recording
    with _replacing(path) as partial:
        if muxer := muxer_for(recording, path):
            from cqtdiff_jax.audio.ffmpeg.remux import remux

            return Written(*remux(tracks, partial, muxer, path.suffix))
        if encoding := conversion(recording, path, patched.cuts.frames_left):
            from cqtdiff_jax.audio.tags.metadata import read_metadata

            metadata = read_metadata(recording)
            if patched.cuts:
                metadata.move(patched.cuts, recording.sample_rate)
            order = np.argsort([SPEAKERS.index(name) for name in recording.speakers()])
            blocks = (block[:, order] if (np.diff(order) < 0).any() else block for block in patched.blocks())
            clipped = _write_new(partial, path, encoding, blocks, metadata)
            return Written(clipped, conversion_warnings(recording, encoding))
        if isinstance(recording, PcmRecording):
            recording.copy_patched(patched, partial)
        else:
            splice_flac(patched, partial)
    return Written(patched.count_clipped(), [])


def write_audio(
    path: str | os.PathLike[str],
    audio: Float[np.ndarray, "frames *channels"],
    sample_rate: int,
    subtype: str | None = None,
) -> None:
    """Write `audio`, whose full scale is 1, in the format that the suffix names. Warns if it clips.

    `subtype` is "PCM_16", "PCM_24", "FLOAT" or another of soundfile's names for uncompressed samples. The
    default is 32-bit float, or 24 bits in FLAC and M4A.
    """
    path, audio = Path(path), np.asarray(audio)
    if audio.dtype.kind != "f" or audio.ndim not in (1, 2) or not audio.size:
        raise InputError(
            f"audio for {path} must be floats of [frames, channels], not {audio.dtype}{audio.shape}"
        )
    if subtype is not None and subtype.upper() not in SUBTYPES:
        raise InputError(f"{subtype} is not a subtype; choose from {', '.join(SUBTYPES)}")
    audio, codec = audio.reshape(len(audio), -1), codec_for(path)
    sample_format = integer(24) if codec in UP_TO_24_BITS else floating(32)
    if subtype is not None and codec not in LOSSY:
        sample_format = SUBTYPES[subtype.upper()]
    encoding = checked_encoding(
        path, Encoding(codec, sample_format, int(sample_rate), audio.shape[1], len(audio))
    )
    blocks = (audio[start:stop].astype(np.float64) for start, stop in block_ranges(*audio.shape))
    with _replacing(path) as partial:
        clipped = _write_new(partial, path, encoding, blocks, None)
    if clipped:
        warnings.warn(f"{clipped} samples of {path} were clipped at full scale", stacklevel=2)


def _write_new(
    partial: Path, path: Path, encoding: Encoding, blocks: Blocks, metadata: "Metadata | None"
) -> int:
    clipped = 0

    def checked() -> Blocks:
        nonlocal clipped
        for block in blocks:
            holds_nan = encoding.sample_format.kind == "float" and encoding.codec not in LOSSY
            if not holds_nan and not np.isfinite(block).all():
                raise InputError(
                    f"{path} cannot hold NaN or infinite samples; fill them, or write a float WAV"
                )
            clipped += encoding.sample_format.count_clipped(block)
            yield block

    chunks, mask = [], 0
    if metadata:
        from cqtdiff_jax.audio.tags.tagging import add_tags, wave_chunks

        chunks, mask = wave_chunks(metadata), metadata.channel_mask
    if encoding.codec == "wav":
        encode_wave(partial, encoding, checked(), chunks, mask)
        return clipped
    encode(partial, encoding, checked(), mask)
    if metadata:
        foreign = [chunk for chunk in chunks if not chunk.startswith(b"id3 ")]
        add_tags(partial, encoding.codec, metadata, wave_header(encoding, foreign, mask))
    return clipped


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    try:
        with atomic_path(path, audio=True) as partial:
            yield partial
    except Exception as error:
        # mutagen wraps the system's errors in its own.
        cause = next((each for each in (error, *error.args[:1]) if isinstance(each, OSError)), None)
        if cause is None:
            raise
        fix = "free some space, or choose another place"
        raise InputError(f"cannot write {path}: {cause.strerror or cause}; {fix}") from None
