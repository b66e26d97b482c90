"""Scoring the stored fills: each excerpt on a core of its own, and FAD for each set of excerpts."""

import functools
import signal
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation import metrics
from cqtdiff_jax.evaluation.excerpts import NO_GAPS, SAMPLE_RATE, Excerpt
from cqtdiff_jax.evaluation.fingerprints import fingerprint
from cqtdiff_jax.evaluation.store import Item, Store
from cqtdiff_jax.evaluation.systems import Location
from cqtdiff_jax.progress import Progress

Signal = Float[np.ndarray, " length"]

_MOST_WORKERS = 32
_JACKKNIFE_GROUPS = 10


class Metric(NamedTuple):
    key: str
    """What its scores are stored under."""
    column: str
    title: str
    higher_is_better: bool
    decimals: int

    @property
    def heading(self) -> str:
        return f"{self.title}: {'higher' if self.higher_is_better else 'lower'} is better"


_EXCERPT_METRICS = {
    "lsd": Metric("lsd", "lsd", "LSD", False, 3),
    "sdr": Metric("sdr", "gap_sdr_db", "Gap SDR (dB)", True, 2),
    "odg": Metric("odg", "odg", "ODG (open PEMO-Q)", True, 2),
    "mos": Metric("mos", "mos", "MOS (Zimtohrli)", True, 2),
    "onsets": Metric("onsets", "onsets", "Onsets", True, 2),
}
_WHOLE_SDR = Metric("sdr", "sdr_db", "SDR (dB)", True, 2)


def _score(
    reference: Signal, restored: Signal, in_gap: Bool[np.ndarray, " length"], rate: int, keys: Sequence[str]
) -> dict[str, float]:
    functions: dict[str, Callable[[], float]] = {
        "lsd": lambda: metrics.lsd(reference, restored),
        "sdr": lambda: metrics.gap_sdr(reference, restored, in_gap),
        "odg": lambda: metrics.odg(reference, restored, rate),
        "mos": lambda: metrics.mos(reference, restored, rate),
        "onsets": lambda: metrics.onset_correlation(reference, restored, in_gap, rate),
    }
    return {key: float(functions[key]()) for key in keys}


def _scored(store: Store, item: Item) -> tuple[Signal, Signal, Bool[np.ndarray, " length"]]:
    """The reference, the fill and the gaps, as far as the metrics see them."""
    _, gap_ms, excerpt = item
    part = excerpt.scored(gap_ms)
    return (
        excerpt.reference()[part],
        store.restored(item)[part],
        (excerpt.mask(gap_ms) | (gap_ms == NO_GAPS))[part],
    )


def _leave_interrupts_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def set_key(items: Sequence[Item]) -> str:
    """What a score of all these excerpts together is stored under."""
    return " ".join(["set", *sorted(item.excerpt.id for item in items)])


class Scorer:
    """The chosen metrics. Making one finds a wrong name or a missing dependency before any work is done."""

    def __init__(self, names: Sequence[str], embedding: Location, gaps: bool) -> None:
        known = [*_EXCERPT_METRICS, "fad"]
        for name in names:
            if name not in known:
                raise InputError(f"there is no metric {name!r}; choose from {', '.join(known)}")
        names = names or known
        offered = _EXCERPT_METRICS | ({} if gaps else {"sdr": _WHOLE_SDR})
        self.excerpt_metrics = [metric for name, metric in offered.items() if name in names]
        if "mos" in names:
            metrics.mos(np.zeros(SAMPLE_RATE), np.zeros(SAMPLE_RATE), SAMPLE_RATE)
        self.fad: Metric | None = None
        if "fad" in names:
            self._embed = metrics.load_embedding(embedding)
            name = self._embed.name
            files = [
                Path(embedding),
                Path(str(embedding).rpartition(":")[0]),
            ]  # Weights, or FILE.py:FUNCTION.
            key = f"fad {name} {fingerprint(files)}"
            self.fad = Metric(key, f"fad_{name}", f"FAD ({name})", False, 2)

    def score_excerpts(self, store: Store, items: Sequence[Item], show_progress: bool) -> None:
        """Add the scores that the store lacks."""
        stored = functools.cache(store.scores)
        todo = []
        # ODG remembers its last few references, so each excerpt's fills are scored in a row.
        for item in sorted(items, key=lambda item: item.excerpt.id):
            have = stored(item.system, item.gap_ms).get(item.excerpt.id, {})
            if keys := [metric.key for metric in self.excerpt_metrics if metric.key not in have]:
                todo.append((item, keys))
        if not todo:
            return
        # Zimtohrli holds the GIL, so the models of hearing get processes. The others are done too soon.
        pool: dict[str, Any] = {"backend": "threading"}
        if any({"odg", "mos"}.intersection(keys) for _, keys in todo):
            pool = {"backend": "loky", "initializer": _leave_interrupts_to_parent, "max_nbytes": None}
        workers = min(joblib.cpu_count(), _MOST_WORKERS, len(todo))
        calls = (
            joblib.delayed(_score)(*_scored(store, item), item.excerpt.rate, keys) for item, keys in todo
        )
        with (
            Progress("scoring", len(items), "items", len(items) - len(todo), show_progress) as progress,
            joblib.Parallel(workers, return_as="generator", batch_size=1, **pool) as parallel,
        ):
            for ((system, gap_ms, excerpt), _), scores in zip(todo, parallel(calls), strict=True):
                stored(system, gap_ms).setdefault(excerpt.id, {}).update(scores)
                store.save_scores(system, gap_ms, stored(system, gap_ms))
                progress.advance()

    def score_sets(self, store: Store, sets: Sequence[Sequence[Item]], show_progress: bool) -> None:
        """Add the FADs that the store lacks. A set is one system's excerpts at one gap length."""
        if self.fad is None:
            return
        key = self.fad.key
        todo = [s for s in sets if key not in store.scores(s[0].system, s[0].gap_ms).get(set_key(s), {})]

        @functools.cache
        def original(excerpt: Excerpt) -> Float[np.ndarray, "frames dim"]:
            return self._embed(excerpt.reference(), excerpt.rate)

        total = sum(map(len, sets))
        with Progress("FAD", total, "items", total - sum(map(len, todo)), show_progress) as progress:
            for items in todo:
                pairs = []
                for item in items:
                    pairs.append(
                        (original(item.excerpt), self._embed(store.restored(item), item.excerpt.rate))
                    )
                    progress.advance()
                system, gap_ms, _ = items[0]
                scores = store.scores(system, gap_ms)
                scores.setdefault(set_key(items), {})[key] = _fad_with_jackknife(pairs)
                store.save_scores(system, gap_ms, scores)


def _fad_with_jackknife(pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> dict[str, Any]:
    """FAD of (original, restored) embeddings, and again with each group of excerpts left out of both."""

    def distance(chosen: Sequence[tuple[np.ndarray, np.ndarray]]) -> float:
        return float(metrics.fad(*zip(*chosen, strict=True)))

    groups = min(len(pairs), _JACKKNIFE_GROUPS) if len(pairs) > 1 else 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = distance(pairs)
        notes = [str(warning.message) for warning in caught]
        left_out = [
            distance([pair for index, pair in enumerate(pairs) if index % groups != group])
            for group in range(groups)
        ]
    return {"value": value, "left_out": left_out, "warnings": notes}
