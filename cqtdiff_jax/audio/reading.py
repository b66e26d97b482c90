"""Finding audio files, and opening each with the reader that its content needs."""

import contextlib
import os
import stat
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.atomic import AUDIO_SUFFIXES
from cqtdiff_jax.audio.flac.header import read_flac_header
from cqtdiff_jax.audio.flac.reading import open_flac
from cqtdiff_jax.audio.pcm.headers import read_pcm_header
from cqtdiff_jax.audio.pcm.reading import PcmRecording
from cqtdiff_jax.audio.recording import Recording, no_samples, no_such_track, unreadable
from cqtdiff_jax.errors import InputError


def open_audio(path: str | os.PathLike[str], track: int = 0) -> Recording:
    """Open an audio track, counted from 0, of a recording or a video.

    Raises InputError if the file is missing, empty or not audio. One that a crash left unfinished is read for
    what it holds, with a warning.
    """
    recording = open_quietly(path, track)
    for problem in recording.problems:
        warnings.warn(f"{track_name(recording)}: {problem}", stacklevel=2)
    return recording


def open_quietly(path: str | os.PathLike[str], track: int = 0, verify: bool = True) -> Recording:
    """As `open_audio`, for callers that tell the user of `Recording.problems` themselves.

    Without `verify`, an ordinary FLAC file is not read through first, and reading a damaged part raises.
    """
    path = Path(path)
    try:
        recording = _open(path, track, verify)
    except OSError as error:
        raise unreadable(path, error) from None
    if not recording.frames or track != recording.track:
        recording.close()
        raise no_such_track(path, recording.tracks) if recording.frames else no_samples(path)
    return recording


@contextlib.contextmanager
def open_tracks(path: Path, tracks: Iterable[int] | None = None) -> Iterator[list[Recording]]:
    """Open these audio tracks of a file quietly, in order. None means all."""
    with contextlib.ExitStack() as stack:
        numbers = sorted(set(tracks or [0]))
        first = stack.enter_context(open_quietly(path, numbers[0]))
        others = numbers[1:] if tracks else range(1, first.tracks)
        yield [first, *(stack.enter_context(open_quietly(path, track)) for track in others)]


def track_name(recording: Recording) -> str:
    return f"{recording.path}, track {recording.track + 1}" if recording.tracks > 1 else str(recording.path)


def _open(path: Path, track: int, verify: bool) -> Recording:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"{path} is {kind}; give an audio file")
    if not status.st_size:
        raise InputError(f"{path} is empty; copy or record it again")
    with open(path, "rb") as file:
        pcm, flac = read_pcm_header(file, path), read_flac_header(file, path)
        if flac and (recording := open_flac(file, path, flac, verify)):
            return recording
    if pcm and pcm.sample_format:
        return PcmRecording(path, pcm, pcm.sample_format)
    from cqtdiff_jax.audio.ffmpeg.reading import DecodedRecording  # FFmpeg is slow to import

    return DecodedRecording(path, track, pcm)


def read_audio(path: str | os.PathLike[str]) -> tuple[Float[np.ndarray, "frames channels"], int]:
    """All samples of a recording as float64 with full scale 1, and its sample rate."""
    with open_audio(path) as recording:
        return recording.read(0, recording.frames), recording.sample_rate


def find_audio(folder: str | os.PathLike[str]) -> list[Path]:
    """The files in and below `folder` that are named like audio, sorted. Hidden ones are left out."""
    return [path for path in list_folder(folder)[0] if path.suffix.lower() in AUDIO_SUFFIXES]


def list_folder(folder: str | os.PathLike[str]) -> tuple[list[Path], list[Path]]:
    """The files in and below `folder`, and the hidden files and folders, each sorted."""
    if not Path(folder).is_dir():
        raise InputError(f"{folder} is not a folder; check its name")

    def refuse(error: OSError) -> None:
        raise unreadable(Path(error.filename), error)

    found, hidden, visited = [], [], set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:  # links may form a loop
            folders.clear()
            continue
        visited.add(real)
        hidden += [Path(parent, name) for name in folders + names if name.startswith(".")]
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        found += [Path(parent, name) for name in names if not name.startswith(".")]
    return sorted(found), sorted(hidden)
