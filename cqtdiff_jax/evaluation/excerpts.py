"""The paper's test material: excerpts of 4.17 s, each with four equally spaced gaps."""

import dataclasses
import hashlib
import math
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax.audio import find_audio, open_audio, resample
from cqtdiff_jax.errors import InputError

SAMPLE_RATE = 44100
LENGTH = 184184
MANIFEST = "cqtdiff-results.json"
"""Marks a folder of our own results, whose audio is never taken for test material."""
NO_GAPS = 0.0
"""Stands for the gap length where a variant's own degradation damages the whole excerpt instead."""

_GAPS = 4
_LONGEST_GAP_MS = 800  # The gaps' centres lie 835 ms apart.
_SILENT_RMS = 1e-4
_RESAMPLING_MARGIN_SECONDS = 0.1


def stable_seed(*parts: object) -> int:
    """A 32-bit seed that depends on `parts` alone, in every process and on every platform."""
    return int.from_bytes(hashlib.sha256(ascii(parts).encode()).digest()[:4], "little")


def check_gap_lengths(gaps_ms: Iterable[float], longest_ms: float = _LONGEST_GAP_MS) -> list[float]:
    """The distinct gap lengths, shortest first."""
    lengths = sorted({round(float(gap_ms), 2) for gap_ms in gaps_ms})
    if not lengths:
        raise InputError("no gap lengths were given; name some in milliseconds, as in --gap-ms 50 100")
    for gap_ms in lengths:
        if not 1 <= gap_ms <= longest_ms:
            raise InputError(f"cannot cut gaps of {gap_ms:g} ms; give --gap-ms from 1 to {longest_ms}")
    return lengths


def gap_spans(gap_ms: float) -> list[tuple[int, int]]:
    """Start and stop, in samples, of the gaps centred at k·L/5."""
    size = round(gap_ms * SAMPLE_RATE / 1000)
    starts = (round(k * LENGTH / (_GAPS + 1)) - size // 2 for k in range(1, _GAPS + 1))
    return [(start, start + size) for start in starts if size]


def gap_mask(gap_ms: float) -> Bool[np.ndarray, " length"]:
    return _mask(gap_spans(gap_ms), LENGTH)


def _mask(spans: Iterable[tuple[int, int]], length: int) -> Bool[np.ndarray, " length"]:
    in_gap = np.zeros(length, bool)
    for start, stop in spans:
        in_gap[start:stop] = True
    return in_gap


@dataclasses.dataclass(frozen=True, eq=False)
class Excerpt:
    file: str
    """The recording's path within the folder."""
    start_seconds: float
    samples: Float[np.ndarray, " length"]
    """Mono, in float32."""
    id: str
    """A hash of the samples."""
    rate: int = dataclasses.field(default=SAMPLE_RATE, kw_only=True)

    def reference(self) -> Float[np.ndarray, " length"]:
        return self.samples.astype(np.float64)

    def damaged(self, gap_ms: float) -> Float[np.ndarray, " length"]:
        return np.where(self.mask(gap_ms), 0.0, self.reference())

    def spans(self, gap_ms: float) -> list[tuple[int, int]]:
        return gap_spans(gap_ms)

    def mask(self, gap_ms: float) -> Bool[np.ndarray, " length"]:
        return _mask(self.spans(gap_ms), len(self.samples))

    def scored(self, gap_ms: float) -> slice:
        """The part that the metrics see."""
        return slice(None)

    def given(self, gap_ms: float) -> tuple[Float[np.ndarray, " _frames"], int]:
        """All that a system sees, and the frame at which the excerpt starts in that."""
        return self.damaged(gap_ms), 0


def _recordings(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; give a folder of undamaged recordings")
    results = [manifest.parent for manifest in folder.rglob(MANIFEST)]
    paths = [path for path in find_audio(folder) if not any(map(path.is_relative_to, results))]
    if not paths:
        raise InputError(f"{folder} holds no recordings; give a folder of undamaged recordings")
    return paths


def _starts(path: Path, seed: int) -> list[int]:
    """The first frames of as many excerpts as fit side by side, in random order."""
    with open_audio(path) as recording:
        frames, size = recording.frames, math.ceil(LENGTH * recording.sample_rate / SAMPLE_RATE)
    count, slack = divmod(frames, size)
    rng = np.random.RandomState(seed)  # Unlike Generator's, its stream is the same in every NumPy.
    return (rng.randint(slack + 1) + size * rng.permutation(count)).tolist()


def _read(path: Path, name: str, start: int) -> Excerpt:
    with open_audio(path) as recording:
        rate = recording.sample_rate
        margin = round(_RESAMPLING_MARGIN_SECONDS * rate)
        first = max(start - margin, 0)
        stop = min(start + math.ceil(LENGTH * rate / SAMPLE_RATE) + margin, recording.frames)
        mono = recording.read(first, stop).mean(axis=1)
    if rate != SAMPLE_RATE:
        mono = resample(mono, rate, SAMPLE_RATE)
    mono = mono[round((start - first) * SAMPLE_RATE / rate) :][:LENGTH]
    samples = np.pad(mono, (0, LENGTH - len(mono))).astype("<f4")
    return Excerpt(name, start / rate, samples, hashlib.sha256(samples.tobytes()).hexdigest()[:16])


def _usable(excerpt: Excerpt) -> bool:
    """Where the shortest gaps hold nothing, there is nothing to restore and SDR is undefined."""
    audio = excerpt.reference()
    return bool(np.isfinite(audio).all() and np.sqrt(np.mean(audio[gap_mask(25)] ** 2)) >= _SILENT_RMS)


def _content_key(path: Path) -> str:
    """The same for copies of a recording, also under other names or tags or in another lossless format."""
    with open_audio(path) as recording:
        frames, reach = recording.frames, 2 * recording.sample_rate
        middle = recording.read(max(frames // 2 - reach, 0), min(frames // 2 + reach, frames))
    # Silence tells nothing about the rest of the file.
    return f"{frames} {hashlib.sha256(middle.tobytes()).hexdigest()}" if middle.any() else str(path)


def _excerpts_of(path: Path, name: str, seed: int, seen: set[str]) -> Iterator[Excerpt]:
    """The usable excerpts of one recording; none if a copy of it has been `seen`."""
    try:
        if (content := _content_key(path)) not in seen:
            seen.add(content)
            yield from filter(_usable, (_read(path, name, start) for start in _starts(path, seed)))
    except InputError as error:
        warnings.warn(f"left out: {error}", stacklevel=2)


def choose_excerpts(folder: Path, count: int, seed: int) -> list[Excerpt]:
    """Up to `count` excerpts that do not overlap, taking the recordings in turn.

    A larger count gives the same excerpts first. Silence, and copies of a recording, are passed over.
    """
    paths = {path.relative_to(folder).as_posix(): path for path in _recordings(folder)}
    names = sorted(paths, key=lambda name: (stable_seed(seed, name), name))
    seen: set[str] = set()
    turns = deque(_excerpts_of(paths[name], name, stable_seed(seed, name, "at"), seen) for name in names)
    chosen: dict[str, Excerpt] = {}
    while turns and len(chosen) < count:
        recording = turns.popleft()
        if excerpt := next(recording, None):
            chosen.setdefault(excerpt.id, excerpt)
            turns.append(recording)
    if not chosen:
        raise InputError(f"no recording in {folder} has 4.18 s of sound; give a folder of longer recordings")
    return list(chosen.values())
