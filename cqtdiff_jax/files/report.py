"""What became of each file and each of its gaps."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from cqtdiff_jax.audio.sources import corrupt_runs, holes_of
from cqtdiff_jax.damage.clipping import Clipping
from cqtdiff_jax.damage.remaining import BAD_CHECKSUM, FALLBACK, LOST_PACKETS, Remaining
from cqtdiff_jax.dsp.runs import runs_within
from cqtdiff_jax.repair.confidence import DOUBTFUL
from cqtdiff_jax.repair.donors.found import Found
from cqtdiff_jax.repair.tasks import Job, time_of_fallback


@dataclass
class FileOutcome:
    """One take of one input.

    "incomplete" means that the output still has the damage in `left`. "skipped" means that an earlier run of
    the same command finished it, and left nothing.
    """

    input: str
    status: Literal["repaired", "incomplete", "skipped", "failed"]
    output: str | None = None
    take: int | None = None
    sample_rate: int | None = None
    gaps: list[dict[str, Any]] = field(default_factory=list)
    clipped_samples: int = 0
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    left: list[dict[str, Any]] = field(default_factory=list)
    done_earlier: bool = False


def describe_gaps(job: Job) -> list[dict[str, Any]]:
    """Each run in seconds and in frames of the input, with its channels counted from 1.

    What was detected has its kind, a box has its band, and what was taken out is marked as removed.
    """
    damage, sample_rate = job.damage.listed(), job.source.sample_rate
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
            **_describe_confidence(job.confidence(start, stop)),
        }
        for start, stop, numbers, more in whole + boxes + cuts
    ]


def _describe_confidence(confidence: float | None) -> dict[str, Any]:
    return {} if confidence is None else {"confidence": confidence, "doubtful": confidence < DOUBTFUL}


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


def describe_left(job: Job) -> list[dict[str, Any]]:
    """What a job knows that it did not mend: frames that could not be read, and fills that failed."""
    rate, every = job.source.sample_rate, list(range(1, job.source.channels + 1))
    corrupt, unmended = corrupt_runs(job.source), []
    for start, stop in holes_of(job.source).tolist():
        filled = sum(int(np.diff(runs_within(runs, start, stop)).sum()) for runs in job.damage.by_channel)
        if isinstance(job.damage, Clipping) or filled < (stop - start) * len(every):
            is_corrupt = ((corrupt[:, 0] < stop) & (corrupt[:, 1] > start)).any()
            kind = BAD_CHECKSUM if is_corrupt else LOST_PACKETS
            what = "frames with a bad checksum" if is_corrupt else "lost packets"
            message = f"the {what} from {start / rate:.3f} to {stop / rate:.3f} s were not filled"
            unmended.append(Remaining(kind, start / rate, stop / rate, every, message))
    for warning in job.warnings:
        if (seconds := time_of_fallback(warning)) is not None:
            unmended.append(Remaining(FALLBACK, seconds, None, [], warning))
    return [each._asdict() for each in unmended]
