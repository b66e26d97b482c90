"""The open project: edits, undo and redo. Every change is on disk before it is acknowledged."""

import bisect
import itertools
import os
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from cqtdiff_jax.atomic import refuse_existing
from cqtdiff_jax.audio import Recording
from cqtdiff_jax.damage.locate import MAX_GAPS
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.ledger import stamp
from cqtdiff_jax.files.projects.project import (
    NEAR_SECONDS,
    Choice,
    Group,
    Identity,
    Project,
    Repair,
    Spot,
    from_ranges,
)
from cqtdiff_jax.files.projects.storage import check_recording, read_project, write_project

_UNDO_STEPS = 200

Gaps = dict[int, Choice]


class Document:
    """Hold `lock` to read `project`. Undo covers gaps and choices; takes stay, and return with their gap."""

    def __init__(self, path: Path, recording: Recording) -> None:
        self.path, self.lock, self.revision = path, threading.RLock(), 0
        self.is_new = not os.path.lexists(path)
        if self.is_new:
            refuse_existing(path)
        self.project = Project(Identity.of(recording)) if self.is_new else read_project(path)
        if not self.is_new:
            check_recording(path, self.project, recording)
        self._stamp = None if self.is_new else stamp(path)
        self._numbers = {spot: number for number, spot in enumerate(self.project.spots)}
        self.past: list[Gaps] = []
        self.future: list[Gaps] = []
        self._undoable: tuple[object, int] | None = None
        self._derive()

    def put(self, spot: Spot, replacing: int | None = None) -> int:
        """Add a gap, or put it in another's place. Returns its number."""
        with self.lock:
            gaps = dict(self.project.gaps)
            if replacing is not None:
                self.group_of(replacing)
                if self.project.spots[replacing] == spot:
                    return replacing
                del gaps[replacing]
            number = self._number(spot)
            self._edit({number: None} | gaps)
            return number

    def add_listed(self, spots: Iterable[Spot]) -> None:
        """Add those that the project has never had, so that the same command revives no deleted gap."""
        with self.lock:
            new = [spot for spot in spots if spot not in self._numbers]
            self._edit(self.project.gaps | dict.fromkeys(map(self._number, new)))
            self.past.clear()

    def add_found(self, spots: Iterable[Spot], opening: bool) -> int:
        """Add those that touch no gap, and return how many they were."""
        with self.lock:
            touched = _toucher(self.project.spots[number] for number in self.project.gaps)
            new = [spot for spot in spots if not touched(spot.start, spot.stop, spot)]
            self._edit(self.project.gaps | dict.fromkeys(map(self._number, new)))
            if opening and new and len(self.past) == 1:  # The user did not ask for it.
                self.past.clear()
            return len(new)

    def delete(self, number: int) -> None:
        with self.lock:
            self.group_of(number)
            self._edit({other: choice for other, choice in self.project.gaps.items() if other != number})

    def keep(self, number: int, choice: Choice) -> None:
        with self.lock:
            group = self.group_of(number)
            if choice != "original" and (type(choice) is not int or choice not in self.takes[group]):
                raise InputError("that gap has no such take")
            self._edit(self.project.gaps | dict.fromkeys(group, choice))

    def add_repair(self, repair: Repair, errand: object) -> None:
        """Gaps keep their first take unasked, so undo must take that back: in one step for each errand."""
        with self.lock:
            gaps = self.project.gaps
            first = [n for n in repair.spots if n in gaps and gaps[n] is None and n not in self.kept]
            self.project.repairs.append(repair)
            if first and not (self.past and self._undoable == (errand, id(self.past[-1]))):
                self.past.append(dict(gaps))
                self._undoable = errand, id(self.past[-1])
            for earlier in self.past:
                earlier.update({n: "original" for n in first if earlier.get(n, 0) is None})
            self.commit()

    def step(self, back: bool) -> int | None:
        """Undo or redo. Returns a gap that it changed."""
        with self.lock:
            source, target = (self.past, self.future) if back else (self.future, self.past)
            if not source:
                return None
            before, self.project.gaps = self.project.gaps, source.pop()
            target.append(before)
            self.commit()
            return next((n for n, choice in self.project.gaps.items() if before.get(n, -1) != choice), None)

    def group_of(self, number: Any) -> Group:
        if type(number) is not int or number not in self._groups:
            raise InputError("that gap is gone; another tab may have changed it")
        return self._groups[number]

    def is_stale(self, group: Group, repair: Repair) -> bool:
        """Whether gaps have come or gone near this take, or in its donors, since it was made."""
        if repair.damaged not in self._changes:
            changed = set(from_ranges(repair.damaged)) ^ self.project.gaps.keys()
            self._changes[repair.damaged] = _toucher(self.project.spots[number] for number in changed)
        reach = round(NEAR_SECONDS * self.project.recording.sample_rate)
        spans = [(self.project.spots[n].start - reach, self.project.spots[n].stop + reach) for n in group]
        spans += [
            self.project.span_of(each) for each in repair.donors if each.spot in group and not each.file
        ]
        return any(self._changes[repair.damaged](*span, None) for span in spans)

    def commit(self) -> None:
        """Call this after any change to `project`."""
        with self.lock:
            self._derive()
            if self.path.exists() and stamp(self.path) != self._stamp:
                raise InputError(
                    f"another program or editor has changed {self.path}, so this change is not in it; "
                    "stop one of them, and run the command again"
                )
            try:
                write_project(self.path, self.project)
            except OSError as error:
                raise InputError(f"cannot write {self.path}: {error.strerror or error}") from None
            self._stamp = stamp(self.path)

    def _derive(self) -> None:
        self.revision += 1
        self.takes, self.kept = self.project.takes(), self.project.kept()
        self._groups = {number: group for group in self.takes for number in group}
        self._changes: dict[object, Callable[[int, int, Spot | None], bool]] = {}

    def _number(self, spot: Spot) -> int:
        if spot not in self._numbers:
            self._numbers[spot] = len(self.project.spots)
            self.project.spots.append(spot)
        return self._numbers[spot]

    def _edit(self, gaps: Gaps) -> None:
        if len(gaps) > MAX_GAPS:
            raise InputError(f"{len(gaps):,} gaps are over the limit of {MAX_GAPS:,}; split the recording")
        if gaps != self.project.gaps:
            self.past, self.future = [*self.past[1 - _UNDO_STEPS :], self.project.gaps], []
            self.project.gaps = gaps
            self.commit()


def _toucher(spots: Iterable[Spot]) -> Callable[[int, int, Spot | None], bool]:
    """Tells whether any of `spots` lies in a span of frames, and overlaps a spot if one is given."""
    ordered = sorted(spots, key=lambda spot: spot.start)
    starts = [spot.start for spot in ordered]
    reached = list(itertools.accumulate((spot.stop for spot in ordered), max))

    def touched(start: int, stop: int, spot: Spot | None) -> bool:
        near = ordered[bisect.bisect_right(reached, start) : bisect.bisect_left(starts, stop)]
        return bool(near) if spot is None else any(map(spot.overlaps, near))

    return touched
