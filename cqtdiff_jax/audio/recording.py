"""What every open audio file offers, whatever its format."""

import abc
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from cqtdiff_jax.audio.sample_format import SampleFormat
from cqtdiff_jax.audio.speakers import Speakers, speakers_in
from cqtdiff_jax.errors import InputError

_SAMPLES_PER_BLOCK = 1 << 17

# How a file can disagree with its header.
NO_LENGTH = "its header gives no length"
PROMISES_MORE = "it is truncated, or its header was never finished"
PROMISES_LESS = "it goes on past the length in its header"
BREAKS_OFF = "it is truncated in mid-stream"


class NoAudioError(InputError):
    """A video without sound."""


class Recording(abc.ABC):
    """An open audio file, from `open_audio`. Use it in a `with` block; threads may share it."""

    sample_rate: int
    channels: int
    frames: int
    lossy: bool = False
    container: str
    """What the content is, whatever the file's name says: "wav", "aiff", "flac", "mp4"..."""
    sample_format: SampleFormat
    channel_mask: int = 0
    """The speaker of each channel, as in WAVE_FORMAT_EXTENSIBLE; 0 if the file doesn't say."""
    holes: Int[np.ndarray, "holes 2"]
    """The (start, stop) frames of packets that are missing or cannot be decoded. They read as zeros."""
    corrupt: Int[np.ndarray, "corrupt 2"]
    """Those of the holes at which a lossless file fails its checksums. A repair always fills them."""
    track: int = 0
    """Which of the file's audio tracks this is, counted from 0."""
    tracks: int = 1
    has_picture: bool = False
    """Whether video or subtitles run beside the audio. A cover does not count."""
    unfinished: bool = False
    """Whether the header disagrees with what the file holds, as after a crash."""
    problems: tuple[str, ...] = ()
    """What a user should know of how the file was read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.holes = self.corrupt = np.zeros((0, 2), np.int64)
        self._lock = threading.Lock()

    def read(self, start: int, stop: int) -> Float[np.ndarray, "frames channels"]:
        """The frames from `start` up to `stop` or the end of the file, as float64 with full scale 1."""
        if start < 0:
            raise ValueError(f"cannot read from frame {start}, before the start of {self.path}")
        stop = min(stop, self.frames)
        if stop <= start:
            return np.zeros((0, self.channels))
        with self._lock:
            try:
                return self._read(int(start), int(stop))
            except OSError as error:
                raise unreadable(self.path, error) from None

    def speakers(self) -> Speakers:
        """The speaker of each channel, such as "FL" or "LFE". It is empty if the file does not say."""
        return speakers_in(self.channel_mask, self.channels)

    def note_fault(self, fault: str) -> None:
        """Record how the file disagrees with its header."""
        self.unfinished = True
        self.problems += (f"{fault}; the {self.frames / self.sample_rate:.3f} s that it holds are read",)

    def note_corrupt(self, runs: Int[np.ndarray, "runs 2"]) -> None:
        """Record the frames that fail their checksums."""
        self.corrupt = runs
        if len(runs):
            where = describe_runs(runs, self.sample_rate)
            self.problems += (f"the audio fails its checksum {where}, and is read as a gap",)

    @abc.abstractmethod
    def _read(self, start: int, stop: int) -> Float[np.ndarray, "frames channels"]: ...

    @abc.abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def block_ranges(frames: int, channels: int) -> Iterator[tuple[int, int]]:
    """Starts and stops that cover `frames` in blocks small enough to stay in the CPU's cache."""
    step = max(_SAMPLES_PER_BLOCK // channels, 1)
    return ((start, min(start + step, frames)) for start in range(0, frames, step))


def describe_runs(runs: Int[np.ndarray, "runs 2"], sample_rate: int) -> str:
    """As in "at 1.200 s and in 2 more places (0.279 s in all)"."""
    more = f" and in {len(runs) - 1} more place{'s' * (len(runs) > 2)}" if len(runs) > 1 else ""
    return f"at {runs[0, 0] / sample_rate:.3f} s{more} ({np.diff(runs).sum() / sample_rate:.3f} s in all)"


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot read {path}: {error.strerror or error}; check its name and permissions")


def no_samples(path: Path) -> InputError:
    return InputError(f"{path} holds no samples, and may be truncated; copy or record it again")


def no_such_track(path: Path, tracks: int) -> InputError:
    return InputError(
        f"{path} has only {tracks} audio track{'s' * (tracks > 1)}; "
        "they are counted from 1 on the command line, and from 0 in Python"
    )


def truncated(path: Path, detail: str) -> InputError:
    return InputError(f"{path} is truncated: {detail}; copy it again, or save what is left from an editor")


def damaged(path: Path, detail: str) -> InputError:
    return InputError(f"{path} is damaged: {detail}; copy it again, or save it as WAV from an editor")
