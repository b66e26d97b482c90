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
from cqtdiff_jax.audio.patches import Patched
from cqtdiff_jax.audio.reading import open_quietly, open_tracks, track_name
from cqtdiff_jax.audio.recording import NoAudioError
from cqtdiff_jax.audio.writing import Written, check_tracks_output, write_tracks
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.damage.lists.tracks import gaps_in_track, track_of
from cqtdiff_jax.damage.locate import Damage, box_runs
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.ledger import Ledger, stamp
from cqtdiff_jax.files.outputs import Layout
from cqtdiff_jax.files.pictures import save_before_and_after
from cqtdiff_jax.files.pipes import piped_problems
from cqtdiff_jax.files.report import Outcome, check_report_path, describe_gaps, write_report
from cqtdiff_jax.files.shards import Shard
from cqtdiff_jax.progress import Progress
from cqtdiff_jax.repair.repairer import Repairer, check_whole_number
from cqtdiff_jax.repair.tasks import Job

MAX_TAKES = 100


@dataclass(frozen=True)
class Options:
    """What `cqtdiff inpaint` asks for, apart from the method."""

    gaps_for: Callable[[Path], Sequence[Gap]] | None = None
    """Gives the gaps of a file. None detects them."""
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
    recipe: dict[str, Any]


def write_jobs(jobs: Sequence[Job[Recording]], path: Path) -> Written:
    """Write the finished jobs of one file, one for each repaired track. The rest of the file is kept."""
    return write_tracks([Patched(job.source, job.patches, job.cuts) for job in jobs], path)


