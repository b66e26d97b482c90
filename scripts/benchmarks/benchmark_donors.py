"""The benchmark's jobs on the search for donors: its cost in a song and in an hour. See benchmark.py."""

import resource
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from benchmarks.benchmark_repair import RATE, inpaint, stereo, timed

GAP_SECONDS = (0.1, 0.3, 0.1, 0.3, 1.0)


def _write(path: Path, music: Path | None, minutes: int, gaps: int) -> list[str]:
    """The same minute over and over, so that every gap has all its donors. Returns the gaps' flags."""
    minute = stereo(music, 60)
    with soundfile.SoundFile(path, "w", RATE, 2, "PCM_16") as file:
        for _ in range(minutes):
            file.write(minute)
    starts = (np.arange(gaps) + np.random.default_rng(0).uniform(0.2, 0.8, gaps)) * 60 * minutes / gaps
    ends = starts + np.resize(GAP_SECONDS, gaps)
    return [word for gap in zip(starts, ends, strict=True) for word in ("--gap", *map(str, gap))]


def search(music: Path | None) -> str:
    """Ten gaps in five minutes of stereo, as whole processes with a warm cache."""
    with tempfile.TemporaryDirectory() as name:
        source, output = Path(name, "in.wav"), Path(name, "out.wav")
        gaps = _write(source, music, 5, 10)
        timed(inpaint(source, output, *gaps[:3]))
        on, off = (timed(inpaint(source, output, *gaps, *flags)) for flags in ([], ["--no-search"]))
    return (
        f"{on.wall:.1f} s, {on.wall / off.wall:.2f} times as long as with --no-search; "
        f"{on.cpu:.1f} s of CPU, {on.cpu / off.cpu:.2f} times as much"
    )


def search_hour(music: Path | None) -> str:
    """100 gaps in an hour of stereo."""
    with tempfile.TemporaryDirectory() as name:
        source = Path(name, "in.wav")
        times = timed(inpaint(source, Path(name, "out.wav"), *_write(source, music, 60, 100)))
    gigabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    return f"{times.wall:.0f} s, {times.cpu:.0f} s of CPU, peak memory {gigabytes:.2f} GB"
