"""Brief gaps, such as clicks. Many share a window, and their fills count as known audio for longer gaps."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from cqtdiff_jax.damage.locate import Damage
from cqtdiff_jax.damage.runs import Runs
from cqtdiff_jax.inference.brief import brief_context
from cqtdiff_jax.inference.windows import SURROUNDINGS_SECONDS, Geometry
from cqtdiff_jax.repair.stretches import Stretch, fill_stretch
from cqtdiff_jax.repair.tasks import Job, Part

_WINDOW_SECONDS = 2


Chosen = Bool[np.ndarray, " runs"]
"""A flag for each run of `Damage.anywhere`."""


def brief_runs(job: Job, runs: Runs, seconds: float) -> Chosen:
    """Those that last at most `seconds`, in or near what the job wants filled."""
    rate = job.source.sample_rate
    longest, near = seconds * rate, _WINDOW_SECONDS * rate
    flags = [
        stop - start <= longest and job.wants(start - near, stop + near) for start, stop in runs.tolist()
    ]
    return np.array(flags, bool)


def without_runs(damage: Damage, chosen: Chosen) -> Damage:
    starts = damage.anywhere[:, 0]
    by_channel = [
        runs[~chosen[np.searchsorted(starts, runs[:, 0], "right") - 1]] for runs in damage.by_channel
    ]
    return replace(damage, by_channel=by_channel, anywhere=damage.anywhere[~chosen])


def fill_brief_gaps(job: Job, damage: Damage, brief: Chosen) -> Iterator[Part]:
    """A part for each group of brief gaps. Each adds its patches to the job."""
    rate, channels = job.source.sample_rate, job.source.channels
    geometry = Geometry(_WINDOW_SECONDS * rate, brief_context(rate))
    reach = round(SURROUNDINGS_SECONDS * rate)
    for runs in _groups(damage.anywhere, brief, geometry.max_gap):
        stretch = Stretch(int(runs[0, 0]), int(runs[-1, 1]), int(np.diff(runs).sum()))
        first, last = max(stretch.start - reach, 0), min(stretch.stop + reach, job.source.frames)
        task = fill_stretch(job, damage, stretch, last, replace(job.site(geometry, first), brief=True), None)
        yield Part(task, samples=2 * geometry.max_gap * channels, windows=channels, work=len(runs))


def _groups(runs: Runs, chosen: Chosen, extent: int) -> Iterator[Runs]:
    """Chosen runs in a row, with no other between them, within `extent` frames."""
    group: list[list[int]] = []
    for (start, stop), brief in zip(runs.tolist(), chosen, strict=True):
        if group and (not brief or stop - group[0][0] > extent):
            yield np.array(group)
            group = []
        if brief:
            group.append([start, stop])
    if group:
        yield np.array(group)
