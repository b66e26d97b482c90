"""The paper's evaluation from end to end: cut gaps, fill them, score the fills, report."""

import contextlib
import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cqtdiff_jax.atomic import write_text
from cqtdiff_jax.baselines import BASELINES
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation import pieces
from cqtdiff_jax.evaluation.curves import draw_curves
from cqtdiff_jax.evaluation.excerpts import NO_GAPS, Excerpt, check_gap_lengths, choose_excerpts
from cqtdiff_jax.evaluation.filling import fill_missing, items_of
from cqtdiff_jax.evaluation.page import write_page
from cqtdiff_jax.evaluation.paired import Pair, paired_rows, paired_tables
from cqtdiff_jax.evaluation.results import Results
from cqtdiff_jax.evaluation.scoring import Scorer
from cqtdiff_jax.evaluation.store import Store, refuse_mixed_folders
from cqtdiff_jax.evaluation.systems import SILENCE, Choices, Location, System, choose_systems
from cqtdiff_jax.files.shards import parse_shard
from cqtdiff_jax.repair.donors.found import SHORTEST_GAP_SECONDS
from cqtdiff_jax.tables import escape_markdown, write_csv

_PAPER_GAPS_MS = tuple(range(25, 301, 25))


class Evaluation(NamedTuple):
    markdown: str
    """The tables, as in table.md. It is empty while other shards still have gaps to fill."""
    items: int
    """Systems × gap lengths × excerpts, or this shard's part of them."""
    items_filled: int
    """Those that this run had to compute."""


def evaluate(
    folder: Location,
    output: Location,
    *,
    methods: Sequence[str] = (),
    models: Choices = (),
    variants: Choices = (),
    steps: int | None = None,
    metrics: Sequence[str] = (),
    embedding: Location = "whisper-tiny",
    gaps_ms: Sequence[float] | None = None,
    excerpts: int = 60,
    seed: int = 0,
    batch_size: int | None = None,
    examples: int = 4,
    overwrite: bool = False,
    progress: bool = False,
    whole_pieces: bool = False,
    search: bool = True,
    model_only: bool = False,
    control: bool = False,
    against: str | None = None,
    shard: str = "0/1",
) -> Evaluation:
    """Evaluate systems on the recordings in `folder`, computing only what `output` does not hold yet.

    With no method, model or variant named, these are all baselines and the bundled model; with no metric
    named, all are used. `models` holds names, paths or `Model`s, or maps the names for the tables to those,
    and `variants` likewise. The other arguments are the options of `cqtdiff evaluate`.
    """
    if excerpts < 1:
        raise InputError(f"cannot use {excerpts} excerpts; give --excerpts 1 or more")
    if examples < 0:
        raise InputError(f"cannot show {examples} examples; give --examples 0 or more")
    if model_only and whole_pieces:
        raise InputError(
            "a model's own samples do not depend on the rest of a piece; leave out --whole-pieces"
        )
    task, tasks = parse_shard(shard)
    if whole_pieces:
        lengths = check_gap_lengths(pieces.GAPS_MS if gaps_ms is None else gaps_ms, pieces.LONGEST_GAP_MS)
    else:
        lengths = check_gap_lengths(_PAPER_GAPS_MS if gaps_ms is None else gaps_ms)
    refuse_mixed_folders(Path(folder), Path(output))
    chosen = choose_excerpts(Path(folder), excerpts, seed)
    if not (methods or models or variants):
        methods = (*BASELINES, "diffusion")
    # Gaps that are too short for the search get the same fills without it, and those may be stored already.
    search = search and lengths[-1] >= 1000 * SHORTEST_GAP_SECONDS - 1
    way = {"model_only": model_only, "control": control, "longest_gap_ms": lengths[-1]}
    systems = choose_systems(methods, models, variants, steps, batch_size, search, **way)
    gaps, band = systems[0].name == SILENCE.name, systems[0].band
    if not gaps and whole_pieces:
        raise InputError(
            "the variant has a degradation of its own, in place of gaps; leave out --whole-pieces"
        )
    if not gaps and gaps_ms is not None:
        raise InputError("the variant has a degradation of its own, in place of gaps; leave out --gap-ms")
    gaps_ms = lengths if gaps else [NO_GAPS]
    scorer = Scorer(metrics, embedding, gaps)
    if whole_pieces:
        chosen = pieces.in_their_pieces(Path(folder), chosen)
    store = Store(Path(output), seed)
    names = [system.name for system in (*systems, *store.systems())]
    if against is not None and against not in names:
        raise InputError(
            f"--against takes a system's name: {', '.join(dict.fromkeys(names))}; not {against!r}"
        )
    caveats = []
    if band:
        chosen = [band.keep(excerpt) for excerpt in chosen]
        caveats.append(
            f"Models are scored on their samplers' own samples, and all excerpts hold only {band}. "
            "A fill that blew up is scored as it is, with silence for samples that are not finite."
        )
    exclusively = store.exclusively if tasks > 1 else contextlib.nullcontext
    with exclusively():
        store.claim("evaluate", chosen, systems, overwrite)

    if len(chosen) < excerpts:
        caveats.append(
            f"The folder holds only {len(chosen)} distinct excerpts, not the {excerpts} asked for."
        )
        warnings.warn(
            f"{folder} holds only {len(chosen)} distinct excerpts, not {excerpts}; using those", stacklevel=2
        )
    systems = _with_earlier_systems(store, systems, gaps_ms, chosen)

    by_system = [items_of(system, gaps_ms, chosen) for system in systems]
    items = [item for own in by_system for item in own]
    mine = set(items[task::tasks])
    filled = sum(fill_missing(store, [item for item in own if item in mine], progress) for own in by_system)
    if not all(map(store.has_fill, items)):
        return Evaluation("", len(mine), filled)
    with exclusively():
        scorer.score_excerpts(store, items, progress)
        scorer.score_sets(store, [items_of(s, [ms], chosen) for s in systems for ms in gaps_ms], progress)
        results = Results(store, systems, gaps_ms, chosen, scorer.excerpt_metrics, scorer.fad)
        messages = results.fad_warnings()
        for system in systems if band else ():
            if count := sum(results.blown_up[system, gap_ms] for gap_ms in gaps_ms):
                messages = [*messages, f"{count} of the fills of {system.name} blew up"]
        for message in messages:
            warnings.warn(message, stacklevel=2)
            caveats.append(f"Note: {message}.")
        markdown = _report(results, _pairs(systems, against), caveats, examples, progress)
    return Evaluation(markdown, len(mine), filled)


