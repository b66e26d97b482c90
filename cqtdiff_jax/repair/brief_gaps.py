"""The first pass: brief gaps, such as clicks, are interpolated with no model, many to a window."""

import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from cqtdiff_jax.audio.patches import Patch, SparsePatch
from cqtdiff_jax.cores import on_all_cores
from cqtdiff_jax.damage.locate import Damage
from cqtdiff_jax.dsp import brief_fill
from cqtdiff_jax.dsp.runs import Runs, merge_runs, runs_of, runs_within
from cqtdiff_jax.inference.windows import (
    SURROUNDINGS_SECONDS,
    Geometry,
    Missing,
    Signal,
    Window,
    is_wild,
)
from cqtdiff_jax.repair.channels import Channels, Masks, fill_channels
from cqtdiff_jax.repair.engine import together
from cqtdiff_jax.repair.tasks import Job, Part, Rest, Site, Task

BRIEF_SECONDS = 0.003
"""Up to here interpolation is about as exact as the bundled model, or more so (docs/repairing.md)."""

_WINDOW_SECONDS = 2
_WINDOWS_AT_ONCE = 8  # They share NumPy's calls.
# A run is brief up to so many times the usual length if it holds a click, and if it is nothing but clicks.
_WITH_CLICK, _CLUSTER = 3, 10
_MOST_PATCHES = 8  # A group with more runs becomes one sparse patch.
_COMPARED = 64  # Every so many samples show whether two channels are copies.

Chosen = Bool[np.ndarray, " runs"]
"""A flag for each run of `Damage.anywhere`."""


def brief_runs(job: Job, damage: Damage) -> Chosen:
    """Those that last at most `BRIEF_SECONDS`, in or near what the job wants filled."""
    rate, runs = job.source.sample_rate, damage.anywhere
    clusters = merge_runs(damage.clicks[:, :2])
    only_clicks = np.isin(runs[:, 0], clusters[:, 0]) & np.isin(runs[:, 1], clusters[:, 1])
    factors = np.select([only_clicks, damage.hold_clicks()], [_CLUSTER, _WITH_CLICK], 1)
    brief = runs[:, 1] - runs[:, 0] <= BRIEF_SECONDS * rate * factors
    if job.only is not None:
        near = _WINDOW_SECONDS * rate
        brief[brief] = [job.wants(start - near, stop + near) for start, stop in runs[brief].tolist()]
    return brief


def fill_brief_gaps(job: Job, damage: Damage, brief: Chosen) -> Iterator[Part]:
    """A part for every few groups of brief gaps. Each adds its patches to the job."""
    rate, channels, clicks = job.source.sample_rate, job.source.channels, damage.hold_clicks()
    geometry = Geometry(_WINDOW_SECONDS * rate, brief_fill.frame_length(rate) // 2)

    def fill(groups: Sequence[slice]) -> Task[Rest]:
        tasks = defaultdict(list)
        for group in groups:
            quick, task = _read_group(
                job, damage, damage.anywhere[group], geometry, bool(clicks[group].mean() > 0.5)
            )
            tasks[quick].append(task)
        yield []  # The solver is asked for nothing.
        return lambda: _run(tasks)

    groups = _groups(damage.anywhere, brief, geometry.max_gap)
    while some := list(itertools.islice(groups, math.ceil(_WINDOWS_AT_ONCE / channels))):
        samples, work = 2 * geometry.max_gap * channels * len(some), sum(g.stop - g.start for g in some)
        yield Part(fill(some), samples, windows=1, work=work)


def _groups(runs: Runs, chosen: Chosen, extent: int) -> Iterator[slice]:
    """Chosen runs in a row, with no other between them, within `extent` samples."""
    stops = runs[:, 1].copy()
    for first, last in runs_of(chosen).tolist():
        while first < last:
            stop = min(max(int(stops.searchsorted(runs[first, 0] + extent, "right")), first + 1), last)
            yield slice(first, stop)
            first = stop


def _read_group(
    job: Job, damage: Damage, runs: Runs, geometry: Geometry, clicks: bool
) -> tuple[bool, Task[None]]:
    """Whether speed comes first, as it does for many clicks, and a task that reads no more of the source."""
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
    apart = clicks and not _has_copies(audio, known)

    def fill() -> Task[None]:
        start, stop = int(runs[0, 0]), int(runs[-1, 1])
        if apart:
            filled = yield from _fill_apart(audio, known, start, stop, site)
        else:
            filled = yield from fill_channels(audio, known, start, stop, site)

        def patch(start: int, stop: int) -> Patch:
            return Patch(first + start, filled[:, start:stop].T.copy(), ~known[:, start:stop].T)

        if len(runs) > _MOST_PATCHES:
            job.patches.append(SparsePatch.of(patch(start, stop)))
        else:
            job.patches.extend([patch(*run) for run in runs.tolist()])

    return apart, fill()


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
    audio[hit] = yield [Window(audio[n], Missing(known[n]), site.sample_rate, 0) for n in hit]
    return audio


def _run(tasks: dict[bool, list[Task[None]]]) -> None:
    """Run the tasks to their ends, with interpolation in the solver's place. The key is `quick`."""
    for quick, task in zip(tasks, map(together, tasks.values()), strict=True):
        with contextlib.suppress(StopIteration):
            windows = next(task)
            while True:
                windows = task.send(_interpolate(windows, quick))


def _interpolate(windows: Sequence[Window], quick: bool) -> list[Signal]:
    """Most windows are interpolated together. Janssen's method takes the rest, which needs Numba."""
    signals, rate = [window.samples for window in windows], windows[0].sample_rate if windows else 0
    masks = [window.observation.known for window in windows if isinstance(window.observation, Missing)]
    suited = [
        n
        for n, known in enumerate(masks)
        if brief_fill.suits(known, rate) and (quick or not brief_fill.is_crowded(known))
    ]
    filled = brief_fill.interpolate([signals[n] for n in suited], [masks[n] for n in suited], rate, quick)
    fills = {n: fill for n, fill in zip(suited, filled, strict=True) if not is_wild(fill, signals[n])}
    rest = [n for n in range(len(windows)) if n not in fills]
    solved = on_all_cores(lambda n: brief_fill.by_janssen(signals[n], masks[n], rate), rest)
    fills.update(zip(rest, solved, strict=True))
    return [fills[n] for n in range(len(windows))]