class Batch:
    """One run of `inpaint` or `declip`. A file that fails is an `Outcome`; only a bad setting raises."""

    def __init__(self, layout: Layout, repairer: Repairer, options: Options) -> None:
        check_whole_number("the seed", options.seed, least=0)
        if options.takes not in range(1, MAX_TAKES + 1):
            raise InputError(f"the number of takes must be from 1 to {MAX_TAKES}, not {options.takes}")
        if layout.to_stdout and (options.takes > 1 or options.plot or options.report is True):
            raise InputError(
                "standard output takes one file; leave out --takes and --plot, and give --report a name"
            )
        self._layout, self._repairer, self._options = layout, repairer, options
        self._ledger = Ledger(layout.output if layout.to_folder else None, options.overwrite)
        self._settings: dict[str, Any] = {"method": repairer.method, "seed": options.seed}
        self._settings |= repairer._restoration.settings()
        self._stamps = []
        if repairer.method == "diffusion":
            self._settings |= {} if repairer.search else {"search": False}
            for name in ("model", "variant", "steps", "dtype"):
                value = getattr(repairer, name)
                if (name, value) == ("dtype", "auto"):  # Released ledgers hold the default as None.
                    value = None
                self._settings[name] = value if isinstance(value, int | None) else str(value)
                if isinstance(value, str | Path) and os.path.exists(value):
                    self._stamps.append(stamp(Path(value)))

    def run(self) -> Iterator[Outcome]:
        """Yield what became of each take of each file, as soon as it is known."""
        report, settings = (
            self._report_path(),
            {**self._settings, "output": self._layout.shown(self._layout.output)},
        )
        if report is not None:
            self._layout.claim(report, report)
            check_report_path(report, settings, self._options.overwrite)
        outcomes = []
        for outcome in map(self._shown, self._check_and_fill()):
            outcomes.append(outcome)
            yield outcome
        if report is not None and (len(outcomes) != 1 or outcomes[0].status != "failed"):
            write_report(report, settings, outcomes, self._layout.left_out)

    def _shown(self, outcome: Outcome) -> Outcome:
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

    def _check_and_fill(self) -> Iterator[Outcome]:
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

    def _check(self, path: Path) -> Generator[Outcome, None, list[_Order]]:
        """Yield the takes that are already done, and return the others."""
        with open_tracks(path, self._options.tracks) as tracks:
            recording, gaps_for = tracks[0], self._options.gaps_for
            gaps = None if gaps_for is None else list(gaps_for(path))
            recipe = {**self._settings, "input": os.path.realpath(path), "input_stamp": stamp(path)}
            recipe |= {"gaps": gaps, "stamps": self._stamps}
            if recording.tracks > 1:
                recipe["tracks"] = [each.track for each in tracks]
            done, to_do = [], []
            for take in range(self._options.takes):
                output, take_recipe = self._layout.output_for(recording, take), {**recipe, "take": take}
                self._layout.claim(output, path)
                notes = self._ledger.finished(output, take_recipe)
                if self._options.plot:
                    self._layout.claim(_beside(output, ".png"), path)
                    self._ledger.finished(_beside(output, ".png"), take_recipe, audio=False)
                if notes is None:
                    check_tracks_output(tracks, output)
                    to_do.append((take, output, take_recipe))
                else:
                    done.append((Outcome(str(path), "skipped", str(output), take + 1, **notes), take_recipe))
            damage = {each.track: self._locate(each, gaps) for each in tracks if to_do}
            if any(each.cuts for each in damage.values()):
                check_tracks_output(tracks, to_do[0][1], cut=True)
            for outcome, take_recipe in done:
                self._plot(tracks, outcome, take_recipe)
                yield outcome
        return [_Order(path, damage, *take) for take in to_do]

    def _locate(self, recording: Recording, gaps: Sequence[Gap] | None) -> Damage:
        gaps = None if gaps is None else gaps_in_track(gaps, recording.track, recording.tracks)
        try:
            return self._repairer._restoration.locate(recording, gaps)
        except InputError as error:
            if recording.tracks == 1:
                raise
            raise InputError(f"{track_name(recording)}: {error}") from None

    def _fill(self, orders: list[_Order]) -> Iterator[Outcome]:
        unopened: list[Outcome] = []
        begun: deque[tuple[_Order, list[Job[Recording]], contextlib.ExitStack]] = deque()

        def jobs() -> Iterator[Job[Recording]]:
            for order in orders:
                try:
                    if stamp(order.source) != order.recipe["input_stamp"]:
                        raise InputError("it changed after it was checked; run the command again")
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
        label, unit = self._repairer._restoration.PROGRESS
        try:
            with Progress(label, gaps, unit, show=gaps > 0) as progress:
                for job in self._repairer._run(jobs(), progress.advance):
                    if job is begun[0][1][-1]:  # Jobs finish in order.
                        order, own, files = begun.popleft()
                        with files:
                            outcome = self._write(own, order)
                        yield outcome
        finally:
            for *_, files in begun:
                files.close()
        yield from unopened

    def _write(self, jobs: list[Job[Recording]], order: _Order) -> Outcome:
        if errors := [job.error for job in jobs if job.error is not None]:
            return _failure(order.source, errors[0])
        notes = self._notes(jobs, order.recipe["gaps"] or [])
        try:
            with self._ledger.writing(order.output, order.recipe, notes) as path:
                notes["clipped_samples"], warnings = write_jobs(jobs, path)
                notes["warnings"] += warnings
                self._options.before_naming()
            outcome = Outcome(str(order.source), "repaired", str(order.output), order.take + 1, **notes)
            self._plot([job.source for job in jobs], outcome, order.recipe)
            if self._layout.pipes and self._layout.to_stdout:
                self._layout.pipes.send(order.output)
        except Exception as error:
            return _failure(order.source, error)
        return outcome

    def _notes(self, jobs: list[Job[Recording]], given: Sequence[Gap]) -> dict[str, Any]:
        """The gaps and warnings of all tracks. If a file has several, each says which it is of."""
        gaps, warnings, pipes = [], [], self._layout.pipes
        for job in jobs:
            recording, several = job.source, job.source.tracks > 1
            problems = (
                piped_problems(recording) if pipes and recording.path == pipes.input else recording.problems
            )
            warnings += [f"{track_name(recording)}: {problem}" for problem in problems]
            warnings += [f"track {recording.track + 1}: " * several + warning for warning in job.warnings]
            gaps += [gap | {"track": recording.track + 1} if several else gap for gap in describe_gaps(job)]
        if len(jobs) > 1 and None in map(track_of, given) and not self._options.tracks:
            warnings.append(f"the given gaps were filled in all {len(jobs)} audio tracks; --track picks some")
        return {"sample_rate": jobs[0].source.sample_rate, "gaps": gaps, "warnings": warnings}

    def _plot(self, tracks: list[Recording], outcome: Outcome, recipe: dict[str, Any]) -> None:
        """Of several tracks, the first that was repaired is drawn."""
        output = Path(str(outcome.output))
        picture = _beside(output, ".png")
        if not self._options.plot or self._ledger.finished(picture, recipe, audio=False) is not None:
            return
        number = outcome.gaps[0].get("track") if outcome.gaps else None
        before = next((each for each in tracks if each.track + 1 == number), tracks[0])
        own = [gap for gap in outcome.gaps if gap.get("track") == number]
        runs = sorted({(gap["start_frame"], gap["end_frame"]) for gap in own})
        cuts = [(gap["start_frame"], gap["end_frame"]) for gap in own if gap.get("removed")]
        name = before.path.name + (f", track {number}" if number else "")
        with (
            open_quietly(output, before.track if muxer_for(before, output) else 0) as after,
            self._ledger.writing(picture, recipe, {}, audio=False) as path,
        ):
            save_before_and_after(path, name, before, after, runs, cuts)


def _beside(output: Path, suffix: str) -> Path:
    return output.with_name(output.name + suffix)


def _failure(path: Path, error: Exception) -> Outcome:
    """Whatever one file sets off, even a fault of ours or a library's, the other files go on."""
    foreseen = isinstance(error, InputError | OSError)
    cause = (getattr(error, "strerror", None) or error) if foreseen else f"unexpected {error!r}"
    message = " ".join(str(cause).splitlines())
    return Outcome(str(path), "failed", error=message if str(path) in message else f"{path}: {message}")