def _pairs(systems: Sequence[System], against: str | None) -> list[Pair]:
    """Each system with the one that `against` names, and each model with its control."""
    by_id, named = {system.id: system for system in systems}, [s for s in systems if s.name == against]
    if against is not None and not named:
        warnings.warn(f"{against} is not in this report, so nothing is compared with it", stacklevel=3)
    pairs = [(system, other) for other in named for system in systems[1:] if system is not other]
    return list(dict.fromkeys(pairs + [(s, by_id[s.control]) for s in systems if s.control]))


def _with_earlier_systems(
    store: Store, systems: Sequence[System], gaps_ms: Sequence[float], excerpts: Sequence[Excerpt]
) -> list[System]:
    """Add those that earlier runs finished, and order all: no repair, the baselines, then models by name."""
    found = {system.id: system for system in systems}
    for system in store.systems():
        if system.id in found:
            found[system.id] = dataclasses.replace(found[system.id], name=system.name)
            continue
        if all(map(store.has_fill, items_of(system, gaps_ms, excerpts))):
            found[system.id] = system
        else:
            warnings.warn(
                f"{system.name} has only some results, and is left out; name it to finish it", stacklevel=3
            )
    first = [found.pop(name) for name in (systems[0].id, *BASELINES) if name in found]
    return [*first, *sorted(found.values(), key=lambda system: system.name)]


def _report(
    results: Results, pairs: Sequence[Pair], caveats: Sequence[str], examples: int, show_progress: bool
) -> str:
    """Write every file that a reader wants, and return the Markdown."""
    folder, excerpts = results.store.folder, results.excerpts
    write_csv(
        folder / "scores.csv",
        ["system", "file", "start_seconds", "gap_ms", *(metric.column for metric in results.excerpt_metrics)],
        (
            [system.name, item.excerpt.file, round(item.excerpt.start_seconds, 6), item.gap_ms]
            + [results.score(item, metric) for metric in results.excerpt_metrics]
            for system in results.systems
            for item in items_of(system, results.gaps_ms, excerpts)
        ),
    )
    write_csv(
        folder / "summary.csv",
        ["system", "gap_ms", "metric", "excerpts", "value", "margin_95"],
        (
            [system.name, gap_ms, metric.column, len(excerpts), *results.estimate(system, gap_ms, metric)]
            for system in results.systems
            for gap_ms in results.gaps_ms
            for metric in results.metrics
        ),
    )
    draw_curves(folder / "curves.png", results)
    recordings = len({excerpt.file for excerpt in excerpts})
    damage = "four gaps in each" if results.has_gaps else "each degraded as the variant says"
    if isinstance(excerpts[0], pieces.PieceExcerpt):
        damage = "one gap in each, filled within the whole recording and scored with 0.5 s on each side"
    notes = [
        f"Excerpts: {len(excerpts)} of 4.17 s from {recordings} recording{'s' * (recordings > 1)}, "
        f"{damage}, seed {results.store.seed}. ± is half the 95% confidence interval over excerpts.",
        *caveats,
    ]
    *tables, legend = results.tables()
    tables += [results.blown_up_table()] if results.systems[0].band else []
    tables += [*paired_tables(results, pairs), legend]
    header = ["system", "against", "gap_ms", "metric", "excerpts", "difference", "margin_95", "p"]
    write_csv(folder / "paired.csv", header, paired_rows(results, pairs))
    markdown = "\n\n".join([*map(escape_markdown, notes), *(table.markdown() for table in tables)]) + "\n"
    write_text(folder / "table.md", markdown)
    write_text(folder / "table.tex", "\n\n".join(table.latex() for table in tables) + "\n")
    write_page(results, tables, notes, examples, show_progress)
    return markdown
