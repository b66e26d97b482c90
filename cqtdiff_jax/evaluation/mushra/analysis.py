"""From webMUSHRA's results to a report: screening, medians, box plots and Wilcoxon tests."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cqtdiff_jax.atomic import refuse_existing, write_text
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.mushra.box_plots import draw_box_plots
from cqtdiff_jax.evaluation.mushra.ratings import read_ratings
from cqtdiff_jax.evaluation.mushra.statistics import Comparison, Listener, Median, compare, medians, screen
from cqtdiff_jax.tables import Table, escape_markdown, write_csv

_FILES = ("report.md", "listeners.csv", "medians.csv", "wilcoxon.csv", "box-plots.png")
_SYNTHETIC = "Synthetic ratings: nobody listened."


class Analysis(NamedTuple):
    listeners: list[Listener]
    medians: list[Median]
    comparisons: list[Comparison]
    markdown: str


def _gap_label(gap_ms: float | None) -> str:
    return "all" if gap_ms is None else f"{gap_ms:g} ms"


def _screening_table(listeners: Sequence[Listener]) -> Table:
    header = ["Listener", "Screening", "Pages", "Reference under 90", "Anchor over 90"]
    rows = [[name, "kept" if kept else "excluded", *map(str, counts)] for name, *counts, kept in listeners]
    return Table("Listeners", header, rows, text_columns=2)


def _median_table(rows: Sequence[Median]) -> Table:
    cells = {
        (row.condition, row.gap_ms): f"{row.median:g}"
        + ("" if row.low is None else f" ({row.low:.0f}–{row.high:.0f})")
        for row in rows
    }
    gaps = list(dict.fromkeys(row.gap_ms for row in rows))
    conditions = [row.condition for row in rows if row.gap_ms is None]
    body = [[name, *(cells.get((name, gap_ms), "") for gap_ms in gaps)] for name in conditions]
    return Table("Median rating (95% interval)", ["Condition", *map(_gap_label, gaps)], body)


def _wilcoxon_table(rows: Sequence[Comparison]) -> Table:
    header = ["Gaps", "A", "B", "Pairs", "Median A - B", "p", "p, Holm", "p, by listener"]
    body = [
        [_gap_label(gap_ms), first, second, str(pairs), f"{difference:+g}", *(f"{p:.2g}" for p in p_values)]
        for gap_ms, first, second, pairs, difference, *p_values in rows
    ]
    return Table("Wilcoxon signed-rank tests, two-sided", header, body, text_columns=3)


def analyse_listening_test(
    results: Sequence[str | os.PathLike[str]], output: str | os.PathLike[str], *, overwrite: bool = False
) -> Analysis:
    """Analyse the `mushra.csv` files of one test, and write the report into the folder `output`."""
    report, listeners_csv, medians_csv, wilcoxon_csv, picture = paths = [
        Path(output, name) for name in _FILES
    ]
    test_id, ratings = read_ratings([Path(path) for path in results])
    for path in paths:
        refuse_existing(path, overwrite)
        if path.exists() and any(map(path.samefile, results)):
            raise InputError(f"{path} holds the ratings; choose another output folder")

    listeners = screen(ratings)
    kept = {listener.listener for listener in listeners if listener.kept}
    if not kept:
        raise InputError(
            f"screening excludes all {len(listeners)} listener(s): on over 15% of their pages they rated the "
            "hidden reference under 90 or the anchor over 90; collect more ratings"
        )
    ratings = {key: scores for key, scores in ratings.items() if key[0] in kept}
    summary, comparisons = medians(ratings), compare(ratings)

    notice = _SYNTHETIC if "synthetic" in test_id.lower() else ""
    parts = [
        f"## Listening test {escape_markdown(test_id)}".rstrip(),
        notice and f"**{notice}**",
        f"{len(kept)} of {len(listeners)} listeners pass the screening of ITU-R BS.1534-3.",
        _screening_table(listeners).markdown(),
        _median_table(summary).markdown(),
        _wilcoxon_table(comparisons).markdown() if comparisons else "",
    ]
    markdown = "\n\n".join(filter(None, parts)) + "\n"
    draw_box_plots(picture, ratings, f"{notice} {len(kept)} listeners after screening".strip())
    for path, header, rows in (
        (listeners_csv, Listener._fields, listeners),
        (medians_csv, Median._fields, summary),
        (wilcoxon_csv, Comparison._fields, comparisons),
    ):
        write_csv(path, ["test_id", *header], ([test_id, *row] for row in rows))
    write_text(report, markdown)
    return Analysis(listeners, summary, comparisons, markdown)
