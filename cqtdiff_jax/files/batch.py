"""Repairing files and folders: check them all, fill them in shared batches, and write each as it is done."""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cqtdiff_jax.audio import Recording, check_output, open_audio, write_patched
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.damage.locate import Damage, box_runs
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.ledger import Ledger, stamp
from cqtdiff_jax.files.outputs import Layout
from cqtdiff_jax.files.pictures import save_before_and_after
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


@dataclass(frozen=True)
class _Order:
    """One checked take that is still to be made."""

    source: Path
    damage: Damage
    take: int
    output: Path
    recipe: dict[str, Any]


class Batch:
    """One run of `inpaint` or `declip`. A file that fails is an `Outcome`; only a bad setting raises."""

    def __init__(self, layout: Layout, repairer: Repairer, options: Options) -> None:
        check_whole_number("the seed", options.seed, least=0)
        if options.takes not in range(1, MAX_TAKES + 1):
            raise InputError(f"the number of takes must be from 1 to {MAX_TAKES}, not {options.takes}")
        self._layout, self._repairer, self._options = layout, repairer, options
        self._ledger = Ledger(layout.output if layout.to_folder else None, options.overwrite)
        self._settings: dict[str, Any] = {"method": repairer.method, "seed": options.seed}
        self._settings |= repairer._restoration.settings()
        self._stamps = []
        if repairer.method == "diffusion":
            for name in ("model", "variant", "steps", "dtype"):
                value = getattr(repairer, name)
                if (name, value) == ("dtype", "auto"):  # Released ledgers hold the default as None.
                    value = None
                self._settings[name] = value if isinstance(value, int | None) else str(value)
                if isinstance(value, str | Path) and os.path.exists(value):
                    self._stamps.append(stamp(Path(value)))

    def run(self) -> Iterator[Outcome]:
        """Yield what became of each take of each file, as soon as it is known."""
        report, settings = self._report_path(), {**self._settings, "output": str(self._layout.output)}
        if report is not None:
            self._layout.claim(report, report)
            check_report_path(report, settings, self._options.overwrite)
        outcomes = []
        for outcome in self._check_and_fill():
            outcomes.append(outcome)
            yield outcome
        if report is not None and (len(outcomes) != 1 or outcomes[0].status != "failed"):
            write_report(report, settings, outcomes)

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
                    yield _failure(path, error)
                progress.advance()
        if orders:
            yield from self._fill(orders)

    def _check(self, path: Path) -> Generator[Outcome, None, list[_Order]]:
        """Yield the takes that are already done, and return the others."""
        with open_audio(path) as recording:
            gaps_for = self._options.gaps_for
            gaps = None if gaps_for is None else list(gaps_for(path))
            recipe = {**self._settings, "input": os.path.realpath(path), "input_stamp": stamp(path)}
            recipe |= {"gaps": gaps, "stamps": self._stamps}
            done, to_do = [], []
            for take in range(self._options.takes):
                output, take_recipe = self._layout.output_for(recording, take), {**recipe, "take": take}
                self._layout.claim(output, path)
                notes = self._ledger.finished(output, take_recipe)
                if self._options.plot:
                    self._layout.claim(_beside(output, ".png"), path)
                    self._ledger.finished(_beside(output, ".png"), take_recipe)
                if notes is None:
                    check_output(recording, output)
                    to_do.append((take, output, take_recipe))
                else:
                    done.append((Outcome(str(path), "skipped", str(output), take + 1, **notes), take_recipe))
            damage = self._repairer._restoration.locate(recording, gaps) if to_do else None
            for outcome, take_recipe in done:
                self._plot(recording, outcome, take_recipe)
                yield outcome
        return [] if damage is None else [_Order(path, damage, *take) for take in to_do]

    def _fill(self, orders: list[_Order]) -> Iterator[Outcome]:
        open_jobs: dict[Job[Recording], _Order] = {}
        unopened: list[Outcome] = []

        def jobs() -> Iterator[Job[Recording]]:
            for order in orders:
                try:
                    if stamp(order.source) != order.recipe["input_stamp"]:
                        raise InputError("it changed after it was checked; run the command again")
                    job = Job(open_audio(order.source), order.damage, self._options.seed, order.take)
                except Exception as error:
                    unopened.append(_failure(order.source, error))
                else:
                    open_jobs[job] = order
                    yield job

        gaps = sum(len(order.damage.anywhere) + len(box_runs(order.damage.boxes)) for order in orders)
        label, unit = self._repairer._restoration.PROGRESS
        try:
            with Progress(label, gaps, unit, show=gaps > 0) as progress:
                for job in self._repairer._run(jobs(), progress.advance):
                    with job.source:
                        outcome = self._write(job, open_jobs.pop(job))
                    yield outcome
        finally:
            for job in open_jobs:
                job.source.close()
        yield from unopened

    def _write(self, job: Job[Recording], order: _Order) -> Outcome:
        if job.error is not None:
            return _failure(order.source, job.error)
        rate = job.source.sample_rate
        notes: dict[str, Any] = {"sample_rate": rate, "gaps": describe_gaps(job)}
        try:
            with self._ledger.writing(order.output, order.recipe, notes) as path:
                notes["clipped_samples"] = int(write_patched(job.source, path, job.patches))
                notes["warnings"] = job.warnings
            outcome = Outcome(str(order.source), "repaired", str(order.output), order.take + 1, **notes)
            self._plot(job.source, outcome, order.recipe)
        except Exception as error:
            return _failure(order.source, error)
        return outcome

    def _plot(self, recording: Recording, outcome: Outcome, recipe: dict[str, Any]) -> None:
        output = Path(str(outcome.output))
        picture = _beside(output, ".png")
        if self._options.plot and self._ledger.finished(picture, recipe) is None:
            runs = sorted({(gap["start_frame"], gap["end_frame"]) for gap in outcome.gaps})
            with open_audio(output) as repaired, self._ledger.writing(picture, recipe, {}) as path:
                save_before_and_after(path, recording.path.name, recording, repaired, runs)


def _beside(output: Path, suffix: str) -> Path:
    return output.with_name(output.name + suffix)


def _failure(path: Path, error: Exception) -> Outcome:
    """Whatever one file sets off, even a fault of ours or a library's, the other files go on."""
    foreseen = isinstance(error, InputError | OSError)
    cause = (getattr(error, "strerror", None) or error) if foreseen else f"unexpected {error!r}"
    message = " ".join(str(cause).splitlines())
    return Outcome(str(path), "failed", error=message if str(path) in message else f"{path}: {message}")
