"""Repairing files and folders: check them all, fill them in shared batches, and write each as it is done."""

import contextlib
import os
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cqtdiff_jax.audio import Recording
from cqtdiff_jax.audio.formats import muxer_for
from cqtdiff_jax.audio.patches import to_write
from cqtdiff_jax.audio.reading import open_quietly, open_tracks, track_name
from cqtdiff_jax.audio.recording import NoAudioError
from cqtdiff_jax.audio.writing import Written, check_tracks_output, write_tracks
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.damage.lists.tracks import gaps_in_track, track_of
from cqtdiff_jax.damage.locate import Damage, box_runs
from cqtdiff_jax.damage.remaining import CLIPPING, Remaining, find_remaining
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.ledger import Ledger, stamp
from cqtdiff_jax.files.outputs import Layout
from cqtdiff_jax.files.pictures import save_before_and_after
from cqtdiff_jax.files.pipes import piped_problems
from cqtdiff_jax.files.report import FileOutcome, describe_gaps, describe_left
from cqtdiff_jax.files.report_formats import Report
from cqtdiff_jax.files.shards import Shard
from cqtdiff_jax.inference.windows import Clipped
from cqtdiff_jax.progress import Progress
from cqtdiff_jax.repair.repairer import check_whole_number
from cqtdiff_jax.repair.tasks import Job, Restoration

MAX_TAKES = 100


@dataclass(frozen=True)
class BatchOptions:
    """What `cqtdiff inpaint` asks for, apart from the method."""

    gaps_for: Callable[[Path], Sequence[Gap] | None] | None = None
    """Gives the gaps of a file. Without it, or where it gives None, they are detected."""
    seed: int = 0
    takes: int = 1
    plot: bool = False
    report: Path | bool = False
    """Where the report goes. True puts it with the output."""
    overwrite: bool = False
    shard: Shard = field(default_factory=Shard)
    tracks: Sequence[int] | None = None
    """The audio tracks to repair, counted from 0. None means all."""
    before_naming: Callable[[], None] = lambda: None
    """Called when an output is written but still hidden. If it raises, no file is replaced."""


@dataclass(frozen=True)
class _Order:
    """One checked take that is still to be made."""

    source: Path
    damage: dict[int, Damage]
    """By track."""
    take: int
    output: Path
    request: dict[str, Any]
    """All that decides the output, by which the ledger knows it."""
    identity: tuple[int, ...] | None
    """Of the input, from before it was checked."""


def write_jobs(jobs: Sequence[Job[Recording]], path: Path) -> Written:
    """Write the finished jobs of one file, one for each repaired track. The rest of the file is kept."""
    return write_tracks([to_write(job.source, job.patches, job.cuts) for job in jobs], path)


