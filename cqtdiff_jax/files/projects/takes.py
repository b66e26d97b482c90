"""Running a project's repairs: new ones for the editor, and old ones whose samples were lost."""

import contextlib
import dataclasses
import functools
import itertools
import json
import os
import re
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio import Recording
from cqtdiff_jax.audio.patches import read_patched
from cqtdiff_jax.damage.locate import Damage, locate_damage
from cqtdiff_jax.dsp.runs import merge_runs
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.projects.patches import patch_of
from cqtdiff_jax.files.projects.project import NEAR_SECONDS, Repair, Spot, SpotDonor, from_ranges
from cqtdiff_jax.repair.repairer import Repairer
from cqtdiff_jax.repair.tasks import Job

_NO_SETTINGS = ("batch_size", "find", "sensitivity", "close")  # They do not change a fill.
_MODEL_SETTINGS = ("model", "variant", "steps", "dtype", "search", "references")
_SKETCH_SUMS = 4
_ROUNDING = 1e-3  # Of the fills' norm: what another device or batch size may change.

Fills = dict[int, Float[np.ndarray, "_frames _channels"]]
"""By spot. Channels that a spot leaves alone are zero."""


class Made(NamedTuple):
    repair: Repair
    """With its sketch, warnings and donors."""
    fills: Fills


def settings_of(repairer: Repairer, method: str) -> dict[str, Any]:
    """What decides a take besides its seed and gaps. Files go by their names, so that a project can move."""
    skipped = (*_NO_SETTINGS, *(() if method == "diffusion" else _MODEL_SETTINGS))
    names = [each.name for each in dataclasses.fields(Repairer) if each.name[0] != "_"]
    return {name: _portable(getattr(repairer, name)) for name in names if name not in skipped} | {
        "method": method
    }


def _portable(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_portable(each) for each in value]
    return Path(os.path.abspath(value)).name if isinstance(value, str | os.PathLike) else value


