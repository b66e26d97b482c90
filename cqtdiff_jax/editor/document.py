"""The open project and its edits. A change is on disk before anyone sees it, or else it is taken back.

A gap's choice changes only when the user keeps something in it, or asks for its first take.
"""

import bisect
import contextlib
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from cqtdiff_jax.atomic import refuse_existing
from cqtdiff_jax.audio import Recording
from cqtdiff_jax.damage.locate import MAX_GAPS
from cqtdiff_jax.editor.history import Gaps, History, UndoStep
from cqtdiff_jax.editor.worker import Errand
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.ledger import stamp
from cqtdiff_jax.files.projects.identity import check_recording, identify
from cqtdiff_jax.files.projects.project import NEAR_SECONDS, Choice, Group, Project, Repair, Spot, from_ranges
from cqtdiff_jax.files.projects.storage import read_project, write_project


class Document:
    """Hold `lock` to read `project`. Undo covers gaps and choices; takes stay, and return with their gap."""

    def __init__(self, path: Path, recording: Recording) -> None:
        self.path = Path(os.path.realpath(path)) if path.is_symlink() else path
        self.lock, self.revision, self.history = threading.RLock(), 0, History()
        self.is_new = not os.path.lexists(self.path)
        if self.is_new:
            refuse_existing(self.path)
        self.project = Project(identify(recording)) if self.is_new else read_project(self.path)
        self._stamp = None if self.is_new else stamp(self.path)
        if not self.is_new:
            check_recording(path, self.project, recording)
        self.is_old = not self.project.recording.digest
        """Whether the file was of version 1. The next change writes today's version."""
        if self.is_old:
            self.project.recording = identify(recording)
        self._numbers = {spot: number for number, spot in enumerate(self.project.spots)}
        self._derive()

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """Every change to `project` is made in such a block."""
        with self.lock:
            project = self.project
            count, repairs = len(project.spots), list(project.repairs)
            before = project.gaps, project.saved, self.history
            try:
                yield
                self._write()
            except BaseException:
                del project.spots[count:]
                project.repairs[:] = repairs
                project.gaps, project.saved, self.history = before
                self._numbers = {spot: number for number, spot in enumerate(project.spots)}
                raise
            finally:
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
            with self.changing():
                self._edit({self._number(spot): None} | gaps)
            return self._numbers[spot]

    def add_listed(self, spots: Iterable[Spot]) -> None:
        """Add those that the project has never had, so that the same command revives no deleted gap."""
        with self.lock:
            self._add([spot for spot in spots if spot not in self._numbers], asked=False)

    def add_found(self, spots: Iterable[Spot], opening: bool) -> int:
        """Add those that touch no gap, nor at the opening a deleted one. Returns how many they were."""
        with self.lock:
            project = self.project
            touched = _toucher(project.spots if opening else (project.spots[n] for n in project.gaps))
            new = [spot for spot in spots if not touched(spot.start, spot.stop, spot)]
            self._add(new, asked=not opening)
            return len(new)

    def delete(self, number: int) -> None:
        with self.changing():
            self.group_of(number)
            self._edit({other: choice for other, choice in self.project.gaps.items() if other != number})

    def keep(self, number: int, choice: Choice) -> None:
        with self.changing():
            self.group_of(number)
            if choice != "original" and (type(choice) is not int or choice not in self.takes[number]):
                raise InputError("that gap has no such take")
            self._edit(self.project.gaps | self.choosing(number, choice))

    def choosing(self, number: int, choice: Choice) -> Gaps:
        """What keeping `choice` would change: this gap, and those that share its choice and can follow."""
        return {n: choice for n in self.sharing(number) if choice == "original" or choice in self.takes[n]}

    def sharing(self, number: int) -> list[int]:
        """This gap, and those of its group that keep the same."""
        gaps = self.project.gaps
        return [other for other in self.group_of(number) if gaps[other] == gaps[number]]

    def begin_repair(self, errand: Errand) -> None:
        """It is one step from now on, however many takes come of it later. Undoing that cancels it."""
        with self.lock:
            self.history = self.history.begun(UndoStep(self.project.gaps, errand))

    def keep_first(self, takes: Mapping[int, int], errand: Errand) -> None:
        """Within `changing`: each of these gaps keeps its take, unless the user has chosen meanwhile."""

        def change(gaps: Gaps) -> Gaps:
            return gaps | {number: take for number, take in takes.items() if gaps.get(number, 0) is None}

        self.project.gaps, self.history = change(self.project.gaps), self.history.amended(change, errand)

    def can_step(self, back: bool) -> bool:
        return self.history.taken(self.project.gaps, back) is not None

    def step(self, back: bool) -> list[int]:
        """Undo or redo. Returns the spots that it changed in order of time, today's gaps first."""
        with self.lock:
            before = self.project.gaps
            if (taken := self.history.taken(before, back)) is None:
                return []
            with self.changing():
                self.history, (self.project.gaps, errand) = taken
            after, spots = self.project.gaps, self.project.spots
            changed = {number for number, _ in before.items() ^ after.items()}
            if errand and errand.is_live and errand.cancel():
                changed.update(errand.spots)
            return sorted(changed, key=lambda number: (number not in after, spots[number].start))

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

    def _write(self) -> None:
        if self.path.exists() and stamp(self.path) != self._stamp:
            raise InputError(
                f"another program or editor has changed {self.path}, so this change was not made; "
                "stop one of them, and run the command again"
            )
        try:
            write_project(self.path, self.project)
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"cannot write {self.path} ({cause}), so this change was not made") from None
        self._stamp = stamp(self.path)

    def _derive(self) -> None:
        self.revision += 1
        self.groups, self.takes, self.kept = self.project.groups(), self.project.takes(), self.project.kept()
        self._groups = {number: group for group in self.groups for number in group}
        self._changes: dict[object, Callable[[int, int, Spot | None], bool]] = {}

    def _number(self, spot: Spot) -> int:
        if spot not in self._numbers:
            self._numbers[spot] = len(self.project.spots)
            self.project.spots.append(spot)
        return self._numbers[spot]

    def _add(self, spots: list[Spot], asked: bool) -> None:
        """What the user has not asked for on the page cannot be undone."""
        if not spots:
            return
        with self.changing():
            new, history = dict.fromkeys(map(self._number, spots)), self.history
            self._edit(self.project.gaps | new)
            if not asked:
                self.history = history.amended(lambda gaps: gaps | new)

    def _edit(self, gaps: Gaps) -> None:
        if len(gaps) > MAX_GAPS:
            raise InputError(f"{len(gaps):,} gaps are over the limit of {MAX_GAPS:,}; split the recording")
        if gaps != self.project.gaps:
            self.history, self.project.gaps = self.history.begun(UndoStep(self.project.gaps)), gaps


def _toucher(spots: Iterable[Spot]) -> Callable[[int, int, Spot | None], bool]:
    """Tells whether any of `spots` lies in a span of frames, and overlaps a spot if one is given."""
    ordered = sorted(spots, key=lambda spot: spot.start)
    starts = [spot.start for spot in ordered]
    reached = list(itertools.accumulate((spot.stop for spot in ordered), max))

    def touched(start: int, stop: int, spot: Spot | None) -> bool:
        near = ordered[bisect.bisect_right(reached, start) : bisect.bisect_left(starts, stop)]
        return bool(near) if spot is None else any(map(spot.overlaps, near))

    return touched
