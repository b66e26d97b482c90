"""How a repair is written. A task is a generator that yields windows and is sent their restored signals.

So a chain of windows reads as a plain loop, while the engine batches the windows of many chains and files.
"""

import re
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from cqtdiff_jax.audio import Patch
from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.damage.locate import Damage
from cqtdiff_jax.dsp.runs import Runs
from cqtdiff_jax.inference.windows import (
    SURROUNDINGS_SECONDS,
    Geometry,
    Signal,
    Window,
)
from cqtdiff_jax.repair.donors.found import Found

AnySource = TypeVar("AnySource", bound=Source)
Result = TypeVar("Result")

Gaps: TypeAlias = Iterable[Sequence[Any]] | None
Task = Generator[list[Window], list[Signal], Result]
Rest: TypeAlias = Callable[[], None]
"""Work on the host that a part leaves for another core. It must not read the job's source."""


class Part(NamedTuple):
    """A task that has not started, and what the engine needs to know of it beforehand."""

    task: Task[Rest | None]
    samples: int
    """The samples that the task holds in memory while it runs."""
    windows: int
    """About how many windows it will ask for."""
    work: float
    """Its share of the job's gaps or passages, for the progress bar."""


Plan = Iterator[Iterable[Part]]
"""A job's stages. The parts of one run in any order, and the plan goes on when all of them are done."""


@dataclass(eq=False)
class Job(Generic[AnySource]):
    """One take of one recording. Its tasks add the patches and warnings, or the error that stopped it."""

    source: AnySource
    damage: Damage
    seed: int
    take: int = 0
    patches: list[Patch] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: Exception | None = None
    cuts: list[tuple[int, int]] = field(default_factory=list)
    """The runs that the output leaves out."""
    only: Sequence[tuple[int, int]] | None = None
    """Damage outside these spans need not be filled. It is still no context, and no donor."""
    donors: list[Found] = field(default_factory=list)
    """For each stretch of gaps that was searched for, in order of time."""
    ratings: tuple[Runs, np.ndarray] | None = None
    """The runs that were filled, boxes included, and the confidence of each."""

    def confidence(self, start: int, stop: int) -> float | None:
        """From 0 to 1: the least of the fills between two samples. None if no fill there was rated."""
        if self.ratings is None:
            return None
        runs, values = self.ratings
        first, last = runs[:, 1].searchsorted(start, "right"), runs[:, 0].searchsorted(stop)
        return round(float(values[first:last].min()), 3) if first < last else None

    def wants(self, start: int, stop: int) -> bool:
        return self.only is None or any(first < stop and start < last for first, last in self.only)

    def site(self, geometry: Geometry, offset: int) -> "Site":
        return Site(self.source.sample_rate, geometry, offset, (self.seed, self.take), self.warnings)


class Restoration(Protocol):
    """What a batch of files runs: a `Repairer`, a `Declipper`, or the `Replay` of a project."""

    PROGRESS: ClassVar[tuple[str, str]]
    """The progress bar's label and unit."""
    OBSERVATION: ClassVar[type]
    """The kind of damage that it mends."""

    @property
    def method(self) -> str: ...

    def settings(self) -> dict[str, Any]:
        """What decides the result, besides the method, the seed and the input."""

    def locate(self, source: Source, gaps: Gaps) -> Damage:
        """Find or check the damage. Bad input is refused here, before any model loads."""

    def run(
        self, jobs: Iterable[Job[AnySource]], progress: Callable[[float], None]
    ) -> Iterator[Job[AnySource]]:
        """Yield each job in order, with its patches or its error."""


@dataclass(frozen=True)
class Site:
    """What a task needs to know of the audio that it was handed."""

    sample_rate: int
    geometry: Geometry
    offset: int
    """The sample of the recording at which the audio starts."""
    key: tuple[int, ...]
    """The seed and take, and then the channel."""
    warnings: list[str] = field(default_factory=list)
    brief: bool = False
    """Whether the gaps are brief, and so not worth a filter between channels."""

    def in_channel(self, channel: int) -> "Site":
        return replace(self, key=(*self.key, channel))

    def seed(self, place: int) -> int:
        """A seed that depends on the key and the place in the recording, and on nothing else."""
        return int(np.random.SeedSequence([*self.key, self.offset + place]).generate_state(1)[0])

    def surroundings(self, start: int, stop: int) -> slice:
        reach = round(SURROUNDINGS_SECONDS * self.sample_rate)
        return slice(max(start - reach, 0), stop + reach)

    def warn(self, place: int, problem: str) -> None:
        """Say that a fill failed, and what took its place."""
        message = f"the fill at {(self.offset + place) / self.sample_rate:.3f} s {problem}"
        if message not in self.warnings:
            self.warnings.append(message)


def time_of_fallback(warning: str) -> float | None:
    """The second that a warning from `Site.warn` names, also after a project stored it, or else None."""
    match = re.match(r"the fill at (\d+\.\d+) s ", warning)
    return float(match[1]) if match else None
