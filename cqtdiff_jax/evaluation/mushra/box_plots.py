"""Box plots of the ratings, one panel for each gap length."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cqtdiff_jax.evaluation.figures import colour, figure_file
from cqtdiff_jax.evaluation.mushra.names import ANCHORS, REFERENCE
from cqtdiff_jax.evaluation.mushra.ratings import Ratings
from cqtdiff_jax.evaluation.mushra.statistics import by_gap, conditions, quartiles
from cqtdiff_jax.tables import printable

_GRADES = ("bad", "poor", "fair", "good", "excellent")
_COLUMNS = 5


def _box(scores: Sequence[float]) -> dict[str, Any]:
    """Whiskers reach the last ratings within 1.5 interquartile ranges, beyond which BS.1534 sees outliers."""
    lower, median, upper = quartiles(scores)
    reach = 1.5 * (upper - lower)
    inside = [score for score in scores if lower - reach <= score <= upper + reach]
    low, high = min(inside), max(inside)
    outliers = [score for score in scores if not low <= score <= high]
    return {"q1": lower, "med": median, "q3": upper, "whislo": low, "whishi": high, "fliers": outliers}


def draw_box_plots(path: Path, ratings: Ratings, title: str) -> None:
    groups, names = by_gap(ratings), conditions(ratings)
    columns, rows = min(len(groups), _COLUMNS), math.ceil(len(groups) / _COLUMNS)
    with figure_file(path, 1.5 + columns * max(2.2, 0.4 * len(names)), 4.5 * rows) as figure:
        figure.suptitle(title)
        for index, (gap_ms, group) in enumerate(groups.items()):
            axes = figure.add_subplot(rows, columns, index + 1)
            for position, name in enumerate(names):
                if scores := [page[name] for page in group.values() if name in page]:
                    axes.bxp(
                        [_box(scores)],
                        positions=[position],
                        widths=0.6,
                        patch_artist=True,
                        manage_ticks=False,
                        boxprops={
                            "facecolor": "0.8" if name in (REFERENCE, *ANCHORS) else colour(position - 1)
                        },
                        medianprops={"color": "black", "linewidth": 2},
                        flierprops={"markersize": 3},
                    )
            axes.set(xlim=(-0.6, len(names) - 0.4), ylim=(-3, 103))
            axes.set_title("all pages" if gap_ms is None else f"{gap_ms:g} ms")
            axes.set_xticks(range(len(names)), map(printable, names), rotation=40, ha="right")
            axes.grid(axis="y", alpha=0.3)
            if index % columns == 0:
                axes.set_yticks(range(10, 100, 20), _GRADES, minor=True)
                axes.tick_params(axis="y", which="minor", length=0, labelcolor="0.4", labelsize="small")
            else:
                axes.tick_params(labelleft=False)
