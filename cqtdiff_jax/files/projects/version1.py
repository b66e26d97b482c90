"""Version 1 of the project, which has no digest of its recording, no samples, and choices that it implies."""

import collections
import hashlib
import itertools
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cqtdiff_jax.audio import Recording
from cqtdiff_jax.cache import cache_folder
from cqtdiff_jax.damage.detect.dropouts import detect_gaps
from cqtdiff_jax.damage.kinds import FINDABLE, KINDS
from cqtdiff_jax.files.projects.project import Choice, Project, Repair, Spot, shared_takes

_PROBES, _PROBE_FRAMES = 4, 4096
_PROBE_TOLERANCE = 1e-3  # Decoders of lossy files differ in their rounding.
_SIDE_SECONDS = 0.05
_DROPOUT_LEVEL = 0.1  # Of the sound beside it.


def explicit_choices(project: Project) -> dict[int, Choice]:
    """Gaps that overlapped had one choice, and where none was made they kept their first take."""
    takes, choices = project.takes(), dict(project.gaps)
    for group in project.groups():
        shared = shared_takes(group, takes)
        made = (choices[number] for number in group if choices[number] in ("original", *shared))
        choices |= dict.fromkeys(group, next(made, min(shared, default=None)))
    return choices


def cached_samples(repair: Repair, spots: Sequence[Spot]) -> Path:
    """Where the editor kept a repair's samples, until they had been 30 days unused."""
    key = json.dumps([1, [spots[number] for number in repair.spots], repair.sketch])
    return cache_folder() / "takes" / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npy"


def has_levels(recording: Recording, levels: Sequence[float]) -> bool:
    """The level at four places was all that identified a recording."""
    starts = [recording.frames * (2 * n + 1) // (2 * _PROBES) for n in range(_PROBES)]
    probes = (recording.read(start, start + _PROBE_FRAMES) for start in starts)
    found = [float(np.abs(np.nan_to_num(probe, posinf=0, neginf=0)).mean()) for probe in probes]
    return len(levels) == _PROBES and np.allclose(levels, found, _PROBE_TOLERANCE, 1e-7)


def absent_finding(project: Project, recording: Recording) -> Spot | None:
    """A gap that was detected in the project's recording, and whose damage is not in this one.

    Every dropout must be there. Of a faint kind, such as clicks, half will do, as detectors change.
    """
    findings = [n for n in project.takes() if project.spots[n].label in KINDS and not project.spots[n].band]
    unseen = [number for number in findings if not _is_dropout(project.spots[number], recording)]
    if not unseen:
        return None
    counts = collections.Counter(project.spots[number].label for number in findings)
    find = [name for name, label in FINDABLE.items() if label in counts]
    found = np.array([Spot.of(gap, recording)[:2] for gap in detect_gaps(recording, find=find)]).reshape(
        -1, 2
    )

    def is_damaged(spot: Spot) -> bool:
        return bool(np.any((found[:, 0] < spot.stop) & (spot.start < found[:, 1])))

    absent: collections.Counter[str] = collections.Counter()
    for number in unseen:
        spot, origins = project.spots[number], _origins(project, number)
        if not (is_damaged(spot) or any(is_damaged(old) or _is_dropout(old, recording) for old in origins)):
            absent[spot.label] += 1
            if spot.label not in FINDABLE.values() or 2 * absent[spot.label] > counts[spot.label]:
                return spot
    return None


def _is_dropout(spot: Spot, recording: Recording) -> bool:
    """Whether the middle of the spot is silent, held or not finite, whatever today's detector makes of it."""
    if spot.label in FINDABLE.values():
        return False
    side, quarter = round(_SIDE_SECONDS * recording.sample_rate), (spot.stop - spot.start) // 4
    channels = slice(None) if spot.channel is None else [spot.channel]
    whole = recording.read(max(spot.start - side, 0), spot.stop + side)[:, channels]
    if not np.isfinite(whole).all():
        return True
    middle = recording.read(spot.start + quarter, spot.stop - quarter)[:, channels]
    return bool(middle.std(axis=0).max() <= _DROPOUT_LEVEL * whole.std(axis=0).max())


def _origins(project: Project, number: int) -> list[Spot]:
    """The spots that this one may have been. A moved gap kept its label, and went first in the list."""
    line, ahead = [project.spots[number]], set(itertools.takewhile(lambda n: n != number, project.gaps))
    for old in (project.spots[other] for other in reversed(range(number)) if other not in ahead):
        if old.label == line[0].label and any(_may_become(old, new) for new in line):
            line.append(old)
    return line[1:]


def _may_become(old: Spot, new: Spot) -> bool:
    return old.stop - old.start == new.stop - new.start or (old.start < new.stop and new.start < old.stop)
