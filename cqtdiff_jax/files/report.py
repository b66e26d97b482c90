"""What became of each file, for people and as JSON."""

import bisect
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from cqtdiff_jax.atomic import refuse_existing, write_text
from cqtdiff_jax.repair.donors.found import Found
from cqtdiff_jax.repair.tasks import Job

_HEADER = {"format": "cqtdiff-repair-report", "version": 1}


@dataclass
class Outcome:
    """One take of one input. "skipped" means that an earlier run of the same command finished it."""

    input: str
    status: Literal["repaired", "skipped", "failed"]
    output: str | None = None
    take: int | None = None
    sample_rate: int | None = None
    gaps: list[dict[str, Any]] = field(default_factory=list)
    clipped_samples: int = 0
    warnings: list[str] = field(default_factory=list)
    error: str | None = None


def describe_gaps(job: Job) -> list[dict[str, Any]]:
    """Each run in seconds and in frames of the input, with its channels counted from 1.

    What was detected has its kind, a box has its band, and what was taken out is marked as removed.
    """
    damage, sample_rate = job.damage, job.source.sample_rate
    channels: dict[tuple[int, int], list[int]] = {}
    for channel, runs in enumerate(damage.by_channel, 1):
        for start, stop in runs.tolist():
            channels.setdefault((start, stop), []).append(channel)
    kinds: dict[tuple[int, int], dict[str, Any]] = {}
    for start, _, only, kind in sorted(damage.kinds, key=lambda row: row[0] - row[1]):  # The longest first.
        for channel, runs in enumerate(damage.by_channel):
            index = runs[:, 1].searchsorted(start, "right")
            if only in (-1, channel) and index < len(runs) and runs[index, 0] <= start:
                kinds.setdefault(tuple(runs[index].tolist()), {"kind": kind})
    whole = [(*run, numbers, kinds.get(run, {})) for run, numbers in sorted(channels.items())]
    every = list(range(1, len(damage.by_channel) + 1))
    boxes = [
        (start, stop, every if channel is None else [channel + 1], {"low_hz": low, "high_hz": high})
        for start, stop, channel, low, high in damage.boxes
    ]
    cuts = [(start, stop, every, {"kind": "inserted", "removed": True}) for start, stop in damage.cuts]
    return [
        {
            "start": start / sample_rate,
            "end": stop / sample_rate,
            "start_frame": start,
            "end_frame": stop,
            "channels": numbers,
            **more,
            **_describe_donors(job.donors, start, sample_rate),
        }
        for start, stop, numbers, more in whole + boxes + cuts
    ]


def _describe_donors(searched: Sequence[Found], start: int, sample_rate: int) -> dict[str, Any]:
    """Where each donor of the gap at frame `start` has its stand-in. Nothing, if none were looked for."""
    index = bisect.bisect_right(searched, start, key=lambda found: found.start) - 1
    if index < 0 or start >= (found := searched[index]).stop:
        return {}
    later = (start - found.start) / sample_rate
    donors = [
        {"start": round(seconds + later, 6), "file": file, "fit": round(fit, 3)}
        for seconds, file, fit in found.donors
    ]
    return {"donors": donors, "unmatched": found.unmatched}


def check_report_path(path: Path, settings: dict[str, Any], overwrite: bool) -> None:
    """Only the report of a run with the same output and settings is replaced unasked."""
    try:
        earlier = json.loads(path.read_bytes()) if path.is_file() else {}
        ours = earlier["format"] == _HEADER["format"] and earlier["settings"] == settings
    except (OSError, ValueError, KeyError, TypeError):
        ours = False
    refuse_existing(path, overwrite or ours)


def write_report(
    path: Path,
    settings: dict[str, Any],
    outcomes: Iterable[Outcome],
    left_out: Mapping[Path, str] | None = None,
) -> None:
    """`left_out` is what the input folders hold besides recordings, with the reasons."""
    files = [asdict(outcome) for outcome in sorted(outcomes, key=lambda o: (o.input, o.take or 0))]
    report = {**_HEADER, "settings": settings, "files": files}
    if left_out:
        report["left_out"] = [{"input": str(file), "reason": left_out[file]} for file in sorted(left_out)]
    write_text(path, json.dumps(report, indent=1) + "\n")
