"""Fit the regression of cqtdiff_jax/damage/detect/dips.py, and print its weights and its threshold.

    python scripts/detection/fit_dips.py FILE_OR_FOLDER...

The recordings are music without damage. Keep them apart from those that measure_detection.py scores. Made
dips are set against the dips that the music has of its own, and the threshold lets few of the latter pass.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import discs
import glitches
import numpy as np
from discs import RATE, Audio
from logistic import logistic_regression
from measure_detection import places

from cqtdiff_jax.damage.detect.dips import Traits, candidates

EXCERPT_SECONDS = 15
COVERED = 0.9  # The share of a made dip's error that a candidate must hold.
ROUNDS = 4
NATURAL_WEIGHT = 20.0  # Of a dip that the music has, against a made one: a false alarm spoils sound music.
FALSE_A_MINUTE = 0.1  # The candidates in undamaged music that pass the threshold.


def excerpts(paths: list[Path]) -> Iterator[Audio]:
    """All of each recording in 16 bits, from each channel in turn."""
    for path in paths:
        music = discs.load(path)
        music, count = 0.9 * music / np.abs(music).max(), max(len(music) // (EXCERPT_SECONDS * RATE), 1)
        for number, part in enumerate(np.array_split(music, count)):
            yield discs.quantised(part[:, number % part.shape[1], None])


def made_dips(clean: Audio, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """For each dip, the traits of the candidates that cover it: it shows at several widths."""
    damaged = clean.copy()
    spans = [glitches.dip(damaged, RATE, start, rng) for start in places(clean, RATE, rng)]
    found, error = list(candidates(discs.quantised(damaged)[:, 0], RATE)), (damaged - clean) ** 2
    for start, stop in spans:
        least = COVERED * error[start:stop].sum()
        if own := [c.traits for c in found if error[max(c.start, start) : min(c.stop, stop)].sum() > least]:
            yield np.array(own)


def fit(made: list[np.ndarray], natural: np.ndarray) -> Traits:
    """One candidate is enough to find a dip, so each round takes the one that the last round liked best."""
    weights = Traits(*np.eye(len(Traits._fields))[Traits._fields.index("depth")])
    labels = np.arange(len(made) + len(natural)) < len(made)
    for _ in range(ROUNDS):
        best = [traits[np.argmax(traits @ weights)] for traits in made]
        weights = Traits(
            *logistic_regression(np.r_[best, natural], labels, np.where(labels, 1.0, NATURAL_WEIGHT))[:-1]
        )
    return weights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("music", type=Path, nargs="+")
    music, rng = list(excerpts(discs.files(parser.parse_args().music))), np.random.default_rng(0)
    natural = np.array([each.traits for clean in music for each in candidates(clean[:, 0], RATE)])
    made = [traits for clean in music for traits in made_dips(clean, rng)]
    weights, minutes = fit(made, natural), sum(map(len, music)) / RATE / 60
    least = np.sort(natural @ weights)[-1 - round(FALSE_A_MINUTE * minutes)]
    print(f"_WEIGHTS = Traits{tuple(weights)}\n_LEAST_ODDS = {least:.2f}")
    passed = np.mean([(traits @ weights).max() > least for traits in made])
    print(
        f"{passed:.1%} of {len(made)} made dips pass; {minutes:.1f} minutes had {len(natural)} of their own"
    )


if __name__ == "__main__":
    main()
