"""Writing the paper's MUSHRA test as webMUSHRA configs with their audio."""

import hashlib
import itertools
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cqtdiff_jax.atomic import refuse_existing, write_text
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.excerpts import Excerpt, check_gap_lengths, choose_excerpts
from cqtdiff_jax.evaluation.filling import fill_missing
from cqtdiff_jax.evaluation.mushra.config import Page, config_text, rating_page
from cqtdiff_jax.evaluation.mushra.names import ANCHOR, ANCHORS, REFERENCE, TRAINING, page_id, plain_name
from cqtdiff_jax.evaluation.playback import write_at_one_level
from cqtdiff_jax.evaluation.store import Item, Store, refuse_mixed_folders
from cqtdiff_jax.evaluation.systems import SILENCE, Location, System, choose_systems
from cqtdiff_jax.tables import write_csv

_MOST_SYSTEMS = 10  # BS.1534 allows 12 signals on a page, with the hidden reference and the anchor.


class ListeningTest(NamedTuple):
    configs: list[Path]
    """The whole test, then its first and its second half."""
    test_id: str
    """The folder of webMUSHRA's `results/` that the ratings go to."""
    pages: int
    conditions: list[str]


class _Trial(NamedTuple):
    id: str
    half: int
    """1 or 2; 0 for the training page."""
    excerpt: Excerpt
    gap_ms: float


def _trials(excerpts: Sequence[Excerpt], gaps_ms: Sequence[float]) -> list[_Trial]:
    """The last excerpt is for training. Each half has its share of every other, and of every gap length."""
    *rated, practice = excerpts
    trials = [_Trial(TRAINING, 0, practice, gaps_ms[len(gaps_ms) // 2])]
    for (row, excerpt), (column, gap_ms) in itertools.product(enumerate(rated), enumerate(gaps_ms)):
        trials.append(_Trial(page_id(row + 1, gap_ms), 1 + (row + column) % 2, excerpt, gap_ms))
    return trials


def _condition_names(systems: Sequence[System]) -> dict[str, System]:
    conditions: dict[str, System] = {}
    for system in systems:
        name = plain_name(system.name, "model")
        conditions[f"{name}-{system.id[:6]}" if name in (REFERENCE, *ANCHORS, *conditions) else name] = system
    return conditions


def _choose_trials(folder: Path, count: int, gaps_ms: Sequence[float], seed: int) -> list[_Trial]:
    if count < 1:
        raise InputError(f"cannot use {count} excerpts; give --excerpts 1 or more")
    excerpts = choose_excerpts(folder, count + 1, seed)
    trials = _trials(excerpts, gaps_ms)
    if len(trials) < 3:
        raise InputError(
            f"two halves and a training page take more than {len(excerpts)} excerpt(s) at {len(gaps_ms)} gap "
            "length(s); give more recordings, --excerpts or --gap-ms"
        )
    if len(excerpts) <= count:
        warnings.warn(
            f"{folder} holds only {len(excerpts)} distinct excerpts; "
            f"rating {len(excerpts) - 1}, not {count}, and keeping one for training",
            stacklevel=3,
        )
    return trials


def export_listening_test(
    folder: Location,
    output: Location,
    *,
    methods: Sequence[str] = (),
    models: Sequence[Location] = (),
    variants: Sequence[Location] = (),
    steps: int | None = None,
    gaps_ms: Sequence[float] = (50, 100, 200, 300),
    excerpts: int = 12,
    seed: int = 0,
    batch_size: int | None = None,
    reuse: Location | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> ListeningTest:
    """Write a test on excerpts from `folder` into `output/configs`, to be copied into webMUSHRA.

    With no method, model or variant named, it compares LPC, A-SPAIN-L and the bundled model.
    Fills that `reuse`, the output folder of an evaluation, already holds are not computed again.
    """
    output = Path(output)
    name = plain_name(Path(os.path.abspath(output)).name, "test")
    configs = [output / "configs" / f"{name}{suffix}.yaml" for suffix in ("", "-1", "-2")]
    refuse_mixed_folders(Path(folder), output)
    refuse_existing(configs[0], overwrite)
    earlier = None if reuse is None else Store.existing(Path(reuse), seed)
    trials = _choose_trials(Path(folder), excerpts, check_gap_lengths(gaps_ms), seed)
    if not (methods or models or variants):
        methods = ("lpc", "aspain-l", "diffusion")
    control, *systems = choose_systems(methods, models, variants, steps, batch_size)
    if control is not SILENCE:
        raise InputError("the listening test is for gaps; give variants without a degradation of their own")
    if not 1 <= len(systems) <= _MOST_SYSTEMS:
        raise InputError(f"a page compares 1 to {_MOST_SYSTEMS} systems, not {len(systems)}; name that many")

    store = Store(output, seed)
    store.claim("mushra-export", [trial.excerpt for trial in trials], [control, *systems], overwrite)
    for system in systems:
        items = [Item(system, trial.gap_ms, trial.excerpt) for trial in trials]
        for item in items:
            if earlier and earlier.has_fill(item) and not store.has_fill(item):
                store.save_fill(item, earlier.restored(item))
        fill_missing(store, items, progress)

    configs[0].unlink(missing_ok=True)  # It is written last: while it exists, the export is whole.
    conditions = _condition_names(systems)
    pages = _write_pages(store, name, trials, conditions)
    halves = [[pages[trial.id] for trial in trials if trial.half == half] for half in (1, 2)]
    # webMUSHRA appends to one results file for each id, so another design must get another id.
    design = [seed, [(t.id, t.excerpt.id) for t in trials], [(key, s.id) for key, s in conditions.items()]]
    test_id = f"{name}-{hashlib.sha256(ascii(design).encode()).hexdigest()[:6]}"
    write_csv(
        output / "pages.csv",
        ["page", "half", "file", "start_seconds", "gap_ms"],
        ([t.id, t.half or None, t.excerpt.file, round(t.excerpt.start_seconds, 6), t.gap_ms] for t in trials),
    )
    write_csv(
        output / "conditions.csv",
        ["condition", "system", "settings"],
        ([condition, system.name, system.settings] for condition, system in conditions.items()),
    )
    for path, sitting in ((configs[2], halves[1:]), (configs[1], halves[:1]), (configs[0], halves)):
        write_text(path, config_text(test_id, pages[TRAINING], sitting))
    return ListeningTest(configs, test_id, len(trials) - 1, [REFERENCE, ANCHOR, *conditions])


def _write_pages(
    store: Store, name: str, trials: Sequence[_Trial], conditions: dict[str, System]
) -> dict[str, Page]:
    """Write every page's audio, and remove what an earlier export left."""
    audio = store.folder / "configs" / name
    stale = {*audio.glob("e*ms_*.wav"), *audio.glob(f"{TRAINING}_*.wav")}
    pages = {}
    for trial in trials:
        signals = {REFERENCE: trial.excerpt.reference(), ANCHOR: trial.excerpt.damaged(trial.gap_ms)}
        for condition, system in conditions.items():
            signals[condition] = store.restored(Item(system, trial.gap_ms, trial.excerpt))
        files = {condition: f"configs/{name}/{trial.id}_{condition}.wav" for condition in signals}
        paths = [store.folder / file for file in files.values()]
        write_at_one_level(paths, list(signals.values()), "PCM_24")
        stale.difference_update(paths)
        pages[trial.id] = rating_page(trial.id, files)
    for path in stale:
        path.unlink()
    return pages
