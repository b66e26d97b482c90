"""Trials of the search for donors: gaps cut in real recordings, repaired as a user's are, and scored."""

import functools
import hashlib
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cqtdiff_jax.atomic import atomic_path
from cqtdiff_jax.audio import find_audio, read_audio
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.evaluation.metrics import gap_sdr, lsd, mos
from cqtdiff_jax.inference.windows import Signal, Solver, Window
from cqtdiff_jax.repair import Repairer
from cqtdiff_jax.repair.donors.library import Library
from cqtdiff_jax.repair.engine import Engine
from cqtdiff_jax.repair.inpainting import plan_inpainting
from cqtdiff_jax.repair.tasks import Job

_LONGEST_SECONDS = 150
_SCORED_SECONDS = 0.5  # On each side of a gap, as `cqtdiff evaluate --whole-pieces` has it.
_QUIETEST = 0.1  # Of the recording's RMS. No gap is cut in a pause.


class Remembering:
    """The bundled model's solver, which keeps its fills in a folder, so a trial is repeated without it."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder

    @functools.cached_property
    def _solver(self) -> Solver:
        return Repairer().filler

    def __getattr__(self, name: str) -> Any:
        return getattr(self._solver, name)

    def solve(self, windows: Sequence[Window], progress: Callable[[float], None]) -> list[Signal]:
        hashes = [hashlib.sha256(window.samples.astype(np.float32).data).hexdigest() for window in windows]
        paths = [self._folder / f"{digest[:24]}.npy" for digest in hashes]
        new = {path: window for path, window in zip(paths, windows, strict=True) if not path.exists()}
        for path, fill in zip(new, self._solver.solve([*new.values()], progress) if new else [], strict=True):
            with atomic_path(path) as partial, partial.open("wb") as file:
                np.save(file, fill.astype(np.float32))
        return [np.load(path).astype(float) for path in paths]


class Trial(NamedTuple):
    name: str
    clean: np.ndarray
    """[frames, channels]"""
    rate: int
    gaps: list[tuple[int, int]]

    def excerpts(self, seconds: float) -> Iterator["Trial"]:
        """Each gap in a short file of its own."""
        for start, stop in self.gaps:
            first = max((start + stop - round(seconds * self.rate)) // 2, 0)
            clean = self.clean[first : first + round(seconds * self.rate)]
            yield Trial(self.name, clean, self.rate, [(start - first, stop - first)])

    def repaired(self, solver: Any, search: bool, *more: Any) -> tuple[np.ndarray, Job]:
        """`more` are each gap's channel and band."""
        source, library = ArraySource(self.clean, self.rate), Library() if search else None
        gaps = [(start / self.rate, stop / self.rate, *more) for start, stop in self.gaps]
        job = Job(source, Repairer().locate(source, gaps), 0)
        plan = functools.partial(plan_inpainting, solver=lambda: solver, library=library)
        ((job, error),) = Engine(lambda: solver).run([job], plan)
        if error:
            raise error
        return source.patched(job.patches), job

    def scores(self, result: np.ndarray) -> np.ndarray:
        """A row for each gap: MOS, gap SDR and LSD."""
        rows, reach = [], round(_SCORED_SECONDS * self.rate)
        for start, stop in self.gaps:
            near = slice(max(start - reach, 0), stop + reach)
            pair = self.clean[near], result[near]
            in_gap = np.isin(np.arange(len(pair[0])) + near.start, np.arange(start, stop))
            rows.append([mos(*pair, self.rate), gap_sdr(*pair, in_gap), lsd(*pair)])
        return np.array(rows)


def trials(folder: Path, count: int, seconds: tuple[float, float], channels: int = 1) -> Iterator[Trial]:
    """Up to `count` gaps in each recording, with lengths spread evenly on a logarithmic scale."""
    for path in find_audio(folder):
        audio, rate = read_audio(path)
        audio = audio[: _LONGEST_SECONDS * rate]
        if audio.shape[1] < channels:
            continue
        clean = audio.mean(1, keepdims=True) if channels == 1 else audio[:, :channels]
        rng = np.random.default_rng(zlib.crc32(f"{path.stem} {seconds}".encode()))
        slots = min(count, int(len(clean) / rate / (1.5 + seconds[1])))
        shares = (rng.permutation(slots) + rng.random(slots)) / slots
        lengths = (seconds[0] * (seconds[1] / seconds[0]) ** shares * rate).astype(int).tolist()
        slot, least, gaps = len(clean) // slots, _QUIETEST * clean.std(), []
        for number, length in enumerate(lengths):
            starts = number * slot + rng.integers(int(0.7 * rate), slot - int(0.7 * rate) - length, 20)
            gaps += [(at, at + length) for at in starts.tolist() if clean[at : at + length].std() > least][:1]
        yield Trial(path.stem, clean, rate, gaps)
