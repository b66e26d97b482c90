"""What a repair asks of its method: windows in, signals out. Nothing here imports JAX."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax.damage.boxes import Box

SURROUNDINGS_SECONDS = 0.5
"""How much audio on each side of a gap says what level and stereo image its fill should have."""

MAX_PEAK_RATIO = 2.0
"""A fill may peak 6 dB above its surroundings."""

Signal = Float[np.ndarray, " _samples"]
Mask = Bool[np.ndarray, " _samples"]


class Missing(NamedTuple):
    """Gaps. The window is zero where it is not known."""

    known: Mask
    donor: Signal | None = None
    """A similar passage, aligned with the window, for a solver that `takes_donors`."""


class Unaided(NamedTuple):
    """As `Missing`, at a model's rate, but the result holds the sampler's own samples and nothing else."""

    known: Mask


class Boxed(NamedTuple):
    """Boxes in time and frequency, with samples counted from the window's start."""

    boxes: Sequence[Box]


class Clipped(NamedTuple):
    """Samples at or beyond these levels were cut off there. Each is one number, or one for each sample."""

    low: float | Signal
    high: float | Signal


class Degraded(NamedTuple):
    """What the variant's own degradation made of a window, which need not be audio."""

    y: np.ndarray


Observation = Missing | Unaided | Boxed | Clipped | Degraded


class Window(NamedTuple):
    """A mono piece of a recording, at the recording's rate and level, and what has happened to it."""

    samples: Signal
    observation: Observation
    sample_rate: int
    seed: int
    warn: Callable[[str], None] = warnings.warn
    """Is told when the result had to be replaced."""


@dataclass(frozen=True)
class Geometry:
    """The windows that a solver takes, in samples at the recording's rate."""

    max_gap: int
    """The most missing samples that one window can fill."""
    context: int
    """The samples that are needed on each side of them."""
    length: int | None = None
    """The length of every window, or None if they are cut to fit."""

    def fits(self, extent: int, missing: int) -> bool:
        """Whether one window can fill `missing` samples that are spread over `extent`."""
        room = self.max_gap if self.length is None else self.length - 2 * self.context
        return missing <= self.max_gap and extent <= room

    def around(self, start: int, stop: int, total: int) -> slice:
        """The window for one target, kept within audio of `total` samples."""
        if self.length is None:
            return slice(max(start - self.context, 0), min(stop + self.context, total))
        first = max(min((start + stop - self.length) // 2, total - self.length), 0)
        return slice(first, min(first + self.length, total))

    @property
    def lead(self) -> int:
        """The context of a window that has all of it on one side."""
        return self.context if self.length is None else self.length - self.max_gap


class Solver(Protocol):
    """The one step of a repair that depends on the method. Several threads may call it at once."""

    @property
    def batch_size(self) -> int:
        """The engine hands over windows in multiples of this number while it has enough."""

    @property
    def takes_donors(self) -> bool:
        """Whether it guides the fill with a window's donor. If not, donors are blended in afterwards."""

    def geometry(self, sample_rate: int) -> Geometry: ...

    def takes_box(self, length: int, sample_rate: int) -> bool:
        """Whether a box this long should come as `Boxed`. If not, its time is filled as a gap."""

    def solve(self, windows: Sequence[Window], progress: Callable[[float], None]) -> list[Signal]:
        """Return each window restored, telling `progress` of windows done, in fractions."""


def is_wild(result: Signal, given: Signal) -> bool:
    """Whether a model's result is not finite, or far louder than what it was given."""
    return not np.abs(result).max() <= MAX_PEAK_RATIO * np.abs(given).max()
