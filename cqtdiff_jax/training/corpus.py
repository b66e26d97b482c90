"""Recordings on disk as a source of random mono windows. Only the window is ever read."""

import math
import os
import warnings
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from cqtdiff_jax.audio import Recording, resample
from cqtdiff_jax.audio.reading import open_quietly
from cqtdiff_jax.damage.wild import wild_samples
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.training.array_records import ShardError
from cqtdiff_jax.training.layouts import Split, split_files

_TRIES = 2000
_SCAN_SAMPLES = 1 << 19
_RESAMPLER_MARGIN = 256  # samples at the lower rate, beyond the filter's reach
_HELD_OUT_FILES = 0.02
_FEW_FILES = 20
_MUCH_LOSSY_HOURS = 20  # Opening so much takes over a minute of CPU time.

Read = Callable[[Path, int, int], np.ndarray]
"""Gives the frames of a file from a start up to a stop, in mono."""


class Track(NamedTuple):
    """The frames `start` to `stop` of a file."""

    path: Path
    name: str  # relative to the data folder
    sample_rate: int
    start: int
    stop: int

    @property
    def seconds(self) -> float:
        return (self.stop - self.start) / self.sample_rate


class Corpus:
    """Tracks, each with its chance of being drawn."""

    is_remote = False
    """Whether each window is a request to a bucket."""

    def __init__(
        self,
        tracks: Sequence[Track],
        weights: Sequence[tuple[str, float]] = (),
        duration_power: float = 1.0,
        speed_range: tuple[float, float] = (1.0, 1.0),
        silence_db: float = -70.0,
        read: Read | None = None,
    ) -> None:
        self._read = read or _read_recording
        self.tracks, self._speed_range, self._silence_db = tracks, speed_range, silence_db
        chances = np.array([track.seconds for track in tracks]) ** duration_power
        self._cumulative = np.cumsum(_share_out(tracks, chances, dict(weights)) if weights else chances)
        self._reported: set[str] = set()

    @property
    def seconds(self) -> float:
        return sum(track.seconds for track in self.tracks)

    @property
    def fingerprint(self) -> int:
        """Changes when a track comes, goes or changes length, but not when the folder moves."""
        return zlib.crc32(ascii([tuple(track[1:]) for track in self.tracks]).encode())

    def draw(self, length: int, sample_rate: int, rng: np.random.Generator) -> Float[np.ndarray, " length"]:
        """A window that is not silent, as float32 at its recorded level."""
        for _ in range(_TRIES):
            track = self.tracks[np.searchsorted(self._cumulative, rng.random() * self._cumulative[-1])]
            speed = math.exp(rng.uniform(*np.log(self._speed_range)))
            try:
                window = _read_window(self._read, track, length, sample_rate / speed, rng.random())
            except ShardError:
                raise
            except (InputError, OSError, RuntimeError) as error:
                self._report(track, error)
                continue
            if not np.isfinite(window).all():
                self._report(track, "it holds NaN, infinity or a wild sample")
            elif _variance(window) > 10 ** (self._silence_db / 10):
                return window
        raise InputError(
            f"{_TRIES} windows in a row were silent or unreadable, the last from {self._name(track)}; "
            f"check the audio, or lower data.silence_db from {self._silence_db:g}"
        )

    def _report(self, track: Track, problem: object) -> None:
        if track.name not in self._reported:
            self._reported.add(track.name)
            warnings.warn(f"skipping the damaged parts of {self._name(track)}: {problem}", stacklevel=2)

    def _name(self, track: Track) -> str:
        return str(track.path) if self._read is _read_recording else track.name


def open_corpora(folder: Path, data: ConfigDict, window_seconds: float) -> tuple[Corpus, Corpus | None]:
    """The audio to train on, and the audio that is held out, if there is enough for that."""
    train_files, held_out_files = split_folder(folder, data)
    train, held_out = scan(train_files, folder), scan(held_out_files, Path(data.held_out or folder))
    if not train:
        raise InputError(f"{folder} holds no readable audio to train on; give a folder of audio files")
    if not held_out_files:
        train, held_out = hold_out(train, window_seconds)
    return (
        Corpus(train, data.weights, data.duration_power, data.speed_range, data.silence_db),
        Corpus(held_out, (), data.duration_power, silence_db=data.silence_db) if held_out else None,
    )


def split_folder(folder: Path, data: ConfigDict) -> Split:
    """The layout's split, or the one that `data.held_out` makes."""
    if not data.held_out:
        return split_files(folder, data.layout)
    train, held_out = split_files(folder, data.layout).train, split_files(Path(data.held_out), "folder").train
    taken = {path.resolve() for path in held_out}
    return Split([path for path in train if path.resolve() not in taken], held_out)


