"""Which gaps are filled together. That follows from the gaps alone, so no result depends on batches."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cqtdiff_jax.audio import Patch
from cqtdiff_jax.damage.locate import Damage
from cqtdiff_jax.damage.runs import Runs, runs_within
from cqtdiff_jax.inference.windows import SURROUNDINGS_SECONDS, Geometry
from cqtdiff_jax.repair.channels import fill_channels
from cqtdiff_jax.repair.segments import KEPT_SHARE
from cqtdiff_jax.repair.tasks import Job, Part, Site, Task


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


def fill_stretches(job: Job, damage: Damage, geometry: Geometry) -> Iterator[Part]:
    """A part for each stretch of the gaps in `damage`. Each adds its patches to the job."""
    source = job.source
    reach = max(geometry.length or geometry.context, round(SURROUNDINGS_SECONDS * source.sample_rate))
    for stretch in plan_stretches(damage.anywhere, geometry):
        first, last = max(stretch.start - reach, 0), min(stretch.stop + reach, source.frames)
        extent = stretch.stop - stretch.start
        segments = 1 if geometry.fits(extent, stretch.missing) else extent / (KEPT_SHARE * geometry.max_gap)
        yield Part(
            _fill_stretch(job, damage, stretch, last, job.site(geometry, first)),
            samples=(last - first) * source.channels,
            windows=math.ceil(segments) * source.channels,
            work=len(runs_within(damage.anywhere, stretch.start, stretch.stop)),
        )


def _fill_stretch(job: Job, damage: Damage, stretch: Stretch, last: int, site: Site) -> Task[None]:
    first = site.offset
    audio, known = job.source.read(first, last), damage.known(first, last)
    by_channel = np.ascontiguousarray(audio.T), np.ascontiguousarray(known.T)
    filled = yield from fill_channels(*by_channel, stretch.start - first, stretch.stop - first, site)
    for start, stop in runs_within(damage.anywhere, stretch.start, stretch.stop).tolist():
        run = slice(start - first, stop - first)
        job.patches.append(Patch(start, filled[:, run].T.copy(), ~known[run]))
