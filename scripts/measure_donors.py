"""What the search for donors gains on real recordings: docs/donors.md and docs/results.md.

    python scripts/measure_donors.py JOB FOLDER CACHE

FOLDER holds whole recordings. CACHE keeps the bundled model's fills, which take most of the time.
"""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from trials.gaps import Remembering, Trial, trials


def _gains(cases: Iterable[Trial], solver: Remembering) -> str:
    rows, searched = [], []
    for trial in cases:
        (alone, _), (result, job) = trial.repaired(solver, False), trial.repaired(solver, True)
        rows.append(trial.scores(result) - trial.scores(alone))
        searched += [bool(found.donors) for found in job.donors]
    gains = np.concatenate(rows)
    return (
        f"{len(gains)} gaps, {sum(searched)} with donors: "
        "MOS {:+.3f}, gap SDR {:+.2f} dB, LSD {:+.4f}; ".format(*gains.mean(0))
        + f"the worst MOS {gains[:, 0].min():+.2f}"
    )


def gains(folder: Path, solver: Remembering) -> str:
    """Gains over --no-search for gaps of 40 to 400 ms, in whole pieces and in 10 s of them."""
    whole = list(trials(folder, 10, (0.04, 0.4)))
    short = (excerpt for trial in whole for excerpt in trial.excerpts(10))
    return f"whole pieces: {_gains(whole, solver)}\n10 s: {_gains(short, solver)}"


JOBS: dict[str, Callable[[Path, Remembering], str]] = {"gains": gains}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=JOBS, help="\n".join(f"{n}: {job.__doc__}" for n, job in JOBS.items()))
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("cache", type=Path, metavar="CACHE")
    args = parser.parse_args()
    print(JOBS[args.job](args.folder, Remembering(args.cache)))