def scan(files: Sequence[Path], folder: Path) -> list[Track]:
    """Read the files' headers, and search float files for wild samples. Bad files are named and skipped."""
    lossy: set[Path] = set()

    def inspect(path: Path) -> Track | str:
        try:
            with open_quietly(path, verify=False) as recording:
                for problem in recording.problems:
                    warnings.warn(f"{path}: {problem}", stacklevel=1)
                name = Path(os.path.relpath(path, folder)).as_posix()
                track = Track(path, name, recording.sample_rate, 0, recording.frames)
                if recording.lossy:
                    lossy.add(path)
                if wild := first_wild_sample(recording):
                    return f"skipping {path}: {wild}; `cqtdiff inpaint` repairs that"
        except (InputError, OSError) as error:
            return f"skipping {path}: {error}"
        return track if track.stop else f"skipping {path}: it is empty"

    tracks, lossy_hours = [], 0.0
    with ThreadPoolExecutor(16) as pool:
        for result in pool.map(inspect, files):
            if isinstance(result, str):
                warnings.warn(result, stacklevel=2)
                continue
            tracks.append(result)
            before, lossy_hours = lossy_hours, lossy_hours + result.seconds / 3600 * (result.path in lossy)
            if before <= _MUCH_LOSSY_HOURS < lossy_hours:  # Said at once, since the rest may take hours.
                warnings.warn(
                    f"{folder} holds over {_MUCH_LOSSY_HOURS} hours of lossy audio, which is decoded at "
                    "every start, and past about 140 hours for each window; run `cqtdiff prepare` on it once",
                    stacklevel=2,
                )
    return tracks


def first_wild_sample(recording: Recording) -> str:
    """A finite one, which says that the bytes are damaged. NaN marks a gap, and costs only its windows."""
    if recording.lossy or recording.sample_format.kind != "float":
        return ""
    step = max(_SCAN_SAMPLES // recording.channels, recording.sample_rate)
    for start in range(0, recording.frames, step):
        first = max(min(start, recording.frames - step), 0)  # The last block needs as much sound to judge by.
        audio = recording.read(first, first + step)
        if (wild := wild_samples(audio)).any() and (wild := wild & np.isfinite(audio)).any():
            seconds = (first + wild.any(axis=1).argmax()) / recording.sample_rate
            return f"a sample at {seconds:.3f} s has the wild value {audio[wild][0]:.3g}"
    return ""


def hold_out(tracks: list[Track], window_seconds: float) -> tuple[list[Track], list[Track]]:
    """Hold out whole files if there are many, and otherwise the end of each file that can spare it."""
    if len(tracks) >= _FEW_FILES:
        shuffled = sorted(tracks, key=lambda track: zlib.crc32(os.fsencode(track.name)))
        # The longest file may be most of the audio.
        shuffled.remove(max(tracks, key=lambda track: track.seconds))
        held_out = shuffled[: math.ceil(_HELD_OUT_FILES * len(tracks))]
        taken = set(held_out)
        return [track for track in tracks if track not in taken], held_out
    train, held_out = [], []
    for track in tracks:
        cut = track.stop
        if track.seconds >= 4 * window_seconds:
            cut -= math.ceil(max(window_seconds, 0.05 * track.seconds) * track.sample_rate)
            held_out.append(track._replace(start=cut))
        train.append(track._replace(stop=cut))
    return train, held_out


def _share_out(
    tracks: Sequence[Track], chances: Float[np.ndarray, " tracks"], weights: dict[str, float]
) -> Float[np.ndarray, " tracks"]:
    """Scale the chances so that each sub-folder's add up to its weight."""
    folders = np.array([track.name.partition("/")[0] for track in tracks])
    if odd := sorted(set(folders.tolist()) ^ weights.keys()):
        raise InputError(f"data.weights must name each sub-folder of the data and no other; check {odd[0]}")
    shares = np.zeros_like(chances)
    for folder, weight in weights.items():
        inside = folders == folder
        shares[inside] = weight * chances[inside] / chances[inside].sum()
    return shares


def _variance(window: Float[np.ndarray, " length"]) -> float:
    centred = window - window.mean()
    return float(np.einsum("i,i", centred, centred)) / len(window)


def _read_window(
    read: Read, track: Track, length: int, rate: float, position: float
) -> Float[np.ndarray, " length"]:
    """`length` samples at `rate`, from `position` (0 to 1) in the track. A short track lies in silence."""
    ratio = track.sample_rate / rate
    span = math.ceil(length * ratio)
    margin = 0 if ratio == 1 else math.ceil(_RESAMPLER_MARGIN * max(ratio, 1))
    first = track.start + round(position * (track.stop - track.start - span)) - margin
    mono = np.zeros(span + 2 * margin, np.float32)
    start, stop = max(first, track.start), min(first + len(mono), track.stop)
    mono[start - first : stop - first] = read(track.path, start, stop)
    return resample(mono, track.sample_rate, rate)[round(margin / ratio) :][:length]


def _read_recording(path: Path, start: int, stop: int) -> Float[np.ndarray, " frames"]:
    with open_quietly(path, verify=False) as recording:
        audio = recording.read(start, stop)
    if wild_samples(audio).any():
        return np.full(len(audio), np.nan)
    return sum(audio.T[1:], audio.T[0]) / recording.channels
