"""The paper's curves: each metric against the length of the gaps."""

import math
import textwrap
from pathlib import Path

import numpy as np

from cqtdiff_jax.evaluation.figures import colour, figure_file
from cqtdiff_jax.evaluation.results import Results
from cqtdiff_jax.tables import printable

_MARKERS = "os^vDPX*"


def draw_curves(path: Path, results: Results) -> None:
    """A panel for each metric, with bands for the 95% intervals, and one for the legend.

    With a single gap length, the systems stand side by side.
    """
    panels = len(results.metrics) + 1
    columns = 2 if panels in (2, 4) else 3
    rows, gaps_ms = math.ceil(panels / columns), results.gaps_ms
    with figure_file(path, 4.4 * columns, 3.6 * rows) as figure:
        for panel, metric in enumerate(results.metrics, start=1):
            axes = figure.add_subplot(rows, columns, panel)
            lines = []
            for index, system in enumerate(results.systems):
                estimates = [results.estimate(system, gap_ms, metric) for gap_ms in gaps_ms]
                values = np.array([estimate.value for estimate in estimates])
                margins = np.array([estimate.margin or 0.0 for estimate in estimates])
                silent = index == 0
                ink, marker = "0.45" if silent else colour(index - 1), _MARKERS[index % len(_MARKERS)]
                places = gaps_ms if len(gaps_ms) > 1 else [index]
                lines += axes.plot(places, values, "--" if silent else "-", color=ink, marker=marker, ms=4)
                if len(gaps_ms) > 1:
                    axes.fill_between(gaps_ms, values - margins, values + margins, color=ink, alpha=0.1, lw=0)
                else:
                    axes.errorbar(places, values, margins, color=ink, capsize=4)
            drawn = np.array([line.get_ydata() for line in lines])
            if metric == results.fad and drawn.max() > 10 * drawn.min() > 0:
                # The silent fill lies tens of times above the others.
                axes.set(yscale="log", ylim=(drawn.min() / 1.5, drawn.max() * 1.5))
                axes.yaxis.set_major_formatter("{x:g}")
            elif not metric.higher_is_better:
                axes.set_ylim(bottom=0)
            axes.set_title(printable(metric.heading), fontsize="medium")
            if len(gaps_ms) > 1:
                axes.set_xlabel("Gap length (ms)")
            else:
                label = f"Gaps of {gaps_ms[0]:g} ms" if results.has_gaps else ""
                axes.set(xlabel=label, xticks=[], xlim=(-1, len(lines)))
            axes.grid(alpha=0.3)

        axes = figure.add_subplot(rows, columns, panels)
        axes.set_axis_off()
        names = [textwrap.fill(printable(system.name), 36) for system in results.systems]
        title = f"{len(results.excerpts)} excerpts, 95% intervals"
        legend = axes.legend(lines, ["system"] * len(lines), title=title, loc="center", frameon=False)
        # Set afterwards, as a legend may drop a label that starts with an underscore.
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set_text(name)
