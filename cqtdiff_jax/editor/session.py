"""One recording being edited: all that the page can ask for, with nothing of HTTP."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio import Patch, Recording
from cqtdiff_jax.audio.reading import open_quietly
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.damage.detect.dropouts import detect_gaps
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.damage.kinds import FINDABLE, Find, parse_find
from cqtdiff_jax.damage.lists.reading import format_labels
from cqtdiff_jax.damage.locate import locate_damage
from cqtdiff_jax.editor.document import Document
from cqtdiff_jax.editor.output import Output, output_path
from cqtdiff_jax.editor.pictures import Painter, Picture, read_finite
from cqtdiff_jax.editor.repairs import Repairs
from cqtdiff_jax.editor.worker import Errand, Worker
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.outputs import Layout
from cqtdiff_jax.files.pipes import PIPE
from cqtdiff_jax.files.projects.project import Spot
from cqtdiff_jax.files.projects.takes import patch_of
from cqtdiff_jax.repair.repairer import Repairer, check_whole_number

Hearing = tuple[int, int | None] | None
"""A gap, and the repair to play in it in place of what it keeps; None for that is the original."""


@dataclass(frozen=True)
class Setup:
    """What `cqtdiff edit` asks for, apart from the method."""

    input: Path
    output: str | None = None
    project: Path | None = None
    gaps: Sequence[Gap] | None = None
    """None detects them, if the project is new."""
    find: Find = None
    protected: Sequence[Path] = ()
    seed: int = 0
    overwrite: bool = False
    track: int = 0


class Session:
    """Threads may share it. Bad input raises InputError; a failure in the background becomes a message."""

    def __init__(self, setup: Setup, repairer: Repairer) -> None:
        check_whole_number("the seed", setup.seed, least=0)
        self.repairer, self._setup, self.find = repairer, setup, parse_find(setup.find)
        self.messages: list[dict[str, str]] = []
        with contextlib.ExitStack() as stack:
            # A decoder is slow to jump back and forth, so each kind of reading has its own.
            self.recording, self._played, repaired = (stack.enter_context(self._open()) for _ in range(3))
            locate_damage(self.recording if setup.gaps else _stand_in(self.recording), setup.gaps or [])
            project = setup.project or _project_path(setup)
            path = output_path(self.recording, setup.output, [project, *setup.protected])
            self.document = Document(project, self.recording)
            self.output = Output(self.document, setup.input, path, setup.overwrite)
            if setup.gaps:
                self.document.add_listed(self._spots(setup.gaps))
            warn = functools.partial(self.say, "warning")
            self.repairs = Repairs(self.document, repaired, repairer, setup.seed, warn)
            self._readers = stack.pop_all()
        self.painter, self._painting = Painter(self.recording), threading.Lock()
        self._patches: tuple[int, dict[int, Patch]] = (-1, {})
        self._overview, self._finder, self._filler = (
            Worker(functools.partial(self.say, "error")) for _ in range(3)
        )

    def __enter__(self) -> Self:
        self._overview.start(Errand("Reading"), self._analyse)
        if self.document.is_new and (self._setup.gaps is None or self.find):
            self.detect(self.find, opening=True)
        notes = list(self.recording.problems)
        if (tracks := self.recording.tracks) > 1:
            notes.append(
                f"this is audio track {self.recording.track + 1} of {tracks}, and --track picks another"
            )
        if notes:
            self.say("warning", "; ".join(notes) + ".")
        self.restore()
        return self

    def __exit__(self, *_: object) -> None:
        self.cancel()
        for worker in (self._overview, self._finder, self._filler):
            worker.close()
        self._readers.close()

    def say(self, kind: str, text: str) -> None:
        """`kind` is "note", "warning" or "error"."""
        self.messages.append({"kind": kind, "text": text})
        if kind == "error":
            print(f"cqtdiff: error: {text}", file=sys.stderr)

    def errands(self) -> list[Errand]:
        return self._filler.errands() + self._overview.errands() + self._finder.errands()

    def cancel(self) -> None:
        self._finder.cancel()
        self._filler.cancel()

    def detect(self, find: Find, opening: bool = False) -> None:
        """Add the findings that touch no gap. At the opening, given gaps take the place of dropouts."""
        dropouts = not opening or self._setup.gaps is None
        kinds = [FINDABLE[name] for name in parse_find(find)]

        def work(errand: Errand) -> None:
            self._overview.wait(lambda: errand.reach(0))  # The picture comes first.
            with self._open() as recording:
                gaps = detect_gaps(recording, find=find, progress=errand.reach)
            errand.reach(1)
            found = self._spots([gap for gap in gaps if dropouts or gap.label in kinds])
            count = self.document.add_found(found, opening)
            more = " more" * (len(self.document.project.gaps) > count)
            self.say("note", f"Detection found {count or 'no'}{more} gap{'s' * (count != 1)}.")

        self._finder.start(Errand("Detecting"), work)

    def repair(self, gap: int | None, method: str) -> None:
        """One more take of a gap; or with None, a first take of each gap that has none."""
        if method not in self.repairs.methods:
            raise InputError(f"there is no method {method!r:.40}")
        with self.document.lock:
            takes = self.document.takes
            undecided = [g for g in takes if self.document.project.choice(g, takes[g]) is None]
            groups = undecided if gap is None else [self.document.group_of(gap)]
        errand = Errand("Repairing", [number for group in groups for number in group])
        self._filler.start(errand, lambda errand: self.repairs.add_takes(errand, method, gap is None))

    def restore(self) -> None:
        """Make again, once, the takes of today's gaps that the cache has lost."""
        for lost in self.repairs.newly_lost():
            self._filler.start(Errand("Restoring takes"), functools.partial(self.repairs.restore, lost))

    def save(self, replace: bool) -> bool:
        """Save once the repairs under way are done. False means that the user must agree to `replace`."""

        def work(errand: Errand) -> None:
            try:
                outcome = self.output.save(
                    lambda repairs, _: self.repairs.fetch(repairs, lambda _: errand.reach(0)), replace
                )
            except InputError:
                errand.reach(0)  # A save that was cancelled has not failed.
                raise
            with self.document.lock:
                kept, gaps = len(self.document.kept), len(self.document.project.gaps)
            problems = list(outcome.warnings)
            if outcome.clipped_samples:
                problems.append(f"{outcome.clipped_samples} samples were clipped to full scale")
            text = f"Saved {self.output.path}, with {kept} of {gaps} gaps repaired"
            self.say("warning" if problems else "note", "; ".join([text, *problems]) + ".")

        if self.output.is_foreign() and not replace:
            return False
        self._filler.start(Errand("Saving"), work)
        return True

    def labels(self) -> str:
        with self.document.lock:
            spots = [self.document.project.spots[n] for group in self.document.takes for n in group]
        return format_labels(spot.in_seconds(self.recording.sample_rate) for spot in spots)

    def picture(self, start: int, stop: int, width: int, channels: list[int], hearing: Hearing) -> Picture:
        with self._painting:
            return self.painter.picture(start, stop, width, channels, self._heard(hearing))

    def sound(self, start: int, stop: int, hearing: Hearing) -> Float[np.ndarray, "channels frames"]:
        return read_finite(self._played, self._heard(hearing), start, stop)

    def _heard(self, hearing: Hearing) -> list[Patch]:
        """The kept takes, but for the one gap that is being compared."""
        document = self.document
        with document.lock:
            if self._patches[0] != document.revision:
                self._patches = document.revision, self._patches_of(document.kept)
            patches = self._patches[1]
            if hearing is not None and hearing[0] in document.project.gaps:
                group, repair = document.group_of(hearing[0]), hearing[1]
                patches = {number: patch for number, patch in patches.items() if number not in group}
                if repair is not None and repair in document.takes[group]:
                    patches |= self._patches_of(dict.fromkeys(group, repair))
            return list(patches.values())

    def _patches_of(self, choices: dict[int, int]) -> dict[int, Patch]:
        project, shelf = self.document.project, self.repairs.shelf
        fills = {number: shelf.get(project.repairs[repair]) for number, repair in choices.items()}
        return {n: patch_of(project.spots[n], each[n]) for n, each in fills.items() if each is not None}

    def _analyse(self, errand: Errand) -> None:
        with self._open() as recording:
            self.painter.analyse(recording, errand.reach)

    def _open(self) -> Recording:
        return open_quietly(self._setup.input, self._setup.track)

    def _spots(self, gaps: Sequence[Gap]) -> list[Spot]:
        return [Spot.of(gap, self.recording) for gap in gaps]


def _stand_in(recording: Recording) -> ArraySource:
    """For checking the rate and channels alone, as NaN in the recording may not be marked yet."""
    return ArraySource(np.zeros((1024, recording.channels)), recording.sample_rate)


def _project_path(setup: Setup) -> Path:
    """Beside the recording; or beside the output, if the recording's folder is read-only."""
    track = f".track{setup.track + 1}" if setup.track else ""
    path = setup.input.with_name(f"{setup.input.name}{track}.cqtdiff.json")
    if setup.output in (None, PIPE) or path.exists() or os.access(path.parent, os.W_OK):
        return path
    layout = Layout([setup.input], str(setup.output))
    return (layout.output if layout.to_folder else layout.output.parent) / path.name
