"""What the weigher learns from: the evidence in each gap, and what the truth would score against it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from weigher.cases import RATE, Case

from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.dsp.stft import spectra
from cqtdiff_jax.repair.donors.bands import frame_size, framed
from cqtdiff_jax.repair.donors.candidates import Candidates
from cqtdiff_jax.repair.donors.evidence import Evidence, gather
from cqtdiff_jax.repair.donors.index import Indexes
from cqtdiff_jax.repair.donors.search import Searched, find_donors

DONORS = 12
_CONTEXT = 32768


class Example(NamedTuple):
    evidence: Evidence
    overlaps: np.ndarray
    """[frames, bands, 3, 3]: the inner products of the truth, the model's fill and the coherent fill."""
    unit: np.ndarray
    """[frames, bands]: the power that all others are counted in, as a share of the context's."""


def examples(case: Case) -> Iterator[Example]:
    """Each gap as it is, and again without its best donors, as in a piece that repeats less."""
    source, indexes = ArraySource(case.truth, RATE), Indexes()
    for start, stop in case.gaps.tolist():
        first, damaged = start - _CONTEXT, [(start, stop)]
        truth, gap = case.truth[None, first : stop + _CONTEXT], slice(_CONTEXT, stop - first)
        known = np.ones(truth.shape[1], bool)
        known[gap] = False
        fill = np.where(known, truth, case.filled[first : stop + _CONTEXT])
        for _ in range(2):
            found = find_donors(
                Searched(source, np.array(sorted(damaged)).copy, indexes), [], fill, known, first, gap
            )
            if len(found) < DONORS:
                break
            candidates = Candidates.of(fill, known, ~known, [passage for _, passage in found], RATE)
            assert candidates is not None
            yield example(candidates, truth)
            middles = [round(donor.seconds * RATE) + (stop - start) // 2 for donor, _ in found[:4]]
            damaged += [(middle, middle + 1) for middle in middles]


def example(candidates: Candidates, truth: np.ndarray) -> Example:
    evidence, unit = gather(candidates)
    signals = (
        spectra(framed(truth, frame_size(candidates.sample_rate))[:, candidates.inside]),
        candidates.model,
        candidates.coherent,
    )
    overlaps = np.array([[candidates.overlap(one, other) / unit for one in signals] for other in signals])
    halved = Evidence(*(part.astype(np.float16) for part in evidence))
    return Example(
        halved, overlaps.transpose(2, 3, 0, 1), np.broadcast_to(unit / unit.sum(), overlaps.shape[2:])
    )
