"""Fit the confidence of a fill to Zimtohrli's MOS, or check it on other recordings.

    python scripts/donors/fit_confidence.py CACHE --fit MUSIC SPEECH
    python scripts/donors/fit_confidence.py CACHE --check MUSIC

Each is a folder of whole recordings. CACHE keeps the bundled model's fills and their scores.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr
from trials.records import ScoredFill, records

from cqtdiff_jax.repair.confidence import CEILING, DOUBTFUL, confidence, features

SHORT_SECONDS = 0.4


def table(fills: list[ScoredFill]) -> tuple[np.ndarray, np.ndarray]:
    rows = [features(f.filled.T, f.gap.start, f.gap.stop, f.rate, max(f.fits, default=0.0)) for f in fills]
    return np.array(rows), np.array([fill.mos for fill in fills])


def fit(music: Path, speech: Path, cache: Path) -> None:
    sets = (music, 10, (0.04, SHORT_SECONDS)), (music, 6, (SHORT_SECONDS, 2.0)), (speech, 30, (0.06, 0.25))
    rows, scores = table([fill for folder, *gaps in sets for fill in records(folder, cache, *gaps)])
    weights = np.linalg.lstsq(rows, np.log(CEILING - scores))[0]
    print(f"WEIGHTS = {tuple(weights.round(3).tolist())}, from {len(rows)} fills")


def check(music: Path, cache: Path) -> None:
    rows, scores = table(list(records(music, cache, 12, (0.04, 2.0))))
    values, seconds = np.array([confidence(row) for row in rows]), np.exp(rows[:, 1])
    for name, among in {"all": seconds > 0, "short": seconds < SHORT_SECONDS}.items():
        mos, count = scores[among], int(among.sum())
        worst = np.argsort(mos)[: round(count / 10)]
        for order, key in {"confidence": values[among], "length": -seconds[among]}.items():
            held = np.isin(worst, np.argsort(key)[: round(count / 5)]).sum()
            print(
                f"{name} {count} fills, by {order}: the last fifth holds {held} of the worst {len(worst)}; "
                f"rank correlation {spearmanr(key, mos)[0]:.2f}"
            )
    marked = values < DOUBTFUL
    doubtful, others = scores[marked].mean(), scores[~marked].mean()
    print(f"{marked.sum()} are doubtful, with a mean MOS of {doubtful:.2f} against {others:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cache", type=Path, metavar="CACHE")
    parser.add_argument("--fit", type=Path, nargs=2, metavar=("MUSIC", "SPEECH"))
    parser.add_argument("--check", type=Path, metavar="MUSIC")
    args = parser.parse_args()
    if args.fit:
        fit(args.fit[0], args.fit[1], args.cache)
    if args.check:
        check(args.check, args.cache)
