"""Whole pieces as test material: a system gets all of a recording, with one gap amid an excerpt."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio import open_audio, resample
from cqtdiff_jax.audio.recording import block_ranges
from cqtdiff_jax.evaluation.excerpts import LENGTH, SAMPLE_RATE, Excerpt

GAPS_MS = (100, 300, 1000, 2000)
LONGEST_GAP_MS = 3000

_SCORED_FRAMES = SAMPLE_RATE // 2  # On each side of the gap.


@dataclasses.dataclass(frozen=True, eq=False)
class PieceExcerpt(Excerpt):
    """Its id is a hash of the whole piece, and of its place there."""

    path: Path
    start: int

    def spans(self, gap_ms: float) -> list[tuple[int, int]]:
        size = round(gap_ms * SAMPLE_RATE / 1000)
        return [((LENGTH - size) // 2, (LENGTH - size) // 2 + size)]

    def scored(self, gap_ms: float) -> slice:
        ((start, stop),) = self.spans(gap_ms)
        return slice(start - _SCORED_FRAMES, stop + _SCORED_FRAMES)

    def given(self, gap_ms: float) -> tuple[Float[np.ndarray, " _frames"], int]:
        piece = _piece(self.path, self.path.stat().st_mtime_ns).copy()
        piece[self.start : self.start + LENGTH] = self.damaged(gap_ms)
        return piece, self.start


def in_their_pieces(folder: Path, excerpts: Sequence[Excerpt]) -> list[Excerpt]:
    """The same excerpts, for systems that may see the rest of each recording."""
    placed: dict[Excerpt, Excerpt] = {}
    for excerpt in sorted(excerpts, key=lambda excerpt: excerpt.file):
        path = folder / excerpt.file
        piece = _piece(path, path.stat().st_mtime_ns)
        start = min(round(excerpt.start_seconds * SAMPLE_RATE), len(piece) - LENGTH)
        digest = hashlib.sha256(piece.data)
        digest.update(str(start).encode())
        samples = piece[start : start + LENGTH].copy()
        placed[excerpt] = PieceExcerpt(
            excerpt.file, excerpt.start_seconds, samples, digest.hexdigest()[:16], path, start
        )
    return [placed[excerpt] for excerpt in excerpts]


@functools.lru_cache(1)
def _piece(path: Path, _changed: int) -> Float[np.ndarray, " _frames"]:
    """Mono, at `SAMPLE_RATE`."""
    with open_audio(path) as recording:
        blocks = block_ranges(recording.frames, recording.channels)
        mono = np.concatenate([recording.read(*block).mean(axis=1).astype("<f4") for block in blocks])
        mono = resample(np.nan_to_num(mono, posinf=0, neginf=0), recording.sample_rate, SAMPLE_RATE)
    return np.pad(mono, (0, max(LENGTH - len(mono), 0)))
