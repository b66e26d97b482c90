"""The scores of a run, and their means with 95% confidence intervals."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from cqtdiff_jax.evaluation.excerpts import NO_GAPS, Excerpt
from cqtdiff_jax.evaluation.filling import items_of
from cqtdiff_jax.evaluation.scoring import Metric, set_key
from cqtdiff_jax.evaluation.store import Item, Store
from cqtdiff_jax.evaluation.systems import System
from cqtdiff_jax.tables import Table


class Estimate(NamedTuple):
    value: float
    margin: float | None
    """Half the width of the 95% interval; None where there is none, as for a single excerpt."""

    def text(self, decimals: int) -> str:
        margin = "" if self.margin is None else f" ± {self.margin:.{decimals}f}"
        return f"{self.value:z.{decimals}f}{margin}"


def mean_estimate(scores: Sequence[float]) -> Estimate:
    """The mean, with Student's interval."""
    count = len(scores)
    if count < 2 or not np.isfinite(scores).all():
        return Estimate(sum(scores) / count, None)
    error = np.std(scores, ddof=1) / np.sqrt(count)
    return Estimate(float(np.mean(scores)), float(stdtrit(count - 1, 0.975) * error))


def jackknife_estimate(value: float, left_out: Sequence[float]) -> Estimate:
    """A statistic, with the interval that its values without each group of the data imply."""
    if len(left_out) < 2:
        return Estimate(value, None)
    error = np.sqrt((len(left_out) - 1) * np.var(left_out))
    return Estimate(value, float(stdtrit(len(left_out) - 1, 0.975) * error))


@dataclasses.dataclass(frozen=True)
class Results:
    """A view of a store that holds every score of these systems, gap lengths, excerpts and metrics."""

    store: Store
    systems: Sequence[System]
    gaps_ms: Sequence[float]
    excerpts: Sequence[Excerpt]
    excerpt_metrics: Sequence[Metric]
    fad: Metric | None

    @property
    def metrics(self) -> list[Metric]:
        return [*self.excerpt_metrics, *([self.fad] if self.fad else [])]

    @property
    def has_gaps(self) -> bool:
        return NO_GAPS not in self.gaps_ms

    @functools.cached_property
    def _stored(self) -> dict[tuple[System, float], dict[str, dict[str, Any]]]:
        return {(s, gap_ms): self.store.scores(s, gap_ms) for s in self.systems for gap_ms in self.gaps_ms}

    def score(self, item: Item, metric: Metric) -> float:
        return self._stored[item.system, item.gap_ms][item.excerpt.id][metric.key]

    def _set_score(self, system: System, gap_ms: float, metric: Metric) -> dict[str, Any]:
        return self._stored[system, gap_ms][set_key(items_of(system, [gap_ms], self.excerpts))][metric.key]

    def estimate(self, system: System, gap_ms: float | None, metric: Metric) -> Estimate:
        """At one gap length, or with None the mean over all of them."""
        gaps_ms = self.gaps_ms if gap_ms is None else [gap_ms]
        if metric == self.fad:
            sets = [self._set_score(system, length, metric) for length in gaps_ms]
            left_out = np.mean([scores["left_out"] for scores in sets], axis=0).tolist()
            return jackknife_estimate(float(np.mean([scores["value"] for scores in sets])), left_out)
        return mean_estimate(self.by_excerpt(system, gap_ms, metric))

    def by_excerpt(self, system: System, gap_ms: float | None, metric: Metric) -> list[float]:
        """Each excerpt's score at one gap length, or with None its mean over all of them."""
        gaps_ms = self.gaps_ms if gap_ms is None else [gap_ms]
        groups = (items_of(system, gaps_ms, [excerpt]) for excerpt in self.excerpts)
        return [sum(self.score(item, metric) for item in items) / len(items) for items in groups]

    @functools.cached_property
    def blown_up(self) -> dict[tuple[System, float], int]:
        """For each system and gap length, the gaps whose fill is not finite or far too loud."""
        return {
            (system, gap_ms): sum(map(self.store.blown_up, items_of(system, [gap_ms], self.excerpts)))
            for system in self.systems
            for gap_ms in self.gaps_ms
        }

    def blown_up_table(self) -> Table:
        fills = sum(len(excerpt.spans(self.gaps_ms[0])) for excerpt in self.excerpts)
        rows = [[f"{ms:g}", *(str(self.blown_up[s, ms]) for s in self.systems)] for ms in self.gaps_ms]
        header = ["Gap (ms)", *(system.name for system in self.systems)]
        return Table(f"Fills that blew up, of {fills}", header, rows, text_columns=0)

    def fad_warnings(self) -> list[str]:
        """What FAD said of the size of the sets, which is the same for all of them."""
        return self._set_score(self.systems[0], self.gaps_ms[0], self.fad)["warnings"] if self.fad else []

    def tables(self) -> list[Table]:
        """An overview, a table for each metric, and what each system was."""
        names = [system.name for system in self.systems]
        tables = []
        if len(self.gaps_ms) > 1 or not self.has_gaps:
            header = ["System", *(metric.title for metric in self.metrics)]
            rows = [
                [system.name, *(self.estimate(system, None, m).text(m.decimals) for m in self.metrics)]
                for system in self.systems
            ]
            tables.append(Table("Mean over all gap lengths" if self.has_gaps else "Means", header, rows))
        for metric in self.metrics if self.has_gaps else ():
            rows = [
                [
                    f"{gap_ms:g}",
                    *(self.estimate(s, gap_ms, metric).text(metric.decimals) for s in self.systems),
                ]
                for gap_ms in self.gaps_ms
            ]
            tables.append(Table(metric.heading, ["Gap (ms)", *names], rows, text_columns=0))
        rows = [[system.name, system.settings] for system in self.systems]
        return [*tables, Table("Systems", ["System", "What it is"], rows, text_columns=2)]
