"""Time and peak memory of `cqtdiff inpaint` on long stereo files, made by looping the demo's excerpt.

python scripts/benchmarks/measure_long_files.py [--minutes 6 60] [--dropouts 20] [--detect] [OPTION ...]

Other options go to `cqtdiff inpaint`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

from cqtdiff_jax.files.demo import EXCERPT

GAP_SECONDS = 0.1


def write_damaged(path: Path, minutes: float, dropouts: int) -> list[float]:
    """Write a 16-bit file with evenly spread dropouts, and return the seconds at which they start."""
    excerpt, rate = soundfile.read(EXCERPT, dtype="int16")
    excerpt = excerpt[rate // 10 : -rate // 10]  # Looped, its fades would be dropouts.
    loops = max(round(minutes * 60 * rate / len(excerpt)), 1)
    length = round(GAP_SECONDS * rate)
    starts = np.linspace(0, loops * len(excerpt), dropouts + 2)[1:-1].astype(int)
    loop_of, offsets = np.divmod(starts, len(excerpt))
    offsets = offsets.clip(length, len(excerpt) - 2 * length)
    with soundfile.SoundFile(path, "w", rate, 2, "PCM_16") as file:
        for loop in range(loops):
            block = excerpt.copy()
            for offset in offsets[loop_of == loop]:
                block[offset : offset + length] = 0
            file.write(block)
    return ((loop_of * len(excerpt) + offsets) / rate).tolist()


def measure(command: list[str]) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak resident megabytes of a whole process."""
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} failed")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - started, usage.ru_utime + usage.ru_stime, peak_bytes / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--minutes", type=float, nargs="+", default=[6, 60])
    parser.add_argument("--dropouts", type=int, nargs="+", default=[20], help="how many, of 100 ms each")
    parser.add_argument("--format", choices=["wav", "flac"], default="wav")
    parser.add_argument("--detect", action="store_true", help="have the gaps found, not listed")
    args, passed_on = parser.parse_known_args()

    print("| Minutes | Gaps filled | Wall (s) | CPU (s) | Peak memory (MB) |\n|---|---|---|---|---|")
    for minutes in args.minutes:
        for dropouts in args.dropouts:
            with tempfile.TemporaryDirectory() as name:
                folder = Path(name)
                damaged, labels = folder / f"damaged.{args.format}", folder / "gaps.txt"
                starts = write_damaged(damaged, minutes, dropouts)
                labels.write_text("".join(f"{start:.7f}\t{start + GAP_SECONDS:.7f}\n" for start in starts))
                command = [
                    sys.executable,
                    "-m",
                    "cqtdiff_jax",
                    "inpaint",
                    str(damaged),
                    "-o",
                    f"{folder}/out/",
                ]
                command += ["--report", *([] if args.detect else ["--gaps", str(labels)]), *passed_on]
                wall, cpu, megabytes = measure(command)
                filled = len(json.loads((folder / "out/report.json").read_text())["files"][0]["gaps"])
                print(f"| {minutes:g} | {filled} | {wall:.1f} | {cpu:.1f} | {megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main()