class Batch:
    """One run of `inpaint` or `declip`. A file that fails is a `FileOutcome`; only a bad setting raises."""

    def __init__(self, layout: Layout, repairer: Restoration, options: BatchOptions) -> None:
        check_whole_number("the seed", options.seed, least=0)
        if options.takes not in range(1, MAX_TAKES + 1):
            raise InputError(f"the number of takes must be from 1 to {MAX_TAKES}, not {options.takes}")
        if layout.to_stdout and (options.takes > 1 or options.plot or options.report is True):
            raise InputError(
                "standard output takes one file; leave out --takes and --plot, and give --report a name"
            )
        self._layout, self._repairer, self._options = layout, repairer, options
        self._ledger = Ledger(layout.output if layout.to_folder else None, options.overwrite)
        self._settings = {"method": repairer.method, "seed": options.seed, **repairer.settings()}
        named = (self._settings.get(name) for name in ("model", "variant"))
        self._stamps = [stamp(Path(file)) for file in named if isinstance(file, str) and os.path.exists(file)]

    def run(self) -> Iterator[FileOutcome]:
        """Yield what became of each take of each file, as soon as it is known."""
        report = None
        if path := self._report_path():
            self._layout.claim(path, path)
            settings = {**self._settings, "output": self._layout.shown(self._layout.output)}
            report = Report(path, settings, self._options.overwrite)
        outcomes = []
        for outcome in map(self._shown, self._check_and_fill()):
            outcomes.append(outcome)
            yield outcome
        if report is not None and (len(outcomes) != 1 or outcomes[0].status != "failed"):
            report.write(outcomes, self._layout.left_out)

    def _shown(self, outcome: FileOutcome) -> FileOutcome:
        shown = self._layout.shown
        return replace(
            outcome,
            input=shown(outcome.input),
            output=outcome.output and shown(outcome.output),
            warnings=[shown(warning) for warning in outcome.warnings],
            error=outcome.error and shown(outcome.error),
        )

    def _report_path(self) -> Path | None:
        path, output, shard = self._options.report, self._layout.output, self._options.shard
        if path is False:
            return None
        if path is True:
            path = output / "report.json" if self._layout.to_folder else _beside(output, ".json")
        return path.with_stem(f"{path.stem}.shard{shard.number}") if shard.hosts > 1 else path

    def _check_and_fill(self) -> Iterator[FileOutcome]:
        files, orders = self._layout.files[self._options.shard.number :: self._options.shard.hosts], []
        with Progress("Checking", len(files), "files", show=len(files) > 1) as progress:
            for path in files:
                try:
                    orders += yield from self._check(path)
                except Exception as error:
                    if isinstance(error, NoAudioError) and not self._layout.was_named(path):
                        self._layout.left_out[path] = "it has no audio track"
                    else:
                        yield _failure(path, error)
                progress.advance()
        if orders:
            yield from self._fill(orders)

    def _check(self, path: Path) -> Generator[FileOutcome, None, list[_Order]]:
        """Yield the takes that are already done, and return the others."""
        identity = _identity(path)
        with open_tracks(path, self._options.tracks) as tracks:
            recording, gaps_for = tracks[0], self._options.gaps_for
            given = gaps_for(path) if gaps_for else None
            gaps = None if given is None else list(given)
            request = {**self._settings, "input": os.path.realpath(path), "input_stamp": stamp(path)}
            request |= {"gaps": gaps, "stamps": self._stamps}
            if recording.tracks > 1:
                request["tracks"] = [each.track for each in tracks]
            done, to_do = [], []
            for take in range(self._options.takes):
                output, take_request = self._layout.output_for(recording, take), {**request, "take": take}
                self._layout.claim(output, path)
                notes = self._ledger.finished(output, take_request)
                if self._options.plot:
                    self._layout.claim(_beside(output, ".png"), path)
                    self._ledger.finished(_beside(output, ".png"), take_request, audio=False)
                if notes is None:
                    check_tracks_output(tracks, output)
                    to_do.append((take, output, take_request))
                else:
                    if "left" not in notes:  # An earlier release wrote it.
                        self._note_left(tracks, output, notes)
                    done.append((_outcome(path, output, take, notes, done_earlier=True), take_request))
            damage = {each.track: self._locate(each, gaps) for each in tracks if to_do}
            if any(each.cuts for each in damage.values()):
                check_tracks_output(tracks, to_do[0][1], cut=True)
            for outcome, take_request in done:
                self._plot(tracks, outcome, take_request)
                yield outcome
        return [_Order(path, damage, *take, identity) for take in to_do]

    def _locate(self, recording: Recording, gaps: Sequence[Gap] | None) -> Damage:
        gaps = None if gaps is None else gaps_in_track(gaps, recording.track, recording.tracks)
        try:
            return self._repairer.locate(recording, gaps)
        except InputError as error:
            if recording.tracks == 1:
                raise
            raise InputError(f"{track_name(recording)}: {error}") from None

    def _fill(self, orders: list[_Order]) -> Iterator[FileOutcome]:
        unopened: list[FileOutcome] = []
        begun: deque[tuple[_Order, list[Job[Recording]], contextlib.ExitStack]] = deque()

        def jobs() -> Iterator[Job[Recording]]:
            for order in orders:
                try:
                    _refuse_changed(order)
                    files = contextlib.ExitStack()
                    tracks = files.enter_context(open_tracks(order.source, list(order.damage)))
                except Exception as error:
                    unopened.append(_failure(order.source, error))
                else:
                    own = [
                        Job(each, order.damage[each.track], self._options.seed, order.take) for each in tracks
                    ]
                    begun.append((order, own, files))
                    yield from own

        damages = [damage for order in orders for damage in order.damage.values()]
        gaps = sum(len(damage.anywhere) + len(box_runs(damage.boxes)) for damage in damages)
        label, unit = self._repairer.PROGRESS
        try:
            with Progress(label, gaps, unit, show=gaps > 0) as progress:
                for job in self._repairer.run(jobs(), progress.advance):
                    if job is begun[0][1][-1]:  # Jobs finish in order.
                        order, own, files = begun.popleft()
                        with files:
                            outcome = self._write(own, order)
                        yield outcome
        finally:
            for *_, files in begun:
                files.close()
        yield from unopened

    def _write(self, jobs: list[Job[Recording]], order: _Order) -> FileOutcome:
        tracks = [job.source for job in jobs]
        try:
            _refuse_changed(order)
            if errors := [job.error for job in jobs if job.error is not None]:
                raise errors[0]
            notes = self._notes(jobs, order.request["gaps"] or [])
            with self._ledger.writing(order.output, order.request, notes) as path:
                try:
                    notes["clipped_samples"], warnings = write_jobs(jobs, path)
                finally:
                    _refuse_changed(order)
                notes["warnings"] += warnings
                self._note_left(tracks, path, notes)
                self._options.before_naming()
            outcome = _outcome(order.source, order.output, order.take, notes)
            self._plot(tracks, outcome, order.request)
            if self._layout.pipes and self._layout.to_stdout:
                self._layout.pipes.send(order.output)
        except Exception as error:
            return _failure(order.source, error)
        return outcome

    def _notes(self, jobs: list[Job[Recording]], given: Sequence[Gap]) -> dict[str, Any]:
        """The gaps and warnings of all tracks. If a file has several, each says which it is of."""
        gaps, left, warnings, pipes = [], [], [], self._layout.pipes
        for job in jobs:
            recording, several = job.source, job.source.tracks > 1
            problems = (
                piped_problems(recording) if pipes and recording.path == pipes.input else recording.problems
            )
            warnings += [f"{track_name(recording)}: {problem}" for problem in problems]
            warnings += [f"track {recording.track + 1}: " * several + warning for warning in job.warnings]
            gaps += _of_track(recording, describe_gaps(job))
            left += _of_track(recording, describe_left(job))
        if len(jobs) > 1 and None in map(track_of, given) and not self._options.tracks:
            warnings.append(f"the given gaps were filled in all {len(jobs)} audio tracks; --track picks some")
        return {"sample_rate": jobs[0].source.sample_rate, "gaps": gaps, "warnings": warnings, "left": left}

    def _note_left(self, tracks: Sequence[Recording], output: Path, notes: dict[str, Any]) -> None:
        """Add to the notes what the written file still has, each with a warning."""
        found, count = [], notes.get("clipped_samples")
        clipping = not count and self._repairer.OBSERVATION is not Clipped
        for each in tracks:
            with _open_output(each, output) as written:
                found += _of_track(each, [left._asdict() for left in find_remaining(written, clipping)])
        if count:
            message = f"{count} samples were clipped to full scale"
            found.append(Remaining(CLIPPING, None, None, [], message)._asdict())
        notes["left"] = notes.get("left", []) + found
        for left in found:
            notes["warnings"].append(
                (f"track {left['track']}: " if "track" in left else "") + left["message"]
            )

    def _plot(self, tracks: list[Recording], outcome: FileOutcome, request: dict[str, Any]) -> None:
        """Of several tracks, the first that was repaired is drawn."""
        output = Path(str(outcome.output))
        picture = _beside(output, ".png")
        if not self._options.plot or self._ledger.finished(picture, request, audio=False) is not None:
            return
        number = outcome.gaps[0].get("track") if outcome.gaps else None
        before = next((each for each in tracks if each.track + 1 == number), tracks[0])
        own = [gap for gap in outcome.gaps if gap.get("track") == number]
        name = before.path.name + (f", track {number}" if number else "")
        with (
            _open_output(before, output) as after,
            self._ledger.writing(picture, request, {}, audio=False) as path,
        ):
            save_before_and_after(path, name, before, after, own)


