"""How far each fill can be trusted, from what is known without the original."""

import bisect
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio.patches import Patched
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.damage.locate import box_runs
from cqtdiff_jax.dsp.runs import merge_runs, runs_within
from cqtdiff_jax.repair.donors.index import STEP_SECONDS, build_index
from cqtdiff_jax.repair.tasks import Job, time_of_fallback

DOUBTFUL = 0.75
"""A fill with less confidence is worth hearing. This stands for an expected MOS of 4."""

WEIGHTS = (0.954, 0.43, 0.058, 2.218, -2.299, 0.498)
"""Of a regression of log(`CEILING` − MOS) on the `features`, from `scripts/donors/fit_confidence.py`."""
CEILING = 5.1

_SURE_SECONDS = 0.01  # Shorter fills are not examined. They are all but inaudible, and may be a million.
_REACH_SECONDS = 0.3
_EDGE_STEPS = 2
_FLOOR = 1e-5


def rate_fills(job: Job) -> None:
    """Give a job whose patches are complete its `ratings`."""
    rate, source = job.source.sample_rate, Patched(job.source, job.patches)
    runs = merge_runs(np.concatenate([job.damage.anywhere, box_runs(job.damage.boxes)]))
    if job.only is not None:
        runs = runs[np.array([job.wants(*run) for run in runs.tolist()], bool)]
    values, reach = np.ones(len(runs)), round(_REACH_SECONDS * rate)
    for index in np.flatnonzero(runs[:, 1] - runs[:, 0] >= _SURE_SECONDS * rate):
        start, stop = runs[index].tolist()
        later = bisect.bisect_left(job.donors, stop, key=lambda found: found.start)
        searched = job.donors[bisect.bisect_right(job.donors, start, key=lambda found: found.stop) : later]
        if sum(min(f.stop, stop) - max(f.start, start) for f in searched if f.exact) == stop - start:
            continue
        fit = max((donor.fit for found in searched if not found.exact for donor in found.donors), default=0.0)
        audio = source.read(first := max(start - reach, 0), min(stop + reach, source.frames))
        channels = [n for n, own in enumerate(job.damage.by_channel) if len(runs_within(own, start, stop))]
        values[index] = confidence(
            features(audio[:, channels or slice(None)], start - first, stop - first, rate, fit)
        )
    for seconds in (at for at in map(time_of_fallback, job.warnings) if at is not None):
        near = (np.array([-0.001, 0.001]) + seconds) * rate  # A warning rounds to the millisecond.
        values[(runs[:, 1] > near[0]) & (runs[:, 0] < near[1])] = 0
    job.ratings = runs, values


def features(
    audio: Float[np.ndarray, "_samples _channels"], start: int, stop: int, rate: int, fit: float
) -> Float[np.ndarray, " 6"]:
    """Of the fill from `start` to `stop` in `audio`, whose best donor has this `fit`.

    After a constant, they are its length, how badly each edge predicts the other, how full the spectrum
    around it is, the fit, and how much the fill itself changes.
    """
    reach = round(_REACH_SECONDS * rate)
    first, step = max(start - reach, 0), STEP_SECONDS * rate
    levels = build_index(ArraySource(audio[first : stop + reach], rate)).astype(float)
    low, high = int((start - first) / step), math.ceil((stop - first) / step)
    # Frames that reach into the fill, or beyond the audio, are no context.
    before, after = levels[1 : max(low - 1, 1)], levels[high + 1 : -1]
    context = np.concatenate([before, after]) if len(before) + len(after) else levels
    unit, inside = np.mean(context**2) + 1e-30, levels[low : high + 1]
    edges = [side.mean(0) for side in (before[-_EDGE_STEPS:], after[:_EDGE_STEPS]) if len(side)]
    one, other = edges if len(edges) == 2 else (context[0], context[-1])
    jump, change = (np.log(np.mean(x**2) / unit + _FLOOR) for x in (one - other, inside - inside.mean(0)))
    fullness = context.mean() / np.sqrt(unit)
    return np.array([1.0, np.log((stop - start) / rate), jump, fullness, fit**4, min(change, 0.0)])


def confidence(features: Float[np.ndarray, " 6"], weights: Sequence[float] = WEIGHTS) -> float:
    """The expected MOS, moved from its scale of 1 to 5 to one of 0 to 1."""
    return float(np.clip((CEILING - np.exp(features @ np.array(weights)) - 1) / 4, 0, 1))
