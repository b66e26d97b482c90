"""What became of each file, for people and as JSON."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from cqtdiff_jax.atomic import refuse_existing, write_text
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
    """Each filled run in seconds and in frames, with its channels counted from 1. A box has its band too."""
    damage, sample_rate = job.damage, job.source.sample_rate
    channels: dict[tuple[int, int], list[int]] = {}
    for channel, runs in enumerate(damage.by_channel, 1):
        for start, stop in runs.tolist():
            channels.setdefault((start, stop), []).append(channel)
    no_band: dict[str, float] = {}
    whole = [(start, stop, numbers, no_band) for (start, stop), numbers in sorted(channels.items())]
    every = list(range(1, len(damage.by_channel) + 1))
    boxes = [
        (start, stop, every if channel is None else [channel + 1], {"low_hz": low, "high_hz": high})
        for start, stop, channel, low, high in damage.boxes
    ]
    return [
        {
            "start": start / sample_rate,
            "end": stop / sample_rate,
            "start_frame": start,
            "end_frame": stop,
            "channels": numbers,
            **band,
        }
        for start, stop, numbers, band in whole + boxes
    ]


def check_report_path(path: Path, settings: dict[str, Any], overwrite: bool) -> None:
    """Only the report of a run with the same output and settings is replaced unasked."""
    try:
        earlier = json.loads(path.read_bytes()) if path.is_file() else {}
        ours = earlier["format"] == _HEADER["format"] and earlier["settings"] == settings
    except (OSError, ValueError, KeyError, TypeError):
        ours = False
    refuse_existing(path, overwrite or ours)


def write_report(path: Path, settings: dict[str, Any], outcomes: Iterable[Outcome]) -> None:
    files = [asdict(outcome) for outcome in sorted(outcomes, key=lambda o: (o.input, o.take or 0))]
    write_text(path, json.dumps({**_HEADER, "settings": settings, "files": files}, indent=1) + "\n")
