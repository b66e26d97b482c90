"""Measure what the trained weigher adds over a plain rule with twelve constants.

    python scripts/donors/compare_weigher.py TUNING SCORING CACHE

The first two are folders of whole pieces that the weigher was not trained on. The rule's constants are fitted
to gaps in TUNING, by the weigher's own loss. In each gap of SCORING, both then blend the same donors into the
same fill. CACHE keeps the bundled model's fills.
"""

import argparse
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from train_weigher import train
from trials.gaps import Remembering, Trial, trials
from weigher.examples import DONORS, example

from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.repair.donors.blend import giving_way, synthesise
from cqtdiff_jax.repair.donors.candidates import Candidates
from cqtdiff_jax.repair.donors.evidence import Array, Evidence, gather, power_of
from cqtdiff_jax.repair.donors.index import Indexes
from cqtdiff_jax.repair.donors.search import Search, Searched
from cqtdiff_jax.repair.donors.weigher import Mix, trained_weights, weigh

GAP_SECONDS, TUNING_GAPS, SCORING_GAPS = (0.1, 1.5), 8, 20
STEPS, LEARNING_RATE = 750, 0.05
# Columns of the evidence. Each is a logarithm.
MISS_IN_BAND, MISS_OVERALL = 1, 3  # Of `by_donor`: how far its levels are from the context's.
DEPTH, LEFT_OVER = 0, 13  # Of `shared`: the time to the nearest edge, and what the coherent fill leaves.
FIRST_GUESS = {
    "sharpness": [2.0, 4.0],
    "edges": [0.0],
    "repeats": [[-1.0, -3.0], [-2.0, -3.0]],
    "near": [[-1.0, -1.5], [-1.0, -1.5]],
    "offset": [0.0],
}


def plain_rule(constants: Mapping[str, Array], evidence: Evidence, xp: Any = np) -> Mix:
    """The coherent fill where it explains the context, the model's near the edges, and else the donors.

    The donors that match the context best count most. Gains and levels each have their own two fades.
    """

    def fades(name: str, column: int) -> list[Array]:
        return [0.5 + 0.5 * xp.tanh((a + b * evidence.shared[..., column]) / 2) for a, b in constants[name]]

    misses = evidence.by_donor[..., np.array([MISS_IN_BAND, MISS_OVERALL])] @ constants["sharpness"]
    shares = xp.exp(misses.min(-1, keepdims=True) - misses)
    shares = shares / shares.sum(-1, keepdims=True)
    level = (shares * (evidence.donor_levels + constants["edges"] * evidence.edge_errors)).sum(-1)
    (repeats, repeats_level), (near, near_level) = fades("repeats", LEFT_OVER), fades("near", DEPTH)
    level += near_level * (evidence.other_levels[..., 0] - level)
    level += repeats_level * (evidence.other_levels[..., 1] - level)
    return Mix(near * (1 - repeats), repeats, power_of(level + constants["offset"], xp), shares)


class Choice(NamedTuple):
    """A gap with donors, and what both rules choose from. The fill is scaled as the blend scales it."""

    trial: Trial
    filled: np.ndarray
    near: slice
    scale: float
    fill: np.ndarray
    wanted: np.ndarray
    candidates: Candidates


def choices(folder: Path, count: int, solver: Remembering) -> Iterator[Choice]:
    for trial in trials(folder, count, GAP_SECONDS):
        (filled, _), reach = trial.repaired(solver, False), solver.geometry(trial.rate).length
        searched = Searched(ArraySource(trial.clean, trial.rate), np.array(trial.gaps).copy, Indexes())
        intact = np.ones(len(filled), bool)
        for start, stop in trial.gaps:
            intact[start:stop] = False
        for start, stop in trial.gaps:
            near = slice(max(start - reach, 0), stop + reach)
            known, gap = intact[near], slice(start - near.start, stop - near.start)
            _, passages = Search(searched, [], 0, False).run(filled[near].T * known, known, near.start, gap)
            if passages:
                wanted, scale = np.zeros_like(known), float(filled[near][known].std())
                wanted[gap] = True
                fill = (filled[near].T - filled[near][known].mean()) * (known | wanted) / scale
                donors = [each._replace(audio=each.audio * each.intact / scale) for each in passages]
                if candidates := Candidates.of(fill, known, wanted, donors, trial.rate):
                    own = trial._replace(gaps=[(start, stop)])
                    yield Choice(own, filled, near, scale, fill, wanted, candidates)


def tuned(folder: Path, solver: Remembering) -> dict[str, np.ndarray]:
    pool = [
        example(each.candidates, each.fill + (each.trial.clean - each.filled)[each.near].T / each.scale)
        for each in choices(folder, TUNING_GAPS, solver)
        if len(each.candidates.donors) == DONORS
    ]
    print(f"{len(pool)} gaps tune the rule", flush=True)
    first = {name: np.array(values, np.float32) for name, values in FIRST_GUESS.items()}
    return train(plain_rule, first, pool, STEPS, LEARNING_RATE, np.random.default_rng(0))


def scores(choice: Choice, constants: dict[str, np.ndarray]) -> np.ndarray:
    """MOS, gap SDR and LSD: without donors, by the plain rule and by the weigher."""
    (evidence, unit), results = gather(choice.candidates), [choice.filled]
    for mix in (plain_rule(constants, evidence), weigh(trained_weights(), evidence)):
        mix = giving_way(mix._replace(power=mix.power * unit), choice.candidates, evidence.seconds_inside)
        change = synthesise(choice.candidates, mix, choice.fill, choice.wanted)
        results.append(choice.filled.copy())
        results[-1][choice.near] += choice.scale * change.T
    return np.concatenate([choice.trial.scores(result) for result in results])


def summary(differences: np.ndarray) -> str:
    """The means, with half of their 95% intervals."""
    margins = stats.t.ppf(0.975, len(differences) - 1) * stats.sem(differences)
    cells = zip(("MOS", "gap SDR", "LSD"), differences.mean(0), margins, strict=True)
    return ", ".join(f"{name} {mean:+.3f} ± {margin:.3f}" for name, mean, margin in cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("tuning", "scoring", "cache"):
        parser.add_argument(name, type=Path, metavar=name.upper())
    args = parser.parse_args()
    solver = Remembering(args.cache)
    constants = tuned(args.tuning, solver)
    print({name: values.astype(float).round(2).tolist() for name, values in constants.items()}, flush=True)
    pieces: dict[str, list[np.ndarray]] = {}
    for choice in choices(args.scoring, SCORING_GAPS, solver):
        pieces.setdefault(choice.trial.name, []).append(scores(choice, constants))
    pieces["all"] = [row for rows in pieces.values() for row in rows]
    for name, rows in pieces.items():
        alone, plain, weighed = np.swapaxes(rows, 0, 1)
        print(f"{name}, {len(rows)} gaps with donors")
        print(f"  the rule less no donors: {summary(plain - alone)}")
        print(f"  the weigher less the rule: {summary(weighed - plain)}")


if __name__ == "__main__":
    main()
