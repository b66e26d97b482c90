"""Turns a wish for more takes into a project's repairs, runs them, and keeps their results."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from cqtdiff_jax.audio import Recording
from cqtdiff_jax.editor.document import Document
from cqtdiff_jax.editor.shelf import Shelf
from cqtdiff_jax.editor.worker import Errand
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.batch import MAX_TAKES
from cqtdiff_jax.files.projects.project import NEAR_SECONDS, Group, Repair, as_ranges
from cqtdiff_jax.files.projects.takes import Made, TakeMaker, same_but_for_rounding, settings_of
from cqtdiff_jax.repair.repairer import Repairer

NO_DONORS = "diffusion, no donors"

# A job plans all gaps and fills some beyond its own, so many gaps go in bundles. Cancelling loses one.
_MOST_JOBS = 64
_MOST_NEIGHBOURS, _MOST_NEIGHBOURS_SECONDS = 1000, 1.0


class Repairs:
    """Only one thread may run repairs."""

    def __init__(
        self, document: Document, recording: Recording, given: Repairer, seed: int, say: Callable[[str], None]
    ) -> None:
        self._document, self._project = document, document.project
        self._given, self._seed, self._say = given, seed, say
        self._checked: set[int] = set()
        self.maker = TakeMaker(recording, self._project.spots, given)
        self.shelf = Shelf(self._project.spots, self._project.repairs)

    @property
    def methods(self) -> dict[str, dict[str, Any]]:
        """The settings of each method that the page offers, by its name there."""
        first, *others = ((method, settings_of(self._given, method)) for method in self._given.METHODS)
        alone = [(NO_DONORS, first[1] | {"search": False, "references": []})] if self._given.search else []
        return dict([first, *alone, *others])

    def add_takes(self, errand: Errand, method: str, only_first: bool) -> None:
        """One more take of each gap of the errand; with `only_first`, of those that still have none."""
        document, wanted = self._document, set(errand.spots)
        with document.lock:
            groups = [group for group in document.takes if wanted.intersection(group)]
            repairs = self._plan([g for g in groups if not (only_first and document.takes[g])], method)
        for _, made in self.maker.make(repairs, _counter(errand, repairs)):
            errand.reach(errand.share)
            with document.lock:
                if twin := self._twin(made):
                    self._say(f"{method} gave the same samples as take {twin}. Try another method.")
                    continue
                self.shelf.put(made)
                document.add_repair(made.repair, errand)

    def newly_lost(self) -> list[list[int]]:
        """Repairs that are not on the shelf, and were not listed before: the kept ones, then the others."""
        with self._document.lock:
            shown = {number for takes in self._document.takes.values() for number in takes} - self._checked
            self._checked |= shown
            lost = {number for number in shown if self.shelf.get(self._project.repairs[number]) is None}
            kept = set(self._document.kept.values())
        return [sorted(numbers) for numbers in (lost & kept, lost - kept) if numbers]

    def restore(self, numbers: list[int], errand: Errand) -> None:
        lost = [self._project.repairs[number] for number in numbers]
        for _ in self.fetch(lost, _counter(errand, lost)):
            pass

    def fetch(
        self, repairs: Sequence[Repair], progress: Callable[[float], None]
    ) -> Iterator[tuple[int, Made]]:
        """As `TakeMaker.make`, but from the shelf where it can."""
        lost = []
        for index, repair in enumerate(repairs):
            if (fills := self.shelf.get(repair)) is None:
                lost.append(index)
            else:
                yield index, Made(repair, fills)
        for place, made in self.maker.make([repairs[index] for index in lost], progress):
            old = repairs[lost[place]]
            if not same_but_for_rounding(made.repair, old):
                seconds = self._project.spots[old.spots[0]].start / self._project.recording.sample_rate
                self._say(f"A take at {seconds:.3f} s was made again and came out differently. Listen to it.")
            with self._document.lock:
                self.shelf.put(made)
                self._project.repairs[self._project.repairs.index(old)] = made.repair
                self._document.commit()
            yield lost[place], made

    def _plan(self, groups: list[Group], method: str) -> list[Repair]:
        """Neighbours that are due the same take go in one repair, as they may share a window."""
        project, settings = self._project, self.methods[method]
        damaged, bundle = as_ranges(project.gaps), math.ceil(len(groups) / _MOST_JOBS)
        rate, missing = project.recording.sample_rate, 0
        repairs: list[Repair] = []
        for group in groups:
            take = self._next_take(group, settings)
            length = sum(project.spots[number].stop - project.spots[number].start for number in group)
            if repairs and (last := repairs[-1]).take == take:
                between = project.spots[group[0]].start - project.spots[last.spots[-1]].stop
                near = between < NEAR_SECONDS * rate and missing < _MOST_NEIGHBOURS_SECONDS * rate
                if len(last.spots) < max(bundle, _MOST_NEIGHBOURS if near else 0):
                    repairs[-1], missing = (
                        dataclasses.replace(last, spots=last.spots + group),
                        missing + length,
                    )
                    continue
            repairs.append(Repair(settings, self._seed, take, group, damaged))
            missing = length
        return repairs

    def _next_take(self, group: Group, settings: dict[str, object]) -> int:
        """Takes come best first, so the count starts again when the surroundings have changed."""
        earlier = [self._project.repairs[number] for number in self._document.takes[group]]
        if len(earlier) >= MAX_TAKES:
            raise InputError(f"a gap may have {MAX_TAKES} takes at most")
        alike = [each for each in earlier if (each.settings, each.seed) == (settings, self._seed)]
        return max((each.take + 1 for each in alike if not self._document.is_stale(group, each)), default=0)

    def _twin(self, made: Made) -> int | None:
        """The place, from 1, of a current take of the same gaps with the same samples."""
        group = next((group for group in self._document.takes if group == made.repair.spots), None)
        for place, number in enumerate(self._document.takes[group] if group else (), 1):
            fills = self.shelf.get(repair := self._project.repairs[number])
            same = fills and all(np.array_equal(fills[spot], made.fills[spot]) for spot in made.fills)
            if same and not self._document.is_stale(made.repair.spots, repair):
                return place
        return None


def _counter(errand: Errand, repairs: Sequence[Repair]) -> Callable[[float], None]:
    total = sum(len(repair.spots) for repair in repairs)
    # Gaps that are filled only as context count too, so the end is not promised.
    return lambda gaps: errand.reach(min(errand.share + gaps / total, 0.97))
