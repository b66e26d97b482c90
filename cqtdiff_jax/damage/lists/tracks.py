"""The audio track that a label names, as `cqtdiff detect` writes it for a file that has several."""

import re
from collections.abc import Sequence

from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.errors import InputError

_TRACK_IN_LABEL = re.compile(r"(?:^|, |\()track (\d{1,6})\b", re.IGNORECASE)


def track_of(gap: Gap) -> int | None:
    """Counted from 0, as in "silence, track 1". Of several, the last counts. None means every track."""
    numbers = _TRACK_IN_LABEL.findall(gap.label)
    return int(numbers[-1]) - 1 if numbers else None


def with_track(gap: Gap, track: int, tracks: int) -> Gap:
    """The gap with a label that keeps it to this track, whatever else the label says."""
    if tracks == 1 or track_of(gap) == track:
        return gap
    return gap._replace(label=f"{gap.label}, track {track + 1}".removeprefix(", "))


def gaps_in_track(gaps: Sequence[Gap], track: int, tracks: int) -> list[Gap]:
    """In a file with one track all gaps count: there, "track 3" is more likely a piece's number."""
    named = [track_of(gap) if tracks > 1 else None for gap in gaps]
    for gap, own in zip(gaps, named, strict=True):
        if own is not None and own not in range(tracks):
            raise InputError(
                f"the label {gap.label!r:.60} names a track that the file lacks; "
                f"it has {tracks}, counted from 1"
            )
    return [gap for gap, own in zip(gaps, named, strict=True) if own in (None, track)]
