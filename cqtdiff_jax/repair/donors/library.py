"""Where a repair looks for donors: the recording and the references, each indexed when first needed."""

import functools
import os
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cqtdiff_jax.audio import Recording, open_audio
from cqtdiff_jax.audio.sources import ArraySource, Source
from cqtdiff_jax.damage.locate import MAX_CHANNELS, SAMPLE_RATES, box_runs
from cqtdiff_jax.dsp.runs import Runs, merge_runs
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.repair.donors.index import Indexes
from cqtdiff_jax.repair.donors.search import Search, Searched
from cqtdiff_jax.repair.tasks import Job

Reference: TypeAlias = str | os.PathLike[str] | tuple[ArrayLike, int]
"""A file, or (audio, sample_rate)."""


class Library:
    """Making one opens the references, so a bad one is refused before anything else is done."""

    def __init__(self, references: Sequence[Reference] = ()) -> None:
        if isinstance(references, str | os.PathLike | np.ndarray):
            raise InputError('references is a list; write ["take2.wav"] or [(audio, sample_rate)]')
        self._indexes = Indexes()
        self._sources = dict(self._open(each, number) for number, each in enumerate(references, 1))

    def settings(self) -> dict[str, Any]:
        """What tells one set of reference files from another. Without any, there is nothing to tell."""
        files = [source.path for source in self._sources.values() if isinstance(source, Recording)]
        stamps = [[os.path.realpath(file), file.stat().st_size, file.stat().st_mtime_ns] for file in files]
        return {"references": stamps} if stamps else {}

    def search_for(self, job: Job, guides: bool) -> Search:
        """Boxes and cuts are damage too. So is all of a reference that is the damaged file itself."""
        damaged = [job.damage.anywhere, box_runs(job.damage.boxes), np.array(job.cuts, int).reshape(-1, 2)]
        own = Searched(job.source, lambda: merge_runs(np.concatenate(damaged)), self._indexes)
        others = [each for each in self._references if not _same_file(each.source, job.source)]
        return Search(own, others, job.take, guides)

    @functools.cached_property
    def _references(self) -> list[Searched]:
        return [
            Searched(source, functools.partial(_dropouts, source), self._indexes, name)
            for name, source in self._sources.items()
        ]

    def _open(self, reference: Reference, number: int) -> tuple[str, Source]:
        source: Source
        if isinstance(reference, str | os.PathLike):
            name, source = os.fspath(reference), (recording := open_audio(Path(reference)))
            weakref.finalize(self, recording.close)
        elif isinstance(reference, tuple | list) and len(reference) == 2:
            name, source = f"reference {number}", ArraySource(*reference)
        else:
            raise InputError(f"a reference is a file or (audio, sample_rate), not {reference!r:.60}")
        if source.sample_rate not in SAMPLE_RATES or source.channels > MAX_CHANNELS:
            raise InputError(
                f"{name} has {source.channels} channels at {source.sample_rate} Hz; give one of up to "
                f"{MAX_CHANNELS} channels, at {SAMPLE_RATES[0]} to {SAMPLE_RATES[-1]} Hz"
            )
        return name, source


def _dropouts(source: Source) -> Runs:
    from cqtdiff_jax.damage.detect.dropouts import detect_gaps

    seconds = np.array([gap[:2] for gap in detect_gaps(source)], float).reshape(-1, 2)
    return merge_runs(np.rint(seconds * source.sample_rate).astype(int))


def _same_file(one: Source, other: Source) -> bool:
    return isinstance(one, Recording) and isinstance(other, Recording) and one.path.samefile(other.path)
