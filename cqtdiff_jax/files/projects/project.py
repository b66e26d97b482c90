"""What a project holds: gaps, the repairs that were made of them, and which take each gap keeps.

A fill depends on the other gaps, which are no context and no donors. So spots and repairs are only ever
appended, and a repair names the spots that were gaps when it ran. Later edits cannot change what it gives.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.damage.gaps import MAX_GAP_SECONDS, Gap
from cqtdiff_jax.errors import InputError

NEAR_SECONDS = 0.5
"""A gap this close to another changes its fill."""

Choice = int | Literal["original"] | None
"""What a gap keeps: a repair's number, or the gap as it was. None means that it is not yet repaired."""
Group = tuple[int, ...]
"""The numbers of spots that share samples. They are filled together."""


class Spot(NamedTuple):
    """A gap or a box in frames. One that is moved or resized is another spot."""

    start: int
    stop: int
    channel: int | None = None
    label: str = ""
    band: tuple[float, float] | None = None

    @classmethod
    def of(cls, gap: Gap, source: Source) -> "Spot":
        """`gap` must have passed `locate_damage`."""
        start = min(round(gap.start * source.sample_rate), source.frames - 1)
        stop = min(max(round(gap.end * source.sample_rate), start + 1), source.frames)
        band = gap.band and (float(gap.band[0]), min(float(gap.band[1]), source.sample_rate / 2))
        return cls(start, stop, gap.channel, gap.label, band)

    def in_seconds(self, sample_rate: int) -> Gap:
        return Gap(self.start / sample_rate, self.stop / sample_rate, self.channel, self.label, self.band)

    def overlaps(self, other: "Spot") -> bool:
        shared = None in (self.channel, other.channel) or self.channel == other.channel
        return shared and self.start < other.stop and other.start < self.stop


class Identity(NamedTuple):
    """Tells one recording from another, whatever its name and tags."""

    sample_rate: int
    channels: int
    frames: int
    track: int = 0
    digest: str = ""
    """The SHA-256 of all samples. Version 1 has none."""
    sketch: tuple[float, ...] = ()
    """Sums that rounding hardly changes: of all samples of a lossy file, or version 1's four levels."""

    def spot(self, start: Any, stop: Any, channel: Any = None, label: Any = "", band: Any = None) -> Spot:
        """A spot of this recording, from values that a page or a file gave."""
        if type(start) is not int or type(stop) is not int or not isinstance(label, str):
            raise InputError("a gap needs whole numbers of frames, and text for its label")
        if stop <= start:
            raise InputError("a gap must end after it starts")
        if start < 0 or stop > self.frames:
            raise InputError(f"a gap must lie between 0 and {self.frames / self.sample_rate:.6f} s")
        if stop - start > MAX_GAP_SECONDS * self.sample_rate:
            raise InputError(f"a gap may last {MAX_GAP_SECONDS} s at most; zoom in, and mark only the damage")
        if channel is not None and (type(channel) is not int or channel not in range(self.channels)):
            raise InputError(f"a gap must be in one of the recording's {self.channels} channels")
        if band is not None:
            highest = self.sample_rate / 2
            pair = isinstance(band, list | tuple) and len(band) == 2
            if not (pair and {*map(type, band)} <= {int, float} and 0 <= band[0] < band[1] <= highest):
                raise InputError(f"a box needs a lower and then a higher frequency, from 0 to {highest:g} Hz")
            band = None if band[1] - band[0] == highest else (float(band[0]), float(band[1]))
        return Spot(start, stop, channel, label, band)


class SpotDonor(NamedTuple):
    """Where the stand-in for a spot starts, in a reference or, with no `file`, in the recording itself."""

    spot: int
    seconds: float
    file: str | None
    fit: float


@dataclass(frozen=True)
class Repair:
    """One job of a `Repairer`, which made one take of each of its spots."""

    settings: dict[str, Any]
    seed: int
    take: int
    spots: tuple[int, ...]
    damaged: tuple[tuple[int, int], ...]
    """The spots that were gaps at the time, as ranges of their numbers with the end excluded."""
    sketch: tuple[float, ...] = ()
    """A few sums over the fills, which tell whether making them again gave the same."""
    warnings: tuple[str, ...] = ()
    donors: tuple[SpotDonor, ...] = ()
    confidences: tuple[float | None, ...] = ()
    """How far the fill of each of its spots can be trusted, from 0 to 1. Version 1 has none."""
    samples: str = ""
    """The digest that names the file of its samples. Version 1 has none."""
    remade: Literal["alike", "different"] | None = None
    """How its samples came out, if the first ones were lost and it was made again."""

    @functools.cached_property
    def confidence_of(self) -> dict[int, float]:
        """By spot, for those that have one."""
        rated = zip(self.spots, self.confidences, strict=False)
        return {spot: value for spot, value in rated if value is not None}


@dataclass
class Project:
    recording: Identity
    spots: list[Spot] = field(default_factory=list)
    repairs: list[Repair] = field(default_factory=list)
    gaps: dict[int, Choice] = field(default_factory=dict)
    """The spots that are gaps now."""
    saved: dict[str, Any] = field(default_factory=dict)
    """The editor's last output, which it may replace unasked."""

    def span_of(self, donor: SpotDonor) -> tuple[int, int]:
        start, spot = round(donor.seconds * self.recording.sample_rate), self.spots[donor.spot]
        return start, start + spot.stop - spot.start

    def groups(self) -> list[Group]:
        """All gaps, in the order in which their groups begin."""
        groups: list[list[int]] = []
        reaching: list[list[int]] = []
        for number in sorted(self.gaps, key=lambda number: (*self.spots[number][:2], number)):
            spot = self.spots[number]
            reaching = [group for group in reaching if any(self.spots[n].stop > spot.start for n in group)]
            met = [group for group in reaching if any(spot.overlaps(self.spots[n]) for n in group)]
            if not met:
                met = [[]]
                groups += met
                reaching += met
            for other in met[1:]:
                met[0] += other
                other.clear()
            met[0].append(number)
        return [tuple(group) for group in groups if group]

    def takes(self) -> dict[int, list[int]]:
        """For each gap, in order of time, the numbers of the repairs that filled it."""
        in_order = sorted(self.gaps, key=lambda number: (*self.spots[number][:2], number))
        takes: dict[int, list[int]] = {number: [] for number in in_order}
        for index, repair in enumerate(self.repairs):
            for number in repair.spots:
                takes.get(number, []).append(index)
        return takes

    def kept(self) -> dict[int, int]:
        """For each spot that changes in the output, the repair that fills it."""
        choices = ((number, self.gaps[number]) for group in self.groups() for number in group)
        return {number: choice for number, choice in choices if isinstance(choice, int)}


def shared_takes(group: Group, takes: dict[int, list[int]]) -> list[int]:
    """The repairs that filled all of a group."""
    return sorted(set(takes[group[0]]).intersection(*(takes[number] for number in group[1:])))


def as_ranges(numbers: Iterable[int]) -> tuple[tuple[int, int], ...]:
    ranges: list[tuple[int, int]] = []
    for number in sorted(numbers):
        first = ranges.pop()[0] if ranges and ranges[-1][1] == number else number
        ranges.append((first, number + 1))
    return tuple(ranges)


def from_ranges(ranges: Iterable[tuple[int, int]]) -> list[int]:
    return [number for first, last in ranges for number in range(first, last)]
