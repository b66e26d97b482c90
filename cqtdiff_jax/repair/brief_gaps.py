"""Brief gaps, such as clicks. Many share a window, and their fills count as known audio for longer gaps."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from cqtdiff_jax.audio.patches import Patch, SparsePatch
from cqtdiff_jax.damage.locate import Damage
from cqtdiff_jax.dsp.runs import Runs, merge_runs, runs_of, runs_within
from cqtdiff_jax.inference.brief import brief_context
from cqtdiff_jax.inference.windows import SURROUNDINGS_SECONDS, Brief, Geometry, Window
from cqtdiff_jax.repair.channels import Channels, Masks, fill_channels
from cqtdiff_jax.repair.tasks import Job, Part, Site, Task

_WINDOW_SECONDS = 2
# A run is brief up to so many times the usual length if it holds a click, and if it is nothing but clicks.
_WITH_CLICK, _CLUSTER = 3, 10
_MOST_PATCHES = 8  # A group with more runs becomes one sparse patch.
_COMPARED = 64  # Every so many samples show whether two channels are copies.

Chosen = Bool[np.ndarray, " runs"]
"""A flag for each run of `Damage.anywhere`."""


def brief_runs(job: Job, damage: Damage, seconds: float) -> Chosen:
    """Those that last at most `seconds`, in or near what the job wants filled."""
    rate, runs = job.source.sample_rate, damage.anywhere
    clusters = merge_runs(damage.clicks[:, :2])
    only_clicks = np.isin(runs[:, 0], clusters[:, 0]) & np.isin(runs[:, 1], clusters[:, 1])
    factors = np.select([only_clicks, damage.hold_clicks()], [_CLUSTER, _WITH_CLICK], 1)
    brief = runs[:, 1] - runs[:, 0] <= seconds * rate * factors
    if job.only is not None:
        near = _WINDOW_SECONDS * rate
        brief[brief] = [job.wants(start - near, stop + near) for start, stop in runs[brief].tolist()]
    return brief


def fill_brief_gaps(job: Job, damage: Damage, brief: Chosen) -> Iterator[Part]:
    """A part for each group of brief gaps. Each adds its patches to the job."""
    rate, channels = job.source.sample_rate, job.source.channels
    geometry, clicks = Geometry(_WINDOW_SECONDS * rate, brief_context(rate)), damage.hold_clicks()
    for group in _groups(damage.anywhere, brief, geometry.max_gap):
        task = _fill_group(job, damage, damage.anywhere[group], geometry, bool(clicks[group].mean() > 0.5))
        yield Part(
            task, samples=2 * geometry.max_gap * channels, windows=channels, work=group.stop - group.start
        )


def _groups(runs: Runs, chosen: Chosen, extent: int) -> Iterator[slice]:
    """Chosen runs in a row, with no other between them, within `extent` frames."""
    stops = runs[:, 1].copy()
    for first, last in runs_of(chosen).tolist():
        while first < last:
            stop = min(max(int(stops.searchsorted(runs[first, 0] + extent, "right")), first + 1), last)
            yield slice(first, stop)
            first = stop


def _fill_group(job: Job, damage: Damage, runs: Runs, geometry: Geometry, clicks: bool) -> Task[None]:
    reach = geometry.context if clicks else round(SURROUNDINGS_SECONDS * job.source.sample_rate)
    first, last = max(int(runs[0, 0]) - reach, 0), min(int(runs[-1, 1]) + reach, job.source.frames)
    if clicks:  # A window that ended within another click would need the slower method.
        near = runs_within(damage.anywhere, first, last)
        first = int(near[0, 1]) if near[0, 0] == first < runs[0, 0] else first
        last = int(near[-1, 0]) if near[-1, 1] == last > runs[-1, 1] else last
    audio, known = (
        np.ascontiguousarray(x.T) for x in (job.source.read(first, last), damage.known(first, last))
    )
    site, runs = replace(job.site(geometry, first), brief=True), runs - first
    start, stop = int(runs[0, 0]), int(runs[-1, 1])
    if clicks and not _has_copies(audio, known):
        filled = yield from _fill_apart(audio, known, start, stop, site)
    else:
        filled = yield from fill_channels(audio, known, start, stop, site)

    def patch(start: int, stop: int) -> Patch:
        return Patch(first + start, filled[:, start:stop].T.copy(), ~known[:, start:stop].T)

    if len(runs) > _MOST_PATCHES:
        job.patches.append(SparsePatch.of(patch(start, stop)))
    else:
        job.patches.extend(itertools.starmap(patch, runs.tolist()))


def _has_copies(audio: Channels, known: Masks) -> bool:
    """Whether one channel may have the very samples that another lacks."""
    if (known == known[0]).all():
        return False
    some = audio[:, ::_COMPARED][:, known[:, ::_COMPARED].all(axis=0)]
    return any(np.array_equal(one, other) for one, other in itertools.combinations(some, 2))


def _fill_apart(audio: Channels, known: Masks, start: int, stop: int, site: Site) -> Task[Channels]:
    """Each channel on its own: a disc's click is often in the other one too, though too faint to be found."""
    audio[~known] = 0
    hit = np.flatnonzero(~known[:, start:stop].all(axis=1)).tolist()
    fills = yield [
        Window(audio[channel], Brief(known[channel], clicks=True), site.sample_rate, 0) for channel in hit
    ]
    audio[hit] = fills
    return audio
