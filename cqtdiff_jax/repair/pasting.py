"""Gaps whose very samples a reference holds. They are pasted first, and are known audio for other gaps."""

import bisect
from dataclasses import replace

import numpy as np

from cqtdiff_jax.audio import Patch
from cqtdiff_jax.audio.patches import Patched
from cqtdiff_jax.damage.locate import Damage, box_runs
from cqtdiff_jax.dsp.runs import Runs, merge_runs, runs_of, runs_within
from cqtdiff_jax.repair.donors.copies import Copy, find_copies
from cqtdiff_jax.repair.donors.found import Donor, Found
from cqtdiff_jax.repair.donors.search import Search, Searched
from cqtdiff_jax.repair.tasks import Job


def paste_copies(job: Job, damage: Damage, search: Search) -> tuple[Damage, Search]:
    """Add the patches to the job. Returns the damage that is left, and the search for its donors."""
    boxes, references = merge_runs(box_runs(job.damage.boxes)), []
    detected = merge_runs(np.array([kind[:2] for kind in job.damage.listed().kinds], int).reshape(-1, 2))
    for reference in search.references:
        wanted = [job.wants(*run) and not len(runs_within(boxes, *run)) for run in damage.anywhere.tolist()]
        source, pasted, avoided = Patched(job.source, job.patches), [], []
        runs = damage.anywhere[np.array(wanted, bool)]
        for copy in find_copies(source, replace(damage, boxes=job.damage.boxes), runs, reference):
            stop = copy.start + len(copy.samples)
            avoided.append(runs_of(~copy.intact) + copy.start + copy.offset)
            if copy.intact.all() and np.array_equal(copy.samples, source.read(copy.start, stop)):
                if len(runs_within(detected, copy.start, stop)):  # The reference has the same damage.
                    avoided.append(np.array([[copy.start, stop]]) + copy.offset)
                    continue
                job.warnings.append(
                    f"the gap at {copy.start / source.sample_rate:.3f} s is unchanged, since "
                    f"{reference.name} has the same samples there; if both are damaged, leave it out"
                )
            pasted.append(_paste(job, damage, copy, reference.name))
        damage = _without(damage, np.concatenate(pasted)) if pasted else damage
        references.append(_avoiding(reference, avoided) if any(map(len, avoided)) else reference)
    return damage, search._replace(references=references)


def _paste(job: Job, damage: Damage, copy: Copy, name: str | None) -> Runs:
    pieces = runs_of(copy.intact) + copy.start
    for start, stop in pieces.tolist():
        samples = copy.samples[start - copy.start : stop - copy.start].copy()
        job.patches.append(Patch(start, samples, ~damage.known(start, stop)))
        donor = Donor((start + copy.offset) / job.source.sample_rate, name, 1.0)
        bisect.insort(job.donors, Found(start, stop, (donor,), unmatched=False, exact=True))
    return pieces


def _without(damage: Damage, pasted: Runs) -> Damage:
    between = np.concatenate([[0], pasted.ravel(), [np.iinfo(int).max]]).reshape(-1, 2)

    def left(runs: Runs) -> Runs:
        parts = np.concatenate([runs_within(runs, start, stop) for start, stop in between.tolist()])
        return parts[parts[:, 1] > parts[:, 0]]

    return replace(
        damage, by_channel=[left(runs) for runs in damage.by_channel], anywhere=left(damage.anywhere)
    )


def _avoiding(reference: Searched, runs: list[Runs]) -> Searched:
    """The reference with more damage, for this job alone."""
    return replace(reference, find_damage=lambda: merge_runs(np.concatenate([reference.damaged, *runs])))
