"""What a search tells of each gap."""

from typing import NamedTuple

SHORTEST_GAP_SECONDS = 0.03
"""Shorter gaps are well filled from their edges, and are searched for only if there are references."""

LONG_GAP_SECONDS = 0.3
"""From here on, a fill without donors is little more than the sound around the gap, held."""


class Donor(NamedTuple):
    """A passage that stands in for a gap."""

    seconds: float
    """Where it starts, in its own recording."""
    file: str | None
    """The reference that it is in; None for the recording that is being repaired."""
    fit: float
    """How well its surroundings match the gap's: 1 is exactly, and 0 is no better than chance."""


class Found(NamedTuple):
    """The donors of the gaps between two frames, best first. There are none if nothing fitted."""

    start: int
    stop: int
    donors: tuple[Donor, ...]
    unmatched: bool
    """Whether this is a long gap that found none."""
    exact: bool = False
    """Whether the samples were pasted from a reference that holds the very same ones."""
