"""What the search for donors gains on real recordings: docs/results.md.

    python scripts/donors/measure_donors.py JOB FOLDER CACHE

FOLDER holds whole recordings. CACHE keeps the bundled model's fills, which take most of the time.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.signal import butter, lfilter, sosfiltfilt
from trials.gaps import Remembering, Trial, trials

from cqtdiff_jax.evaluation.metrics import gap_sdr
from cqtdiff_jax.inference.classical import ClassicalSolver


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


def voices(folder: Path, solver: Remembering) -> str:
    """Gains over --no-search for gaps of 60 to 250 ms."""
    return _gains(trials(folder, 30, (0.06, 0.25)), solver)


def channels(folder: Path, solver: Remembering) -> str:
    """Gap SDR for 0.5 s of the right channel: as it is, unrelated, or made from the left with noise.

    LPC fills the remainder, so that the prediction is measured and not the model.
    """
    lpc = ClassicalSolver("lpc")
    rng, sdrs = np.random.default_rng(0), defaultdict[str, list[list[float]]](list)
    for whole in trials(folder, 1, (0.5, 0.5), channels=2):
        (trial,) = whole.excerpts(3)
        (left, right), rate = trial.clean.T, trial.rate
        late, early = (np.roll(left, round(seconds * rate)) for seconds in (0.02, -0.02))
        made = {
            "20 ms later, low-passed": lfilter([0.3], [1, -0.7], late),
            "20 ms earlier, high-passed": lfilter(*butter(2, 500, "high", fs=rate), early),
            "with an echo after 9 ms": left + 0.6 * np.roll(left, round(0.009 * rate)),
        }
        pairs = {name: np.c_[left, copy] for name, copy in made.items()}
        pairs = {
            name: pair + 0.01 * pair.std(0) * rng.normal(size=pair.shape) for name, pair in pairs.items()
        }
        pairs |= {"as it is": trial.clean, "unrelated": np.c_[left[::-1], right]}
        for name, pair in pairs.items():
            gap, case = slice(*trial.gaps[0]), trial._replace(clean=pair)
            results = [case.repaired(lpc, False, 1)[0]]
            with mock.patch("cqtdiff_jax.repair.channels.fit_crossfeed", return_value=None):
                results.append(case.repaired(lpc, False, 1)[0])
            sdrs[name].append(
                [gap_sdr(pair[gap, 1], x[gap, 1], np.ones(gap.stop - gap.start, bool)) for x in results]
            )
    return "\n".join(
        "{}: {:.1f} dB, and {:.1f} dB by a gain alone; at worst {:.1f} dB and {:.1f} dB".format(
            name, *np.mean(rows, 0), *np.min(rows, 0)
        )
        for name, rows in sdrs.items()
    )


def _correlation(audio: np.ndarray, trial: Trial, band: tuple[float, float] | None = None) -> float:
    if band is not None:
        audio = sosfiltfilt(butter(4, band, "band", fs=trial.rate, output="sos"), audio, 0)
    return np.corrcoef(audio[slice(*trial.gaps[0])].T)[0, 1]


def _image(cases: Iterable[Trial], solver: Remembering, band: tuple[float, float] | None = None) -> str:
    errors = []
    for trial in cases:
        result, _ = trial.repaired(solver, True, None, "", band)
        true, filled = (_correlation(audio, trial, band) for audio in (trial.clean, result))
        errors.append(abs(filled - true))
        print(f"{trial.name}: {true:.2f} became {filled:.2f}", flush=True)
    return f"in {len(errors)} fills it is off by {np.mean(errors):.3f}, and by {max(errors):.3f} at worst"


def image(folder: Path, solver: Remembering) -> str:
    """The correlation of left and right in gaps of 1.5 s."""
    return _image(trials(folder, 1, (1.5, 1.5), channels=2), solver)


def boxes(folder: Path, solver: Remembering) -> str:
    """The same in the band of boxes of 0.5 to 1 s, from 250 Hz to 7 kHz."""
    return _image(trials(folder, 1, (0.5, 1.0), channels=2), solver, (250, 7000))


JOBS: dict[str, Callable[[Path, Remembering], str]] = {
    job.__name__: job for job in (gains, voices, channels, image, boxes)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=JOBS, help="\n".join(f"{n}: {job.__doc__}" for n, job in JOBS.items()))
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("cache", type=Path, metavar="CACHE")
    args = parser.parse_args()
    print(JOBS[args.job](args.folder, Remembering(args.cache)))