def _outcome(
    source: Path, output: Path, take: int, notes: dict[str, Any], done_earlier: bool = False
) -> FileOutcome:
    outcome = FileOutcome(str(source), "repaired", str(output), take + 1, **notes, done_earlier=done_earlier)
    return replace(
        outcome, status="incomplete" if outcome.left else "skipped" if done_earlier else "repaired"
    )


def _of_track(recording: Recording, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [row | {"track": recording.track + 1} for row in rows] if recording.tracks > 1 else rows


def _open_output(recording: Recording, output: Path) -> Recording:
    """The track of `output` that was written from `recording`."""
    return open_quietly(output, recording.track if muxer_for(recording, output) else 0, verify=False)


def _identity(path: Path) -> tuple[int, ...] | None:
    """Changes when a file is written to or replaced, even by one of the same size and date."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _refuse_changed(order: _Order) -> None:
    if _identity(order.source) != order.identity:
        raise InputError(f"{order.source}: it changed after it was checked; run the command again")


def _beside(output: Path, suffix: str) -> Path:
    return output.with_name(output.name + suffix)


def _failure(path: Path, error: Exception) -> FileOutcome:
    """Whatever one file sets off, even a fault of ours or a library's, the other files go on."""
    foreseen = isinstance(error, InputError | OSError)
    cause = (getattr(error, "strerror", None) or error) if foreseen else f"unexpected {error!r}"
    message = " ".join(str(cause).splitlines())
    return FileOutcome(str(path), "failed", error=message if str(path) in message else f"{path}: {message}")
