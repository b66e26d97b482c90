"""One recording being edited: all that the page can ask for, with nothing of HTTP."""

import contextlib
import copy
import functools
import os
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio import Recording
from cqtdiff_jax.audio.reading import open_quietly
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.damage.detect.dropouts import detect_gaps
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.damage.kinds import FINDABLE, SENSITIVITY, Find, check_sensitivity, parse_find
from cqtdiff_jax.damage.lists.reading import format_labels
from cqtdiff_jax.damage.lists.tracks import gaps_in_track, with_track
from cqtdiff_jax.damage.locate import corrupt_gaps, locate_damage
from cqtdiff_jax.editor.document import Document
from cqtdiff_jax.editor.hearing import Heard, Hearing
from cqtdiff_jax.editor.lock import sole_editor
from cqtdiff_jax.editor.output import Output, output_path
from cqtdiff_jax.editor.pictures import Painter, Picture, read_finite
from cqtdiff_jax.editor.repairs import Repairs
from cqtdiff_jax.editor.worker import Errand, Worker
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.outputs import Layout
from cqtdiff_jax.files.pipes import PIPE
from cqtdiff_jax.files.projects.project import Repair, Spot
from cqtdiff_jax.files.projects.takes import Made
from cqtdiff_jax.repair.repairer import Repairer, check_whole_number

