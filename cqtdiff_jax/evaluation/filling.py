"""Running each system on the damaged excerpts that it has not filled yet."""

from collections.abc import Iterator, Sequence

import numpy as np

from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.excerpts import Excerpt, stable_seed
from cqtdiff_jax.evaluation.pieces import PieceExcerpt
from cqtdiff_jax.evaluation.store import Item, Store
from cqtdiff_jax.evaluation.systems import System
from cqtdiff_jax.progress import Progress
from cqtdiff_jax.tables import printable

_PIECES_AT_ONCE = 8  # Each is in memory while its gap is filled.


def items_of(system: System, gaps_ms: Sequence[float], excerpts: Sequence[Excerpt]) -> list[Item]:
    return [Item(system, gap_ms, excerpt) for gap_ms in gaps_ms for excerpt in excerpts]


def fill_missing(store: Store, items: Sequence[Item], show_progress: bool) -> int:
    """Fill and store those of one system's items that the store lacks, and return their number."""
    missing = [item for item in items if not store.has_fill(item)]
    if not missing:
        return 0
    system = missing[0].system
    label, done = f"filling with {printable(system.name)}", len(items) - len(missing)
    with Progress(label, len(items), "items", done, show_progress) as progress:
        for item, restored in _restored(system, missing, store.seed):
            if not system.may_blow_up and not (np.abs(restored) <= np.finfo(np.float32).max).all():
                raise InputError(
                    f"{system.name} gave NaN or infinity on {item.excerpt.file}; mend it, or leave it out"
                )
            store.save_fill(item, restored)
            progress.advance()
    return len(missing)


def _restored(system: System, items: Sequence[Item], seed: int) -> Iterator[tuple[Item, np.ndarray]]:
    """Each item, with its excerpt as the system restores it."""
    assert system.repair is not None
    starts: dict[Item, int] = {}

    def job(item: Item) -> tuple[np.ndarray, int, list[Gap], int]:
        audio, starts[item] = item.excerpt.given(item.gap_ms)
        spans = (np.array(item.excerpt.spans(item.gap_ms)) + starts[item]) / item.excerpt.rate
        # The seed depends on the item alone: resuming changes nothing, and all systems share their noise.
        return (
            audio,
            item.excerpt.rate,
            [Gap(*span) for span in spans.tolist()],
            stable_seed(seed, item.excerpt.id, item.gap_ms),
        )

    at_once = len(items)
    if isinstance(items[0].excerpt, PieceExcerpt):
        items, at_once = sorted(items, key=lambda item: item.excerpt.file), _PIECES_AT_ONCE
    for first in range(0, len(items), at_once):
        group = items[first : first + at_once]
        for item, restored in zip(group, system.repair(map(job, group)), strict=True):
            yield item, restored[starts[item] :][: len(item.excerpt.samples)]
