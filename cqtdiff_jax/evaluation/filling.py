"""Running each system on the damaged excerpts that it has not filled yet."""

from collections.abc import Sequence

import numpy as np

from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.excerpts import SAMPLE_RATE, Excerpt, gap_spans, stable_seed
from cqtdiff_jax.evaluation.store import Item, Store
from cqtdiff_jax.evaluation.systems import System
from cqtdiff_jax.evaluation.tables import printable
from cqtdiff_jax.progress import Progress


def items_of(system: System, gaps_ms: Sequence[float], excerpts: Sequence[Excerpt]) -> list[Item]:
    return [Item(system, gap_ms, excerpt) for gap_ms in gaps_ms for excerpt in excerpts]


def fill_missing(store: Store, items: Sequence[Item], show_progress: bool) -> int:
    """Fill and store those of one system's items that the store lacks, and return their number."""
    missing = [item for item in items if not store.has_fill(item)]
    if not missing:
        return 0
    system = missing[0].system
    assert system.repair is not None
    # An item's seed depends on that item alone: resuming changes nothing, and all systems share their noise.
    jobs = (
        (
            excerpt.damaged(gap_ms),
            SAMPLE_RATE,
            [Gap(start / SAMPLE_RATE, stop / SAMPLE_RATE) for start, stop in gap_spans(gap_ms)],
            stable_seed(store.seed, excerpt.id, gap_ms),
        )
        for _, gap_ms, excerpt in missing
    )
    label, done = f"filling with {printable(system.name)}", len(items) - len(missing)
    with Progress(label, len(items), "items", done, show_progress) as progress:
        for item, restored in zip(missing, system.repair(jobs), strict=True):
            if not (np.abs(restored) <= np.finfo(np.float32).max).all():
                raise InputError(
                    f"{system.name} gave NaN or infinity on {item.excerpt.file}; mend it, or leave it out"
                )
            store.save_fill(item, restored)
            progress.advance()
    return len(missing)
