"""The benchmark's jobs on whole repairs: a batch of files, a fast device, and clicks. See benchmark.py."""

import io
import itertools
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from detection import discs

from cqtdiff_jax.audio import read_audio, resample, write_audio
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.cores import CORES
from cqtdiff_jax.inference import solver

ROOT = Path(__file__).parents[2]
RATE = 44100
GAP_STARTS = (2, 4, 6, 8)
GAP_FLAGS = [word for at in GAP_STARTS for word in ("--gap", str(at), str(at + 0.1))]


class Times(NamedTuple):
    wall: float
    cpu: float


def timed(command: Sequence[str | Path], checkout: Path = ROOT) -> Times:
    """A whole process, with the package of `checkout`."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    environment = {**os.environ, "PYTHONPATH": str(checkout)}
    subprocess.run(command, check=True, capture_output=True, cwd=checkout, env=environment)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return Times(time.perf_counter() - start, sum(after[:2]) - sum(before[:2]))


def inpaint(source: Path, output: Path, *flags: str) -> list[str | Path]:
    return [sys.executable, "-m", "cqtdiff_jax", "inpaint", source, "-o", output, "--overwrite", *flags]


def stereo(music: Path | None, seconds: float, number: int = 0) -> np.ndarray:
    """Of a recording; or the demo's excerpt at falling speeds, so that it does not repeat."""
    frames = round(seconds * RATE)
    if music is not None:
        audio, rate = read_audio(music)
        return 0.7 * np.resize(resample(np.tile(audio, 2)[:, :2], rate, RATE)[number * RATE :], (frames, 2))
    mono = read_audio(ROOT / "cqtdiff_jax" / "assets" / "morning.flac")[0][:, 0]
    speeds = [1 + number / 1000 - n / 50 for n in range(frames // len(mono) + 2)]
    played = np.concatenate([resample(mono, speed, 1) for speed in speeds])[:frames]
    return np.stack([played, played[::-1]], 1)


def write_batch(folder: Path, files: int) -> Path:
    folder.mkdir()
    for number in range(files):
        write_audio(folder / f"{number:03}.wav", stereo(None, 10, number), RATE, "PCM_16")
    return folder


def batch(files: int, baseline: Path | None, no_search: bool) -> str:
    """Files of 10 s in stereo with four 100 ms gaps, in one command with a warm cache."""
    runs: dict[str, tuple[Path, list[str]]] = {"default": (ROOT, [])}
    if no_search:
        runs["--no-search"] = ROOT, ["--no-search"]
    if baseline is not None:
        runs = {"baseline": (baseline.resolve(), []), **runs}
    with tempfile.TemporaryDirectory() as name:
        folder, rates = write_batch(Path(name, "in"), files), {}
        for label, (checkout, flags) in runs.items():
            timed(inpaint(folder / "000.wav", Path(name, "warm.wav"), *GAP_FLAGS, *flags), checkout)
            times = timed(inpaint(folder, Path(name, "out"), *GAP_FLAGS, *flags), checkout)
            rates[label] = files * len(GAP_STARTS) / times.wall, times.cpu / files / len(GAP_STARTS)
    first = next(iter(rates.values()))[0]
    return "".join(
        f"\n  {label}: {rate:.2f} stereo gaps a second ({rate / first:.2f} times), {cpu:.2f} s of CPU each"
        for label, (rate, cpu) in rates.items()
    )


class SleepingDevice:
    """Stands in for the runner. It takes `seconds` for each window, and no core."""

    batch_size = 8

    def __init__(self, seconds: float) -> None:
        self.seconds, self.windows, self.spans = seconds, 0, list[tuple[float, float]]()

    def run(self, variant: Any, degradation: Any, problems: Sequence[Any], progress: Callable) -> list[Any]:
        start = time.perf_counter()
        time.sleep(self.seconds * len(problems))
        self.spans.append((start, time.perf_counter()))
        self.windows += len(problems)
        progress(len(problems))
        return [np.zeros(len(problem.y)) for problem in problems]


def feeding(files: int) -> str:
    """The same batch on a device that is just as slow as all of the host's work."""

    def run(seconds: float, source: Path) -> tuple[SleepingDevice, Times]:
        device, wall, cpu = SleepingDevice(seconds), time.perf_counter(), time.process_time()
        with mock.patch.object(solver, "Runner", lambda *_: device), redirect_stdout(io.StringIO()):
            failed = main(["inpaint", str(source), "-o", f"{name}/out", "--overwrite", *GAP_FLAGS])
        if failed:
            sys.exit("the batch failed")
        return device, Times(time.perf_counter() - wall, time.process_time() - cpu)

    with tempfile.TemporaryDirectory() as name:
        folder = write_batch(Path(name, "in"), files)
        run(0, folder / "000.wav")
        instant, host = run(0, folder)
        device, whole = run(host.wall / instant.windows, folder)
    busy = sum(stop - start for start, stop in device.spans)
    return (
        f"the host takes {1e3 * host.cpu / instant.windows:.0f} ms of CPU a window, and "
        f"{1e3 * device.seconds:.0f} ms on {CORES} cores; a device as slow is {busy / whole.wall:.1%} busy"
    )


def clicks(music: Path | None) -> str:
    """A minute of stereo with clicks of several lengths, found and repaired, against ffmpeg."""
    lines, clean = [], discs.quantised(stereo(music, 60))
    with tempfile.TemporaryDirectory() as name:
        damaged_path, output = Path(name, "in.wav"), Path(name, "out.wav")
        commands = {"ours": inpaint(damaged_path, output, "--find", "clicks")}
        if shutil.which("ffmpeg"):
            commands["adeclick"] = ["ffmpeg", "-nostdin", "-y", "-i", damaged_path, "-af", "adeclick", output]
        for count, sizes in itertools.product((300, 3000), ((2, 8), (2, 100), (100, 100))):
            damaged = discs.with_clicks(clean, count, sizes, np.random.default_rng(count))
            write_audio(damaged_path, damaged, RATE, "PCM_16")
            damaged = read_audio(damaged_path)[0]
            for label, command in commands.items():
                times = min(timed(command) for _ in range(3))
                result = read_audio(output)[0][: len(clean)]
                gain = 10 * np.log10(np.sum((damaged - clean) ** 2) / np.sum((result - clean) ** 2))
                others = np.mean((result != damaged)[damaged == clean])
                lines.append(
                    f"\n  {count} clicks of {sizes[0]} to {sizes[1]} samples, {label}: {times.wall:.2f} s "
                    f"({times.cpu:.2f} s of CPU), error {gain:.1f} dB lower, {others:.2%} of others changed"
                )
    return "".join(lines)
