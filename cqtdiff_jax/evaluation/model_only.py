"""Scoring a model's own work: the sampler's samples, on excerpts at the model's rate and in its band."""

import dataclasses
import hashlib
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cqtdiff_jax.audio import resample
from cqtdiff_jax.cqt.transform import h_post_on_host
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.diffusion.variant import Variant
from cqtdiff_jax.evaluation.excerpts import SAMPLE_RATE, Excerpt, gap_spans, stable_seed
from cqtdiff_jax.inference.solver import ModelSolver
from cqtdiff_jax.inference.windows import Signal, Unaided, Window
from cqtdiff_jax.models import Model
from cqtdiff_jax.repair.engine import run_tasks
from cqtdiff_jax.repair.tasks import Task


@dataclasses.dataclass(frozen=True, eq=False)
class BandExcerpt(Excerpt):
    """An excerpt without the frequencies that a model lacks, at that model's rate."""

    def spans(self, gap_ms: float) -> list[tuple[int, int]]:
        size = round(gap_ms * self.rate / 1000)
        starts = (start * self.rate // SAMPLE_RATE for start, _ in gap_spans(gap_ms))
        return [(start, start + size) for start in starts]


@dataclasses.dataclass(frozen=True)
class Band:
    """The frequencies that a model can give."""

    rate: int
    gains: tuple[float, ...] = dataclasses.field(repr=False)
    """Of H_post, from 0 Hz to half the rate."""

    @classmethod
    def of(cls, model: Model) -> "Band":
        impulse = np.eye(1, model.length)[0]
        gains = np.fft.rfft(h_post_on_host(model.config.frame, impulse)).real
        return cls(model.sample_rate, tuple((gains.round(4) + 0.0).tolist()))

    def __str__(self) -> str:
        low, high = (
            np.flatnonzero(np.array(self.gains) > 0.5)[[0, -1]] * self.rate / 2 / (len(self.gains) - 1)
        )
        return f"{low:.0f} to {high:.0f} Hz"

    def keep(self, excerpt: Excerpt) -> BandExcerpt:
        audio = resample(excerpt.reference(), SAMPLE_RATE, self.rate)
        size = 2 * len(audio)  # The padding keeps one end from ringing into the other.
        gains = np.interp(np.fft.rfftfreq(size), np.linspace(0, 0.5, len(self.gains)), self.gains)
        samples = np.fft.irfft(np.fft.rfft(audio, size) * gains)[: len(audio)].astype("<f4")
        digest = hashlib.sha256(f"{excerpt.id} {self.rate} {self}".encode()).hexdigest()[:16]
        return BandExcerpt(excerpt.file, excerpt.start_seconds, samples, digest, rate=self.rate)


class OwnSamples:
    """Fills each gap from a window centred on it, or all gaps at once if the model's window holds them."""

    def __init__(self, model: Model, variant: Variant, batch_size: int | None) -> None:
        self._solver = ModelSolver(model, variant, batch_size=batch_size, expected=Unaided)
        self._geometry = self._solver.geometry(model.sample_rate)
        self.longest_gap_ms = 1000 * self._geometry.max_gap / model.sample_rate

    def fill(self, jobs: Iterable[tuple[Signal, int, Sequence[Gap], int]]) -> Iterator[Signal]:
        return run_tasks(self._solver, itertools.starmap(self._fill, jobs))

    def _fill(self, audio: Signal, rate: int, gaps: Sequence[Gap], seed: int) -> Task[Signal]:
        spans, known = [(round(g.start * rate), round(g.end * rate)) for g in gaps], np.ones(len(audio), bool)
        for start, stop in spans:
            known[start:stop] = False
        at_once = self._geometry.fits(spans[-1][1] - spans[0][0], int((~known).sum()))
        groups = [spans] if at_once else [[span] for span in spans]
        parts = [self._geometry.around(own[0][0], own[-1][1], len(audio)) for own in groups]
        signals = yield [
            Window(audio[part], Unaided(known[part]), rate, stable_seed(seed, n))
            for n, part in enumerate(parts)
        ]
        filled = audio.copy()
        for own, part, signal in zip(groups, parts, signals, strict=True):
            for start, stop in own:
                filled[start:stop] = signal[start - part.start : stop - part.start]
        return filled