class TakeMaker:
    """Runs repairs on one recording. `given` has the command line's settings, the only source of paths."""

    def __init__(self, recording: Recording, spots: Sequence[Spot], given: Repairer) -> None:
        self._recording, self._spots, self._given = recording, spots, given
        self._repairers = {json.dumps(settings_of(given, given.method), sort_keys=True): given}
        self._damage = functools.lru_cache(maxsize=4)(self._locate)

    def repairer(self, settings: dict[str, Any]) -> Repairer:
        """Raises InputError for settings that cannot be had."""
        key = json.dumps(settings, sort_keys=True)
        if key not in self._repairers:
            own = {name: self._setting(name, value) for name, value in settings.items()}
            self._repairers[key] = Repairer(**own, batch_size=self._given.batch_size)
        return self._repairers[key]

    def _setting(self, name: str, value: Any) -> Any:
        """A project may be a stranger's and a config file is code, so it never gets to name a file."""
        given = settings_of(self._given, "diffusion")
        if name not in given:
            raise InputError(f"a take has the setting {name!r:.40}, which is unknown here; upgrade cqtdiff")
        if name != "method" and value == given[name]:
            return getattr(self._given, name)
        is_name = isinstance(value, str) and re.fullmatch(r"[\w-]+", value) and not os.path.lexists(value)
        is_plain = not value or isinstance(value, int | float) or value == getattr(Repairer, name, None)
        if name == "method" or is_name or is_plain:
            return value
        files = " ".join(map(str, value)) if isinstance(value, list) else value
        raise InputError(f"a take was made with --{name.removesuffix('s')} {files}; pass that again")

    def make(
        self, repairs: Sequence[Repair], progress: Callable[[float], None]
    ) -> Iterator[tuple[int, Made]]:
        """Yield each repair's place in `repairs`, and its result. `progress` is told of gaps done."""
        alike: dict[Repairer, list[int]] = {}
        for index, repair in enumerate(repairs):
            alike.setdefault(self.repairer(repair.settings), []).append(index)
        for repairer, indexes in alike.items():
            jobs = repairer.run((self._job(repairs[index]) for index in indexes), progress)
            with contextlib.closing(cast(Generator[Job, None, None], jobs)):
                for index, job in zip(indexes, jobs, strict=True):
                    if job.error is not None:
                        raise job.error
                    yield index, self._result(repairs[index], job)

    def make_again(
        self, repairs: Sequence[Repair], progress: Callable[[float], None]
    ) -> Iterator[tuple[int, Made]]:
        """As `make`, for repairs whose samples were lost. Each result says how it compares with those."""
        for index, (repair, fills) in self.make(repairs, progress):
            old = repairs[index]
            alike = old.remade != "different" and _same_but_for_rounding(repair.sketch, old.sketch)
            remade = dataclasses.replace(repair, samples="", remade="alike" if alike else "different")
            yield index, Made(remade, fills)

    def _locate(self, damaged: tuple[tuple[int, int], ...]) -> Damage:
        gaps = [
            self._spots[number].in_seconds(self._recording.sample_rate) for number in from_ranges(damaged)
        ]
        # Its warnings are about the whole recording, and would be repeated with every take.
        return dataclasses.replace(locate_damage(self._recording, gaps), warnings=())

    def _job(self, repair: Repair) -> Job[Recording]:
        # Neighbours go as one span, so that a thousand clicks are quick to look up.
        reach = round(NEAR_SECONDS * self._recording.sample_rate)
        spans = merge_runs(
            np.array([self._spots[number][:2] for number in repair.spots]) + np.array([0, reach])
        )
        only = [(start, stop - reach) for start, stop in spans.tolist()]
        return Job(self._recording, self._damage(repair.damaged), repair.seed, repair.take, only=only)

    def _result(self, repair: Repair, job: Job) -> Made:
        fills = {}
        for number in repair.spots:
            spot = self._spots[number]
            samples = read_patched(job.source, job.patches, spot.start, spot.stop)
            fills[number] = np.where(patch_of(spot, samples).where, samples, 0.0)
        notes: dict[str, Any] = {"warnings": tuple(job.warnings), "donors": tuple(self._donors(repair, job))}
        notes["confidences"] = tuple(job.confidence(*self._spots[number][:2]) for number in repair.spots)
        return Made(dataclasses.replace(repair, sketch=_sketch(fills.values()), **notes), fills)

    def _donors(self, repair: Repair, job: Job) -> Iterator[SpotDonor]:
        for found, number in itertools.product(job.donors, repair.spots):
            if found.start <= (start := self._spots[number].start) < found.stop:
                later = (start - found.start) / job.source.sample_rate
                for seconds, file, fit in found.donors:
                    yield SpotDonor(
                        number, round(float(seconds + later), 6), _portable(file), round(float(fit), 3)
                    )


def _sketch(fills: Iterable[np.ndarray]) -> tuple[float, ...]:
    """The norm, and then sums with random signs. The old generator's numbers never change."""
    samples, random = np.concatenate([fill.ravel() for fill in fills]), np.random.RandomState(0)
    sums = [np.sum(samples * (2 * random.randint(2, size=len(samples)) - 1)) for _ in range(_SKETCH_SUMS)]
    return tuple(float(f"{value:.9g}") for value in (np.sqrt(np.sum(samples**2)), *sums))


def _same_but_for_rounding(one: Sequence[float], other: Sequence[float]) -> bool:
    return len(one) == len(other) and np.allclose(one, other, rtol=0, atol=_ROUNDING * one[0])


def remade_warning(repair: Repair, spots: Sequence[Spot], sample_rate: int) -> str:
    """For the takes that `repair` made again of `spots`."""
    more = f", like {len(spots) - 1} after it," if len(spots) > 1 else ""
    outcome = "differs by rounding at most" if repair.remade == "alike" else "is not the one that was chosen"
    seconds = min(spot.start for spot in spots) / sample_rate
    return f"the take at {seconds:.3f} s{more} had lost its samples and was made again; it {outcome}"
