"""The plan for gaps and boxes: the passes, and which gaps are filled together."""

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cqtdiff_jax.audio import Patch
from cqtdiff_jax.audio.patches import Patched
from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.baselines import BASELINES
from cqtdiff_jax.damage.boxes import Box, boxes_within, during, take_boxes
from cqtdiff_jax.damage.locate import Damage, box_runs, with_boxes_as_gaps
from cqtdiff_jax.dsp.runs import Runs, merge_runs, runs_within
from cqtdiff_jax.inference.windows import SURROUNDINGS_SECONDS, Boxed, Geometry, Mask, Signal, Solver
from cqtdiff_jax.repair.brief_gaps import brief_runs, fill_brief_gaps
from cqtdiff_jax.repair.channels import KEPT_SHARE, Channels, Masks, fill_channels
from cqtdiff_jax.repair.confidence import rate_fills
from cqtdiff_jax.repair.donors.alignment import Passage
from cqtdiff_jax.repair.donors.blend import blend_channels
from cqtdiff_jax.repair.donors.library import Library
from cqtdiff_jax.repair.donors.search import Search
from cqtdiff_jax.repair.pasting import paste_copies
from cqtdiff_jax.repair.tasks import Job, Part, Plan, Rest, Site, Task
from cqtdiff_jax.repair.tiles import restore_tiles

_LONGEST_BRIDGE_SECONDS = 2


class Stretch(NamedTuple):
    """Gaps that are filled together: in one window, or in a chain of windows if they are too long."""

    start: int
    stop: int
    missing: int


def plan_inpainting(
    job: Job, solver: Callable[[], Solver], library: Library | None, interpolate: bool = False
) -> Plan:
    """The passes are copies from references, brief gaps if `interpolate`, the other gaps, and boxes.

    Without a `library` of donors, each gap is filled from its own surroundings. A box that the solver does
    not take is filled as a gap, and keeps its band of that.
    """
    job.cuts += job.damage.cuts
    job.warnings += job.damage.warnings
    rate, taken, as_gaps = job.source.sample_rate, list[Box](), list[Box]()
    bridged = _bridged(job.damage, job.source)
    for box in job.damage.boxes:
        length = 1 if len(runs_within(bridged, box.start, box.stop)) else box.stop - box.start
        (taken if solver().takes_box(length, rate) else as_gaps).append(box)
    damage = with_boxes_as_gaps(job.source, replace(job.damage, boxes=as_gaps)) if as_gaps else job.damage
    runs = box_runs(taken)
    if job.only is not None and taken:  # The window of a box needs the gaps in it filled.
        runs, reach = runs[[job.wants(*run) for run in runs.tolist()]], solver().geometry(rate).length or 0
        job.only = [*job.only, *((start - reach, stop + reach) for start, stop in runs.tolist())]
    # The model that leaves brief gaps to interpolation takes no donors, and need not load to say so.
    search = library.search_for(job, not interpolate and solver().takes_donors) if library else None

    mended = job  # What a pass has filled is known audio to the next. This job shares the first one's lists.
    if search is not None and search.references and job.take == 0:
        before, (damage, search) = len(damage.anywhere), paste_copies(job, damage, search)
        mended = replace(job, source=Patched(job.source, job.patches))
        yield [Part(_done(), samples=0, windows=1, work=max(before - len(damage.anywhere), 0))]
    if interpolate and (brief := brief_runs(job, damage)).any():
        yield fill_brief_gaps(mended, damage, brief)
        mended, damage = replace(job, source=Patched(job.source, job.patches)), damage.without(brief)
    if any(job.wants(start, stop) for start, stop in damage.anywhere.tolist()):
        yield _fill_stretches(mended, damage, solver().geometry(rate), search)
    job.patches.sort(key=lambda patch: patch.start)
    if as_gaps:
        job.patches = [_narrowed(patch, job, as_gaps) for patch in job.patches]
    if len(runs):
        yield _restore_boxes(job, taken, runs, solver().geometry(rate))
    rate_fills(job)


def plan_stretches(runs: Runs, geometry: Geometry) -> list[Stretch]:
    """Group runs into stretches that can be filled in any order. No result then depends on the batches."""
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


def _fill_stretches(job: Job, damage: Damage, geometry: Geometry, search: Search | None) -> Iterator[Part]:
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
            _fill_stretch(job, damage, stretch, last, job.site(geometry, first), search),
            samples=(last - first) * source.channels,
            windows=math.ceil(segments) * source.channels,
            work=len(runs_within(damage.anywhere, stretch.start, stretch.stop)),
        )


def _fill_stretch(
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


def _bridged(damage: Damage, source: Source) -> Runs:
    """Where boxes count as short, so that a solver that fills short ones as gaps fills these so too.

    A chain of windows with donors keeps the notes and the stereo image, if enough audio is left around it.
    """
    if not damage.boxes:
        return damage.anywhere[:0]
    runs = merge_runs(np.concatenate([damage.anywhere, box_runs(damage.boxes)]))
    lengths = runs[:, 1] - runs[:, 0]
    return runs[
        (lengths <= _LONGEST_BRIDGE_SECONDS * source.sample_rate) & (2 * lengths.sum() <= source.frames)
    ]


def _done() -> Task[None]:
    """A task that only tells the progress bar of work that needed no window."""
    yield []


def _restore_boxes(job: Job, boxes: Sequence[Box], runs: Runs, geometry: Geometry) -> Iterator[Part]:
    def observe(channel: int, start: int, samples: Signal) -> tuple[Mask, Boxed]:
        own = boxes_within(boxes, channel, start, start + len(samples))
        return during(own, len(samples)), Boxed(own)

    return restore_tiles(job, runs, geometry, observe)


def _narrowed(patch: Patch, job: Job, boxes: Sequence[Box]) -> Patch:
    """A fill of all frequencies, of which the boxes keep only their bands."""
    start, stop = patch.start, patch.start + len(patch.samples)
    known, rate = job.damage.known(start, stop), job.source.sample_rate
    samples = np.where(known, job.source.read(start, stop), patch.samples)
    for channel, fill in enumerate(patch.samples.T):
        if own := boxes_within(boxes, channel, start, stop):
            fill = np.where(patch.where[:, channel], fill, samples[:, channel])
            signal, heard = samples[:, channel], known[:, channel]
            if heard.any() and not heard.all():
                # Damage that stopped dead at a gap would leave a click outside its band.
                signal = np.where(heard, signal, fill + BASELINES["lpc"](signal - fill, heard, rate))
            samples[:, channel] = np.where(heard, take_boxes(signal, fill, own, rate), fill)
    return Patch(start, samples, patch.where)
