"""The HTML page: curves, tables, and examples to see and hear. It needs no server and no network."""

import re
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cqtdiff_jax.atomic import write_text
from cqtdiff_jax.evaluation.excerpts import Excerpt
from cqtdiff_jax.evaluation.fingerprints import fingerprint
from cqtdiff_jax.evaluation.playback import write_at_one_level
from cqtdiff_jax.evaluation.results import Results
from cqtdiff_jax.evaluation.store import Item
from cqtdiff_jax.plots import save_spectrograms
from cqtdiff_jax.progress import Progress
from cqtdiff_jax.tables import Table, escape_html, printable

_LISTENING_GAPS_MS = (50, 100, 200, 300)

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 80rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
img { max-width: 100% }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #ddd }
.text { text-align: left }
.number { text-align: right }
td.number { white-space: nowrap }
summary { cursor: pointer; padding: .3rem 0; font-weight: 600 }
.example { display: grid; grid-template-columns: 19rem minmax(0, 1fr); gap: 1rem }
.players { display: grid; grid-auto-rows: 1fr; padding-bottom: 2rem }
.players div { align-self: center }
.players audio, .players small { display: block; width: 100% }
@media (max-width: 50rem) { .example { grid-template-columns: minmax(0, 1fr) } }
"""

# One player at a time, each taking over at the last one's position, so that fills can be compared.
_SCRIPT = """
document.addEventListener("play", ({ target }) => {
  for (const other of document.querySelectorAll("audio")) {
    if (other === target || other.paused) continue;
    other.pause();
    if (other.closest("details") === target.closest("details")) target.currentTime = other.currentTime;
  }
}, true);
"""


def _example_gaps(gaps_ms: Sequence[float]) -> list[float]:
    """At most four: those of the listening test if they were run, or else an even spread."""
    if set(_LISTENING_GAPS_MS) <= set(gaps_ms):
        return [gap_ms for gap_ms in gaps_ms if gap_ms in _LISTENING_GAPS_MS]
    return sorted({gaps_ms[round(place)] for place in np.linspace(0, len(gaps_ms) - 1, 4)})


def _example(results: Results, excerpt: Excerpt, gap_ms: float, is_open: bool) -> tuple[Path, str]:
    """Write one example's files, and return their folder and HTML. No user's text goes into a URL."""
    items = [Item(system, gap_ms, excerpt) for system in results.systems]
    titles = ["original", *(printable(item.system.name) for item in items)]
    signals = [excerpt.reference(), *map(results.store.restored, items)]
    url = f"examples/{fingerprint([titles, signals])}"
    folder = results.store.folder / url
    paths = [folder / f"{index}.flac" for index in range(len(signals))]
    if not all(path.exists() for path in (*paths, folder / "spectrograms.jpg")):
        write_at_one_level(paths, signals, "PCM_16", excerpt.rate)
        gaps = [(start / excerpt.rate, stop / excerpt.rate) for start, stop in excerpt.spans(gap_ms)]
        versions = {
            f"{n}. {title}": signal for n, (title, signal) in enumerate(zip(titles, signals, strict=True), 1)
        }
        save_spectrograms(folder / "spectrograms.jpg", versions, excerpt.rate, gaps)

    captions = [""] + [
        "<br>".join(f"{m.title}: {results.score(item, m):z.{m.decimals}f}" for m in results.excerpt_metrics)
        for item in items
    ]
    preload = "metadata" if is_open else "none"  # Browsers limit the players that are loaded at once.
    players = "\n".join(
        f'<div><b>{escape_html(title)}</b><audio controls preload="{preload}" src="{url}/{path.name}" '
        f'aria-label="{escape_html(title)}"></audio><small>{caption}</small></div>'
        for title, path, caption in zip(titles, paths, captions, strict=True)
    )
    picture = f'<img loading="lazy" src="{url}/spectrograms.jpg" alt="A spectrogram of each version">'
    heading = f"Gaps of {gap_ms:g} ms" if results.has_gaps else "Degraded and restored"
    return folder, (
        f"<details{' open' * is_open}><summary>{heading}</summary>\n"
        f'<div class="example">\n<div class="players">\n{players}\n</div>\n{picture}\n</div>\n</details>'
    )


def _examples(results: Results, count: int, show_progress: bool) -> tuple[set[Path], list[str]]:
    excerpts, gaps_ms = results.excerpts[:count], _example_gaps(results.gaps_ms)
    folders, parts = set(), ["<h2>Examples</h2>"] if excerpts else []
    with Progress("drawing", len(excerpts) * len(gaps_ms), "examples", show=show_progress) as progress:
        for excerpt in excerpts:
            parts.append(
                f"<h3><bdi>{escape_html(excerpt.file)}</bdi>, from {excerpt.start_seconds:.2f} s</h3>"
            )
            for gap_ms in gaps_ms:
                folder, example = _example(results, excerpt, gap_ms, gap_ms == gaps_ms[len(gaps_ms) // 2])
                folders.add(folder)
                parts.append(example)
                progress.advance()
    return folders, parts


def write_page(
    results: Results, tables: Sequence[Table], notes: Sequence[str], examples: int, show_progress: bool
) -> None:
    """Write index.html, with the first `examples` excerpts, and remove those that it no longer shows."""
    folders, shown = _examples(results, examples, show_progress)
    parts = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<title>Inpainting evaluation</title>\n<link rel="icon" href="data:,">\n<style>{_STYLE}</style>',
        "<h1>Inpainting evaluation</h1>",
        *(f"<p>{escape_html(note)}</p>" for note in notes),
        '<p>As files: <a href="scores.csv">every score</a>, <a href="summary.csv">the means</a>, '
        'the tables in <a href="table.md">Markdown</a> and <a href="table.tex">LaTeX</a>.</p>',
        '<img src="curves.png" alt="Each metric against the length of the gaps">',
        "<h2>Scores</h2>",
        *(table.html() for table in tables),
        *shown,
        f"<script>{_SCRIPT}</script>\n</html>\n",
    ]
    write_text(results.store.folder / "index.html", "\n".join(parts))
    for folder in set(results.store.folder.glob("examples/*/")) - folders:
        if re.fullmatch("[0-9a-f]{12}", folder.name):
            shutil.rmtree(folder)
