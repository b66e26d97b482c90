"""Comparing two systems on the same gaps and seeds, by the differences of their scores on each excerpt."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from cqtdiff_jax.evaluation.results import Estimate, Results, mean_estimate
from cqtdiff_jax.evaluation.scoring import Metric
from cqtdiff_jax.evaluation.systems import System
from cqtdiff_jax.tables import Table

Pair = tuple[System, System]


class Difference(NamedTuple):
    """One system's mean score less another's."""

    estimate: Estimate
    p: float | None
    """Of Student's paired test, two-sided. None where there is no interval."""

    def text(self, decimals: int) -> str:
        p = "" if self.p is None else " (p < 0.001)" if self.p < 0.001 else f" (p = {self.p:.3f})"
        return self.estimate.text(decimals) + p


def paired_difference(scores: Sequence[float], others: Sequence[float]) -> Difference:
    differences = [score - other for score, other in zip(scores, others, strict=True)]
    estimate = mean_estimate(differences)
    if estimate.margin is None:
        return Difference(estimate, None)
    error = np.std(differences, ddof=1) / np.sqrt(len(differences))
    if error == 0:
        return Difference(estimate, float(estimate.value == 0))
    return Difference(estimate, float(2 * stdtr(len(differences) - 1, -abs(estimate.value) / error)))


def _difference(results: Results, pair: Pair, gap_ms: float | None, metric: Metric) -> Difference:
    return paired_difference(*(results.by_excerpt(system, gap_ms, metric) for system in pair))


def _lengths(results: Results) -> list[float | None]:
    """Each gap length, and then None for the mean over all."""
    return [*results.gaps_ms, *[None] * (len(results.gaps_ms) > 1)]


def paired_rows(results: Results, pairs: Sequence[Pair]) -> Iterator[list[object]]:
    for pair in pairs:
        for gap_ms in _lengths(results):
            for metric in results.excerpt_metrics:
                estimate, p = _difference(results, pair, gap_ms, metric)
                yield [pair[0].name, pair[1].name, gap_ms, metric.column, len(results.excerpts), *estimate, p]


def paired_tables(results: Results, pairs: Sequence[Pair]) -> Iterator[Table]:
    metrics = results.excerpt_metrics
    for pair in pairs if metrics else ():
        rows = [
            [f"{gap_ms:g}" if gap_ms else "All"]
            + [_difference(results, pair, gap_ms, metric).text(metric.decimals) for metric in metrics]
            for gap_ms in _lengths(results)
        ]
        title = f"{pair[0].name} less {pair[1].name}, paired by excerpt"
        yield Table(title, ["Gap (ms)", *(metric.title for metric in metrics)], rows, text_columns=0)
