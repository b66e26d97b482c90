"""Train recipes on `piano`'s data for the same CPU time each, to see which learns most for its compute.

    python scripts/ablations/train_recipes.py DATA RUNS [NAME ...] [--core-minutes 45]

Each run is configs/piano.py with one change. A trial measures the CPU time of a step, which sets the run's
steps and so its learning rate's fall. The same command resumes. Compiling is outside the budget.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

from cqtdiff_jax import InputError, train
from cqtdiff_jax.cache import enable_compilation_cache
from cqtdiff_jax.models.storage.workdir import RUN_FILE, read_run
from cqtdiff_jax.training.config import load_config

CHANGES = {
    "paper": "model.recipe=paper",
    "edm2": "model.recipe=edm2",
    "flow": "model.recipe=flow",
    "conditional": "model.recipe=conditional",
    "transformer": "model.network=transformer",
}
_TRIAL = ("steps=60", "log_every=10", "evaluate.every=0")


class CpuClock:
    """A callback that notes this process's CPU time, the loader's included, at each line of the log."""

    def __init__(self) -> None:
        self._readings: list[tuple[int, float]] = []

    def __call__(self, step: int, figures: dict[str, Any], model: Any) -> None:
        self._readings.append((step, time.process_time()))

    def seconds_a_step(self) -> float | None:
        if len(self._readings) < 2:
            return None
        (first, start), (last, end) = self._readings[0], self._readings[-1]
        return (end - start) / (last - first)


def steps_for(core_minutes: float, overrides: list[str], data: Path) -> int:
    clock = CpuClock()
    with tempfile.TemporaryDirectory() as trial:
        if signal := train(load_config("piano", [*overrides, *_TRIAL]), data, trial, [clock]).signal:
            raise SystemExit(128 + signal)
    cost = clock.seconds_a_step()
    assert cost
    return max(round(60 * core_minutes / cost), 1)


def main(args: argparse.Namespace) -> None:
    enable_compilation_cache()
    for name in args.names or CHANGES:
        workdir, overrides, clock = args.runs / name, [CHANGES[name], *args.set], CpuClock()
        if (workdir / RUN_FILE).exists():
            steps = read_run(workdir)["config"]["steps"]
            print(f"{name}: {workdir} keeps the {steps} steps of the budget that it began with", flush=True)
        else:
            steps = steps_for(args.core_minutes, overrides, args.data)
        config = load_config("piano", [*overrides, f"steps={steps}"])
        if signal := train(config, args.data, workdir, [clock]).signal:
            raise SystemExit(128 + signal)
        if cost := clock.seconds_a_step():
            print(
                f"{name}: {steps} steps of {cost:.3f} s, or {steps * cost / 60:.1f} core-minutes", flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA", help="train/ of `prepare_music.py --model piano`")
    parser.add_argument("runs", type=Path, metavar="RUNS", help="a folder for the workdirs")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(CHANGES)} (default: all)")
    parser.add_argument("--core-minutes", type=float, default=45.0, help="for each run (default: 45)")
    parser.add_argument("--set", nargs="+", default=[], metavar="FIELD=VALUE", help="as in `cqtdiff train`")
    args = parser.parse_args()
    if not set(args.names) <= set(CHANGES) or not 0 < args.core_minutes < float("inf"):
        parser.error(f"give names of {', '.join(CHANGES)}, and a positive --core-minutes")
    try:
        main(args)
    except InputError as error:
        parser.exit(1, f"error: {error}\n")
