"""Turns a wish for more takes into a project's repairs, runs them, and keeps their results."""

import dataclasses
import json
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from cqtdiff_jax.audio import Recording
from cqtdiff_jax.editor.document import Document
from cqtdiff_jax.editor.worker import Errand
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.batch import MAX_TAKES
from cqtdiff_jax.files.projects.project import NEAR_SECONDS, Group, Repair, as_ranges, shared_takes
from cqtdiff_jax.files.projects.shelf import Shelf
from cqtdiff_jax.files.projects.takes import Made, TakeMaker, remade_warning, settings_of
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
        self.maker = TakeMaker(recording, self._project.spots, given)
        self.shelf = Shelf(document.path, self._project)

    @property
    def methods(self) -> dict[str, dict[str, Any]]:
        """The settings of each method that the page offers, by its name there."""
        first, *others = ((method, settings_of(self._given, method)) for method in self._given.METHODS)
        alone = [(NO_DONORS, first[1] | {"search": False, "references": []})] if self._given.search else []
        return dict([first, *alone, *others])

    def add_takes(self, errand: Errand, method: str, open_gaps: Collection[int], only_first: bool) -> None:
        """One more take of each gap of the errand, which `open_gaps` then keep.

        With `only_first`, it is for those that still keep nothing, and a take that Undo has left will do.
        """
        document, settings = self._document, self.methods[method]

        def keep_first(takes: Iterable[tuple[Sequence[int], int]]) -> None:
            errand.reach(errand.share)
            document.keep_first({n: take for spots, take in takes for n in spots if n in open_gaps}, errand)

        with document.lock:
            wanted = {n for n in errand.spots if not only_first or self._project.gaps.get(n) is None}
            groups = [group for group in document.groups if wanted.intersection(group)]
            alike = ((group, self._alike(group, settings)) for group in groups if only_first)
            if ready := {group: takes[0] for group, takes in alike if takes and self.is_ready(takes[0])}:
                with document.changing():
                    keep_first(ready.items())
            repairs = self._plan([group for group in groups if group not in ready], method)
        for _, made in self.maker.make(repairs, _counter(errand, repairs)):
            with document.changing():
                twin = self._twin(made)
                keep_first([(made.repair.spots, len(self._project.repairs) if twin is None else twin)])
                if twin is None:
                    self._project.repairs.append(self.shelf.put(made))
                else:
                    place = document.takes[made.repair.spots[0]].index(twin) + 1
            if twin is not None:
                self._say(f"{method} gave the same samples as take {place}. Try another method.")

    def is_ready(self, number: int) -> bool:
        return self.shelf.get(self._project.repairs[number]) is not None

    def shelve(self) -> None:
        """Bring a project of version 1 up to date, with the samples that the cache still has."""
        repairs = self._project.repairs
        cached = {
            n: fills for n, each in enumerate(repairs) if not each.samples and (fills := self.shelf.get(each))
        }
        if cached or self._document.is_old:
            with self._document.changing():
                for number, fills in cached.items():
                    repairs[number] = self.shelf.put(Made(repairs[number], fills))

    def lost(self, numbers: Iterable[int]) -> list[list[int]]:
        """Those of these repairs that have no samples, by their settings, as some may not be at hand."""
        alike: dict[str, list[int]] = {}
        for number in sorted(set(numbers)):
            if not self.is_ready(number):
                alike.setdefault(json.dumps(self._project.repairs[number].settings), []).append(number)
        return list(alike.values())

    def restore(self, numbers: list[int], errand: Errand) -> None:
        lost = [self._project.repairs[number] for number in numbers if not self.is_ready(number)]
        for _, (repair, _) in self.fetch(lost, _counter(errand, lost)):
            spots = [self._project.spots[number] for number in repair.spots]
            self._say(remade_warning(repair, spots, self._project.recording.sample_rate) + ".")

    def fetch(
        self, repairs: Sequence[Repair], progress: Callable[[float], None]
    ) -> Iterator[tuple[int, Made]]:
        """As `Shelf.fetch`, but what is made again goes into the project."""
        for index, made in self.shelf.fetch(repairs, self.maker, progress):
            if made.repair is not repairs[index]:
                with self._document.changing():
                    self._project.repairs[self._project.repairs.index(repairs[index])] = self.shelf.put(made)
            yield index, made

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
        if any(len(self._document.takes[number]) >= MAX_TAKES for number in group):
            raise InputError(f"a gap may have {MAX_TAKES} takes at most")
        return max((self._project.repairs[n].take + 1 for n in self._alike(group, settings)), default=0)

    def _alike(self, group: Group, settings: dict[str, object]) -> list[int]:
        """The current takes of a group that were made as a new one would be."""
        repairs = ((number, self._project.repairs[number]) for number in self._current(group))
        return [number for number, each in repairs if (each.settings, each.seed) == (settings, self._seed)]

    def _current(self, group: Group) -> list[int]:
        takes = shared_takes(group, self._document.takes)
        return [
            number for number in takes if not self._document.is_stale(group, self._project.repairs[number])
        ]

    def _twin(self, made: Made) -> int | None:
        """A current take of the same gaps with the same samples."""
        group = made.repair.spots
        for number in self._current(group) if group in self._document.groups else ():
            fills = self.shelf.get(self._project.repairs[number])
            if fills and all(np.array_equal(fills[spot], made.fills[spot]) for spot in group):
                return number
        return None


def _counter(errand: Errand, repairs: Sequence[Repair]) -> Callable[[float], None]:
    total = sum(len(repair.spots) for repair in repairs)
    # Gaps that are filled only as context count too, so the end is not promised.
    return lambda gaps: errand.reach(min(errand.share + gaps / total, 0.97))
