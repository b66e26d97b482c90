"""Fills with their scores, from which the confidence is fitted and checked."""

import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from trials.gaps import Remembering, trials

from cqtdiff_jax.atomic import atomic_path

_REACH_SECONDS = 0.75


class ScoredFill(NamedTuple):
    filled: np.ndarray
    """[channels, frames]: the fill with its surroundings."""
    gap: slice
    rate: int
    fits: list[float]
    mos: float


def records(folder: Path, cache: Path, count: int, seconds: tuple[float, float]) -> Iterator[ScoredFill]:
    """Of the default repair. Delete `records` in the cache after a change to the search or the blend."""
    solver = Remembering(cache)
    (cache / "records").mkdir(exist_ok=True)
    for trial in trials(folder, count, seconds):
        path = cache / "records" / f"{trial.name} {count} {seconds}.pickle"
        if not path.exists():
            (result, job), reach, made = trial.repaired(solver, True), round(_REACH_SECONDS * trial.rate), []
            fits = {found.start: [donor.fit for donor in found.donors] for found in job.donors}
            for (start, stop), (mos, *_) in zip(trial.gaps, trial.scores(result), strict=True):
                first = max(start - reach, 0)
                filled, gap = (
                    result[first : stop + reach].T.astype(np.float32),
                    slice(start - first, stop - first),
                )
                made.append(ScoredFill(filled, gap, trial.rate, fits.get(start, []), mos))
            with atomic_path(path) as partial:
                partial.write_bytes(pickle.dumps(made))
        yield from pickle.loads(path.read_bytes())
