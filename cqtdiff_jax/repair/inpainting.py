"""The repair of gaps and boxes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from cqtdiff_jax.audio import Patch
from cqtdiff_jax.audio.patches import Patched
from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.baselines import BASELINES
from cqtdiff_jax.damage.boxes import Box, boxes_within, during, take_boxes
from cqtdiff_jax.damage.joins import close_gaps
from cqtdiff_jax.damage.kinds import SENSITIVITY
from cqtdiff_jax.damage.locate import Damage, box_runs, locate_damage, with_boxes_as_gaps
from cqtdiff_jax.dsp.runs import Runs, merge_runs, runs_within
from cqtdiff_jax.inference.windows import Boxed, Geometry, Mask, Missing, Signal, Solver
from cqtdiff_jax.repair.brief_gaps import brief_runs, fill_brief_gaps
from cqtdiff_jax.repair.confidence import rate_fills
from cqtdiff_jax.repair.donors.library import Library
from cqtdiff_jax.repair.donors.search import Search
from cqtdiff_jax.repair.pasting import paste_copies
from cqtdiff_jax.repair.stretches import fill_stretches
from cqtdiff_jax.repair.tasks import Gaps, Job, Part, Plan, Task
from cqtdiff_jax.repair.tiles import restore_tiles

_LONGEST_BRIDGE_SECONDS = 2


@dataclass(frozen=True)
class Inpainting:
    """Fills gaps. A box that the solver does not take is filled as a gap, and keeps its band of that."""

    METHODS: ClassVar[Sequence[str]] = ("diffusion", *BASELINES)
    PROGRESS: ClassVar[tuple[str, str]] = ("Filling", "gaps")
    OBSERVATION: ClassVar[type] = Missing

    find: tuple[str, ...] = ()
    """The kinds to search for besides dropouts, as `parse_find` gives them."""
    close: bool = False
    """Whether gaps whose sides join are taken out."""
    library: Library | None = None
    """Where donors come from. None fills each gap from its own surroundings."""
    sensitivity: float = SENSITIVITY
    """How faint a click may be and still be found."""

    def settings(self) -> dict[str, Any]:
        asked: dict[str, Any] = {
            name: value for name, value in (("find", list(self.find)), ("close", self.close)) if value
        }
        asked |= {} if self.sensitivity == SENSITIVITY else {"sensitivity": self.sensitivity}
        return asked | (self.library.settings() if self.library else {})

    def locate(self, source: Source, gaps: Gaps) -> Damage:
        return close_gaps(source, locate_damage(source, gaps, self.find, self.sensitivity), self.close)

    def plan(self, job: Job, solver: Solver) -> Plan:
        job.cuts += job.damage.cuts
        job.warnings += job.damage.warnings
        rate, taken, as_gaps = job.source.sample_rate, list[Box](), list[Box]()
        bridged = _bridged(job.damage, job.source)
        for box in job.damage.boxes:
            frames = 1 if len(runs_within(bridged, box.start, box.stop)) else box.stop - box.start
            (taken if solver.takes_box(frames, rate) else as_gaps).append(box)
        missing = (
            with_boxes_as_gaps(job.source, replace(job.damage, boxes=as_gaps)) if as_gaps else job.damage
        )
        runs = box_runs(taken)
        if job.only is not None and taken:  # The window of a box needs the gaps in it filled.
            runs, reach = runs[[job.wants(*run) for run in runs.tolist()]], solver.geometry(rate).length or 0
            job.only = [*job.only, *((start - reach, stop + reach) for start, stop in runs.tolist())]
        search = self.library.search_for(job, solver.takes_donors) if self.library else None
        yield from _fill_gaps(job, missing, solver, search)
        job.patches.sort(key=lambda patch: patch.start)
        if as_gaps:
            job.patches = [_narrowed(patch, job, as_gaps) for patch in job.patches]
        if len(runs):
            yield _restore_boxes(job, taken, runs, solver.geometry(rate))
        rate_fills(job)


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


def _fill_gaps(job: Job, damage: Damage, solver: Solver, search: Search | None) -> Plan:
    if search is not None and search.references and job.take == 0:
        before, (damage, search) = len(damage.anywhere), paste_copies(job, damage, search)
        job = replace(job, source=Patched(job.source, job.patches))
        yield [Part(_done(), samples=0, windows=1, work=max(before - len(damage.anywhere), 0))]
    brief = brief_runs(job, damage, solver.brief_seconds)
    if brief.any():
        yield fill_brief_gaps(job, damage, brief)
        # The new job shares the first one's lists.
        job, damage = replace(job, source=Patched(job.source, job.patches)), damage.without(brief)
    if any(job.wants(start, stop) for start, stop in damage.anywhere.tolist()):
        yield fill_stretches(job, damage, solver.geometry(job.source.sample_rate), search)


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
