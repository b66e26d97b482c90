"""A project in the place of a method, so that `Batch` checks, writes and reports it as any other repair."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio.reading import open_quietly
from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.damage.boxes import Box
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.damage.kinds import KINDS
from cqtdiff_jax.damage.locate import Damage
from cqtdiff_jax.dsp.runs import Runs, merge_runs
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.projects.identity import check_recording
from cqtdiff_jax.files.projects.patches import patches_of
from cqtdiff_jax.files.projects.project import Project, Repair, Spot
from cqtdiff_jax.files.projects.shelf import Shelf
from cqtdiff_jax.files.projects.storage import read_project
from cqtdiff_jax.files.projects.takes import Fills, Made, TakeMaker, remade_warning
from cqtdiff_jax.repair.repairer import Repairer
from cqtdiff_jax.repair.tasks import AnySource, Gaps, Job

Make = Callable[[Sequence[Repair], Callable[[float], None]], Iterator[tuple[int, Made]]]
"""As `Shelf.fetch`, with its way to make lost takes already given."""


@dataclass(frozen=True, eq=False)
class Replay:
    """A `Restoration` that gives each job the takes that a project keeps, and gets those from `make`."""

    PROGRESS: ClassVar[tuple[str, str]] = Repairer.PROGRESS
    OBSERVATION: ClassVar[type] = Repairer.OBSERVATION
    method: ClassVar[str] = "project"

    project: Project
    kept: dict[int, int]
    make: Make

    def settings(self) -> dict[str, Any]:
        return {"choices": digest_of_choices(self.project, self.kept)}

    def locate(self, source: Source, gaps: Gaps) -> Damage:
        """Only what changes. A gap that is left as it was may hold anything, NaN included."""
        if getattr(source, "track", 0) != (track := self.project.recording.track):
            raise InputError(f"the project is for audio track {track + 1} alone; pass --track {track + 1}")
        spots = [self.project.spots[number] for number in self.kept]

        def runs(channel: int | None) -> Runs:
            whole = (spot for spot in spots if spot.band is None)
            spans = [spot[:2] for spot in whole if channel is None or spot.channel in (None, channel)]
            return merge_runs(np.array(spans, np.int64).reshape(-1, 2))

        boxes = [Box(spot.start, spot.stop, spot.channel, *spot.band) for spot in spots if spot.band]
        found = [spot for spot in spots if spot.band is None and spot.label in KINDS]
        kinds = [(*spot[:2], -1 if spot.channel is None else spot.channel, spot.label) for spot in found]
        return Damage([runs(channel) for channel in range(source.channels)], runs(None), boxes, kinds)

    @property
    def track(self) -> int:
        """The one audio track that a batch must give it, counted from 0."""
        return self.project.recording.track

    def gaps_for(self, path: Path) -> list[Gap]:
        project = self.project
        return [project.spots[n].in_seconds(project.recording.sample_rate) for n in self.kept]

    def run(
        self, jobs: Iterable[Job[AnySource]], progress: Callable[[float], None]
    ) -> Iterator[Job[AnySource]]:
        for job in jobs:
            try:
                self._fill(job, progress)
            except Exception as error:
                job.error = error
            yield job

    def _fill(self, job: Job, progress: Callable[[float], None]) -> None:
        project, kept = self.project, self.kept
        rate, numbers = job.source.sample_rate, sorted(set(kept.values()))
        fills: Fills = {}
        rated: list[tuple[Spot, float]] = []
        for index, (repair, made) in self.make([project.repairs[number] for number in numbers], progress):
            own = [spot for spot in made if kept.get(spot) == numbers[index]]
            fills |= {spot: made[spot] for spot in own}
            rated += [(project.spots[n], repair.confidence_of[n]) for n in own if n in repair.confidence_of]
            job.warnings += [warning for warning in repair.warnings if warning not in job.warnings]
            if repair.remade:
                job.warnings.append(remade_warning(repair, [project.spots[spot] for spot in own], rate))
        for group in project.groups():
            job.patches += patches_of([(project.spots[n], fills[n]) for n in group if n in fills], rate)
        job.patches.sort(key=lambda patch: patch.start)
        job.ratings = _ratings(rated)


def _ratings(rated: Sequence[tuple[Spot, float]]) -> tuple[Runs, Float[np.ndarray, " _runs"]]:
    """As `Job.ratings`. Spots that touch are one run, with the least of their confidences."""
    spans = np.array([spot[:2] for spot, _ in rated], np.int64).reshape(-1, 2)
    runs = merge_runs(spans)
    values = np.ones(len(runs))
    np.minimum.at(values, runs[:, 1].searchsorted(spans[:, 0], "right"), [value for _, value in rated])
    return runs, values


def replay_of(path: Path, inputs: Sequence[Path], given: Repairer) -> Replay:
    """For `inpaint --project`. A project that cannot be replayed is refused here."""
    if len(inputs) != 1:
        raise InputError(f"a project is for one recording, and {len(inputs)} were given; name only that one")
    project = read_project(path)
    kept, shelf = project.kept(), Shelf(path, project)
    with open_quietly(inputs[0], project.recording.track) as recording:
        check_recording(path, project, recording)
        for repair in (project.repairs[number] for number in set(kept.values())):
            if shelf.get(repair) is None:
                try:
                    TakeMaker(recording, project.spots, given).repairer(repair.settings)
                except InputError as error:
                    raise InputError(
                        f"{shelf.folder} lacks samples that must be made again: {error}"
                    ) from None

    def make(repairs: Sequence[Repair], progress: Callable[[float], None]) -> Iterator[tuple[int, Made]]:
        with open_quietly(inputs[0], project.recording.track) as recording:
            yield from shelf.fetch(repairs, TakeMaker(recording, project.spots, given), progress)

    return Replay(project, kept, make)


def digest_of_choices(project: Project, kept: dict[int, int]) -> str:
    """Changes when the output would."""
    choices = [(project.spots[spot], project.repairs[repair].sketch) for spot, repair in kept.items()]
    return hashlib.sha256(json.dumps(choices).encode()).hexdigest()[:24]
