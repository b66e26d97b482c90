"""What the scripts that score a model share: clips with the paper's four gaps or with one, at its rate."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from cqtdiff_jax.audio import read_audio, resample
from cqtdiff_jax.dsp.runs import runs_of
from cqtdiff_jax.evaluation.excerpts import SAMPLE_RATE, choose_excerpts, gap_spans
from cqtdiff_jax.evaluation.metrics import gap_sdr, lsd, mos
from cqtdiff_jax.models import Model
from cqtdiff_jax.repair import Repairer

Audio = Float[np.ndarray, " frames"]


class GappedClips(NamedTuple):
    """Undamaged excerpts, and the gaps that each of them gets."""

    clips: list[Audio]
    rate: int
    known: Bool[np.ndarray, " frames"]

    @property
    def gaps(self) -> list[tuple[float, float]]:
        return [(start / self.rate, stop / self.rate) for start, stop in runs_of(~self.known).tolist()]

    def fills(self, repairer: Repairer, seed: int = 0) -> tuple[list[Audio], int]:
        """The repaired clips, and how many fills blew up. LPC's scores must not pass for those."""
        jobs = [(clip * self.known, self.rate, self.gaps, seed) for clip in self.clips]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fills = list(repairer.repair_arrays(jobs))
        return fills, sum("LPC fill" in str(warning.message) for warning in caught)

    def sdr(self, fills: Sequence[Audio]) -> float:
        """The mean gap SDR."""
        return float(np.mean([gap_sdr(*pair, ~self.known) for pair in zip(self.clips, fills, strict=True)]))

    def scores(self, fills: Sequence[Audio]) -> Float[np.ndarray, " 3"]:
        """The means of gap SDR, LSD and MOS."""
        pairs = zip(self.clips, fills, strict=True)
        return np.array([self.sdr(fills), *np.mean([(lsd(*p), mos(*p, self.rate)) for p in pairs], 0)])


def trials(folder: Path, excerpts: int, rate: int) -> Callable[[float], GappedClips]:
    """The trial for each length of gap in milliseconds. All have the same excerpts of 4.17 s."""
    chosen = choose_excerpts(folder, excerpts, seed=0)
    clips = [resample(excerpt.reference(), SAMPLE_RATE, rate) for excerpt in chosen]

    def trial(gap_ms: float) -> GappedClips:
        known = np.ones(len(clips[0]), bool)
        for start, _ in gap_spans(gap_ms):
            known[round(start * rate / SAMPLE_RATE) :][: round(gap_ms * rate / 1000)] = False
        return GappedClips(clips, rate, known)

    return trial


def windows(folder: Path, model: Model, each: int, gap_ms: float) -> list[GappedClips]:
    """Windows spread evenly over each recording, with one gap in their middle."""
    missing, known = round(gap_ms * model.sample_rate / 1000), np.ones(model.length, bool)
    known[(model.length - missing) // 2 :][:missing] = False
    found = []
    for path in sorted(folder.iterdir()):
        audio, rate = read_audio(path)
        mono = resample(audio.reshape(len(audio), -1).mean(1), rate, model.sample_rate).astype(np.float64)
        starts = ((np.arange(each) + 0.25) / each * (len(mono) - model.length)).astype(int)
        found += [GappedClips([mono[at:][: model.length]], model.sample_rate, known) for at in starts]
    return found


def with_difference(scores: Float[np.ndarray, " n"], others: Float[np.ndarray, " n"], digits: int) -> str:
    """A table's cell: the mean, and its paired difference from `others` with half of a 95% interval."""
    change, cell = scores - others, f"{scores.mean():.{digits}f}"
    margin = stats.t.ppf(0.975, len(change) - 1) * stats.sem(change)
    return f"{cell} ({change.mean():+.{digits}f} ± {margin:.{digits}f})" if change.any() else cell


def with_blow_ups(name: str, count: int) -> str:
    return f"{name} ({count} fills blew up, and LPC took their place)" if count else name
