"""Time the training step and the samplers on the first device, in each formulation of the convolution.

python scripts/measure_accelerator.py [--config musicnet] [--minutes 8] [--only step] [--convolutions folded]

It prints a table in Markdown, and needs no download, since the weights and the audio are random. Each row has
a process of its own, which is stopped when it has used half of the time that is left. The device's default
formulation comes first. Compiled programs are cached, so a second run gets further.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from cqtdiff_jax.cli.train import add_overrides

PROGRAMS = {
    "guided": "A guided evaluation",
    "step": "The training step, for each example",
    "kriging": "A window by kriging, with one gap",
}
WORKER = Path(__file__).with_name("time_program.py")
_SPARE_SHARE = 0.03  # of the time limit, for a stopped process to give back its memory
_LEAST_SECONDS = 10  # No program loads and runs in less.


def ask(arguments: list[str], seconds: float, convolution: str = "auto") -> dict[str, Any] | None:
    """The worker's last answer, or None if it gave none in time. A failure is {"error": its last words}."""
    command, environment = [sys.executable, str(WORKER), *arguments], {"CQTDIFF_CONVOLUTION": convolution}
    try:
        done = subprocess.run(command, capture_output=True, timeout=seconds, env=os.environ | environment)
    except subprocess.TimeoutExpired as late:
        output = late.stdout or b""
    else:
        output, words = done.stdout, done.stderr.decode(errors="replace").strip()
        if done.returncode:
            print(words, file=sys.stderr)
            return {"error": f"exit code {done.returncode}: {words.rpartition(chr(10))[2][:200]}"}
    for line in reversed(output.splitlines()):
        with contextlib.suppress(ValueError):  # Libraries print there too.
            return dict(json.loads(line))
    return None


def cells(found: dict[str, Any], peak: float | None) -> str:
    rate = found["flops"] / found["seconds"]
    share = f"{rate / peak:.1%}" if peak else "unknown"
    return f"{1e3 * found['seconds']:.1f} ms | {found['bytes'] / 1e9:.3g} GB | {rate / 1e12:.3g} | {share}"


def measure(args: argparse.Namespace) -> int:
    deadline = time.monotonic() + 60 * args.minutes * (1 - _SPARE_SHARE)
    settings = [args.config, *args.overrides]
    device = ask(["device", *settings], deadline - time.monotonic())
    if device is None or "error" in device:
        sys.exit(
            "nothing was measured: " + (device["error"] if device else "the device did not start in time")
        )
    convolutions = args.convolutions or device["convolutions"]
    if unknown := set(convolutions) - set(device["convolutions"]):
        sys.exit(f"no convolution {min(unknown)}; choose from {', '.join(device['convolutions'])}")

    print(f"`{' '.join(settings)}` {device['words']}. Memory is the compiler's count for the program.")
    print("The rate counts only the network's products, as direct convolutions need them.\n")
    print("| Program | Convolution | Time | Memory | TFLOP/s | Share of the peak |\n" + "|---" * 6 + "|")
    rows = [(program, convolution) for convolution in convolutions for program in args.only]
    left_out, failures = [], []
    for number, (program, convolution) in enumerate(rows, 1):
        seconds = (deadline - time.monotonic()) / (1 if number == len(rows) else 2)
        found = ask([program, *settings], seconds, convolution) if seconds >= _LEAST_SECONDS else None
        name = f"`{program}` with `{convolution}`"
        if found is None:
            why = f"stopped after {seconds:.0f} s" if seconds >= _LEAST_SECONDS else "not started"
            left_out.append(f"{name} ({why})")
        elif "error" in found:
            failures.append(f"{name} failed with {found['error']}")
        else:
            print(f"| {PROGRAMS[program]} | `{convolution}` | {cells(found, device['peak'])} |", flush=True)
    if left_out:
        print(f"\nLeft out for lack of time: {', '.join(left_out)}.")
        print("To get them, give more `--minutes`, or choose with `--only` and `--convolutions`.")
    for failure in failures:
        print(f"\n{failure}")
    return 1 if failures or len(left_out) == len(rows) else 0


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--config", default="musicnet", help="a training config (default: musicnet)")
    parser.add_argument("--minutes", type=float, default=8, help="the time limit (default: 8)")
    parser.add_argument("--only", nargs="+", choices=PROGRAMS, default=list(PROGRAMS), help="these programs")
    parser.add_argument("--convolutions", nargs="+", metavar="NAME", help="these formulations")
    add_overrides(parser)
    args = parser.parse_args(argv)
    if not 0 < args.minutes <= 24 * 60:
        parser.error("--minutes must be above 0, and at most a day")
    return measure(args)


if __name__ == "__main__":
    sys.exit(main())