_SHOWN_WARNINGS = 3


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
            given = gaps_in_track(setup.gaps or [], self.recording.track, self.recording.tracks)
            locate_damage(self.recording if given else _stand_in(self.recording), given)
            project = setup.project or _project_path(setup)
            path = output_path(self.recording, setup.output, [project, *setup.protected])
            stack.enter_context(sole_editor(project))
            self.document = Document(project, self.recording)
            self.output = Output(self.document, setup.input, path, setup.overwrite)
            if setup.gaps:
                self.document.add_listed(self._spots([*given, *corrupt_gaps(self.recording)]))
            warn = functools.partial(self.say, "warning")
            self.repairs = Repairs(self.document, repaired, repairer, setup.seed, warn)
            self._readers = stack.pop_all()
        self.painter, self._painting = Painter(self.recording), threading.Lock()
        self._heard, self._checked = Heard(self.document, self.repairs.shelf), set[int]()
        self._overview, self._finder, self._filler = (
            Worker(functools.partial(self.say, "error")) for _ in range(3)
        )

    def __enter__(self) -> Self:
        self._overview.start(Errand("Reading"), self._analyse)
        if self.find or (self.document.is_new and self._setup.gaps is None):
            self.detect(self.find, self.repairer.sensitivity, opening=True)
        notes = list(self.recording.problems)
        try:
            self.repairs.shelve()
        except InputError as error:
            notes.append(str(error))
        if (tracks := self.recording.tracks) > 1:
            notes.append(
                f"this is audio track {self.recording.track + 1} of {tracks}, and --track picks another"
            )
        if notes:
            self.say("warning", "; ".join(notes) + ".")
        self.restore_unseen()
        return self

    def __exit__(self, *_: object) -> None:
        self._filler.cancel()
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
        """Stop all work that can still be stopped, and say which that was."""
        labels = dict.fromkeys(each.label.lower() for each in self._filler.cancel() + self._finder.cancel())
        if "saving" in labels:
            self.say("warning", f"Cancelled {' and '.join(labels)}. {self.output.path} was not written.")
        elif labels:
            self.say("note", f"Cancelled {' and '.join(labels)}. Takes that were finished are kept.")

    def detect(self, find: Find, sensitivity: float = SENSITIVITY, opening: bool = False) -> None:
        """Add the findings that touch no gap. At the opening, given or stored gaps stand for the dropouts."""
        dropouts = not opening or (self.document.is_new and self._setup.gaps is None)
        kinds, sensitivity = (
            [FINDABLE[name] for name in parse_find(find)],
            check_sensitivity(sensitivity, find),
        )

        def work(errand: Errand) -> None:
            self._overview.wait(lambda: errand.reach(0))  # The picture comes first.
            self.output.check_source()
            with self._open() as recording:
                gaps = detect_gaps(recording, find=find, sensitivity=sensitivity, progress=errand.reach)
            errand.make_final()
            found = self._spots([gap for gap in gaps if dropouts or gap.label in kinds])
            count = self.document.add_found(found, opening)
            more = " more" * (len(self.document.project.gaps) > count)
            self.say("note", f"Detection found {count or 'no'}{more} gap{'s' * (count != 1)}.")

        self._finder.start(Errand("Detecting"), work)

    def repair(self, gap: int | None, method: str) -> None:
        """One more take of a gap; or with None, a first take of each gap that is not repaired."""
        if method not in self.repairs.methods:
            raise InputError(f"there is no method {method!r:.40}")
        document = self.document
        with document.lock:
            if gap is None:
                self._restore(document.kept.values())
            asked = document.takes if gap is None else document.sharing(gap)
            open_gaps = dict.fromkeys(number for number in asked if document.project.gaps[number] is None)
            errand = Errand("Repairing", list(open_gaps if gap is None else asked))
            if open_gaps:
                document.begin_repair(errand)
        self._filler.start(errand, lambda _: self.repairs.add_takes(errand, method, open_gaps, gap is None))

    def restore(self, gap: int) -> None:
        """Make again those takes of a gap whose samples are lost."""
        with self.document.lock:
            self.document.group_of(gap)
            self._restore(self.document.takes[gap])

    def restore_unseen(self) -> None:
        """As `restore`, once for each take of today's gaps, and the kept ones first."""
        with self.document.lock:
            unseen = {number for takes in self.document.takes.values() for number in takes} - self._checked
            self._checked |= unseen
            kept = unseen.intersection(self.document.kept.values())
            self._restore(kept)
            self._restore(unseen - kept)

    def save(self, replace: bool, hearing: Hearing = None) -> bool:
        """Save once the repairs under way are done. False means that the user must agree to `replace`."""

        def work(errand: Errand) -> None:
            def make(repairs: Sequence[Repair], _: object) -> Iterator[tuple[int, Made]]:
                return self.repairs.fetch(repairs, lambda _: errand.reach(0))

            with self.document.lock:
                project, kept = copy.copy(self.document.project), len(self.document.kept)
                remark = self._heard.remark(hearing)
            outcome = self.output.save(project, make, replace, errand.make_final)
            problems = [*filter(None, [remark]), *outcome.warnings]
            if len(problems) > _SHOWN_WARNINGS:
                print(*(f"cqtdiff: warning: {each}" for each in problems), sep="\n", file=sys.stderr)
                problems[_SHOWN_WARNINGS:] = ["the terminal has more warnings"]
            text = f"Saved {self.output.path}, with {kept} of {len(project.gaps)} gaps repaired"
            self.say("warning" if problems else "note", "; ".join([text, *problems]) + ".")

        if self.output.is_foreign() and not replace:
            return False
        self._filler.start(Errand("Saving"), work)
        return True

    def labels(self) -> str:
        with self.document.lock:
            spots = [self.document.project.spots[number] for number in self.document.takes]
        rate, track, tracks = self.recording.sample_rate, self.recording.track, self.recording.tracks
        return format_labels(with_track(spot.in_seconds(rate), track, tracks) for spot in spots)

    def picture(self, start: int, stop: int, width: int, channels: list[int], hearing: Hearing) -> Picture:
        with self._painting:
            return self.painter.picture(start, stop, width, channels, self._heard.patches(hearing))

    def sound(self, start: int, stop: int, hearing: Hearing) -> Float[np.ndarray, "channels frames"]:
        return read_finite(self._played, self._heard.patches(hearing), start, stop)

    def _restore(self, takes: Iterable[int]) -> None:
        for lost in self.repairs.lost(takes):
            spots = [spot for number in lost for spot in self.document.project.repairs[number].spots]
            self._filler.start(
                Errand("Restoring takes", spots), functools.partial(self.repairs.restore, lost)
            )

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
