"""Which gaps are filled together. That follows from the gaps alone, so no result depends on batches."""

import bisect
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cqtdiff_jax.audio import Patch
from cqtdiff_jax.damage.locate import Damage
from cqtdiff_jax.dsp.runs import Runs, runs_within
from cqtdiff_jax.inference.windows import SURROUNDINGS_SECONDS, Geometry
from cqtdiff_jax.repair.channels import Channels, Masks, fill_channels
from cqtdiff_jax.repair.donors.alignment import Passage
from cqtdiff_jax.repair.donors.blend import blend_channels
from cqtdiff_jax.repair.donors.search import Search
from cqtdiff_jax.repair.segments import KEPT_SHARE
from cqtdiff_jax.repair.tasks import Job, Part, Rest, Site, Task


class Stretch(NamedTuple):
    """Gaps that are filled together: in one window, or in a chain of windows if they are too long."""

    start: int
    stop: int
    missing: int


def plan_stretches(runs: Runs, geometry: Geometry) -> list[Stretch]:
    """Group runs into stretches that can be filled in any order."""
    stretches: list[Stretch] = []
    previous_length = 0
    for start, stop in runs.tolist():
        length = stop - start
        if stretches:
            last = stretches[-1]
            joined = Stretch(last.start, stop, last.missing + length)
            between = start - last.stop
            # A scrap of audio between two long gaps is no context for either: they are one long gap.
            scrap = between < min(previous_length // 4, length // 4, geometry.context)
            in_reach = geometry.length is not None or between < geometry.context
            if scrap or (in_reach and geometry.fits(stop - last.start, joined.missing)):
                stretches[-1], previous_length = joined, length
                continue
        stretches.append(Stretch(start, stop, length))
        previous_length = length
    return stretches


def fill_stretches(
    job: Job, damage: Damage, geometry: Geometry, search: Search | None = None
) -> Iterator[Part]:
    """A part for each stretch of the gaps in `damage`. Each adds its patches and donors to the job."""
    source = job.source
    reach = max(geometry.length or geometry.context, round(SURROUNDINGS_SECONDS * source.sample_rate))
    for stretch in plan_stretches(damage.anywhere, geometry):
        if not job.wants(stretch.start, stretch.stop):
            continue
        first, last = max(stretch.start - reach, 0), min(stretch.stop + reach, source.frames)
        extent = stretch.stop - stretch.start
        segments = 1 if geometry.fits(extent, stretch.missing) else extent / (KEPT_SHARE * geometry.max_gap)
        yield Part(
            fill_stretch(job, damage, stretch, last, job.site(geometry, first), search),
            samples=(last - first) * source.channels,
            windows=math.ceil(segments) * source.channels,
            work=len(runs_within(damage.anywhere, stretch.start, stretch.stop)),
        )


def fill_stretch(
    job: Job, damage: Damage, stretch: Stretch, last: int, site: Site, search: Search | None
) -> Task[Rest | None]:
    first, gap = site.offset, slice(stretch.start - site.offset, stretch.stop - site.offset)
    audio, known = (
        np.ascontiguousarray(x.T) for x in (job.source.read(first, last), damage.known(first, last))
    )
    guide = None
    if search is not None and search.guides:
        guide = next((passage.audio for passage in _donors(job, search, audio, known, first, gap)), None)
    filled = yield from fill_channels(audio, known, gap.start, gap.stop, site, guide)

    def keep(filled: Channels) -> None:
        for start, stop in runs_within(damage.anywhere, stretch.start, stretch.stop).tolist():
            run = slice(start - first, stop - first)
            job.patches.append(Patch(start, filled[:, run].T.copy(), ~known[:, run].T))

    # Donors for the blend are read only now, so that the gaps that wait for the solver hold none.
    if search is None or search.guides or not (donors := _donors(job, search, audio, known, first, gap)):
        keep(filled)
        return None
    wanted = np.zeros_like(known)
    wanted[:, gap] = ~known[:, gap]
    return lambda: keep(blend_channels(filled, known, wanted, donors, site.sample_rate, insist=job.take > 0))


def _donors(job: Job, search: Search, audio: Channels, known: Masks, first: int, gap: slice) -> list[Passage]:
    found, passages = search.run(audio, np.logical_and.reduce(known), first, gap)
    if found is not None:
        bisect.insort(job.donors, found)
    return passages
