"""Where a recording is damaged."""

from typing import NamedTuple

MAX_GAP_SECONDS = 30


class Gap(NamedTuple):
    """A stretch to fill, from `start` up to `end` in seconds. Times are rounded to the nearest sample."""

    start: float
    end: float
    channel: int | None = None
    """Counted from 0; None means all channels."""
    label: str = ""
    band: tuple[float, float] | None = None
    """The lowest and highest frequency of the damage in Hz; None means all frequencies."""
