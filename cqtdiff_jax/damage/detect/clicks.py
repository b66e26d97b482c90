"""Clicks: the pulses of a signal that do not belong to its music.

A logistic regression judges each pulse by its own traits. A second one adds what the first made of the pulses
around it: among crackle a faint pulse is probably a click, and among drums or a voice's pulses it is not.
"""

from collections.abc import Sequence
from concurrent.futures import Executor, Future, wait

import numpy as np
from jaxtyping import Bool, Float, Int

from cqtdiff_jax.damage.detect.patterns import looped
from cqtdiff_jax.damage.detect.prediction import ORDER, Signal
from cqtdiff_jax.damage.detect.pulses import TRAITS, Pulses, Values, find_pulses, longest_pulse
from cqtdiff_jax.damage.detect.scan import Rows
from cqtdiff_jax.damage.kinds import SENSITIVITY
from cqtdiff_jax.dsp.runs import Runs, merge_runs

Clicks = Int[np.ndarray, "_clicks 3"]
"""Rows of start, stop and channel, which is -1 for all. A disc has too many for an object each."""

# The weight of each trait in the two regressions, from scripts/detection/fit_clicks.py.
WEIGHTS = {
    "gain": (1.36, 1.31),
    "length": (-1.77, -1.39),
    "gain for each sample, if high": (-0.12, -0.3),
    "errors left": (-2.0, -1.13),
    "rise of the errors": (0.51, 0.55),
    "fall of the errors": (0.59, 0.48),
    "errors just after": (-0.67, -0.68),
    "errors just before": (-0.62, -0.3),
    "errors against those further away": (-1.67, -0.62),
    "peak against the usual errors": (-0.37, -0.49),
    "peak against all others nearby": (-0.44, 0.09),
    "peak against the calmer side": (-0.05, -0.15),
    "like peaks a period away": (-0.67, -1.02),
    "gain, if it has such peaks": (-0.8, -0.34),
    "rise of the level": (0.41, -0.05),
    "height against the level": (0.56, 0.05),
    "level against the errors": (-0.04, 0.15),
    "energy against the gain": (-0.64, -0.39),
    "crackle": (0.0, 3.15),
    "pulses of music in the passage": (0.0, -0.64),
    "pulses of music in the note": (0.0, -0.18),
    "periodic pulses nearby": (0.0, -6.29),
    "constant": (1.17, -0.44),
}
_ALONE = [WEIGHTS[name][0] for name in (*TRAITS, "constant")]
_IN_COMPANY = [weight for _, weight in WEIGHTS.values()]

_LOG_ODDS_A_STEP = 1.2  # Of sensitivity.
_CHANCE_GAIN, _CHANCE_A_STEP = 36.0, 1.15  # Hiss reaches this gain about once in some minutes.
_LOUDER, _LEAST_CRACKLE = 5.0, 2.5  # Times that gain, and clicks a second.
_EDGE = 12  # Samples by which the pulse at a brief dropout may reach beyond it.
_PLAIN_GAIN, _PLAIN_A_STEP = 250.0, 1.5  # For each sample.
_PLAIN_ERRORS, _PLAIN_RISE, _PLAIN_LEAD = 2.5, 4.0, 10.0  # Ratios of powers.
_TONE = 0.5  # A pulse that is more periodic than this is no sign of crackle.
_PERIODIC = TRAITS.index("like peaks a period away")
_SURE_LOG_ODDS = 2.0
_CRACKLE_SECONDS, _PASSAGE_SECONDS, _TONE_SECONDS, _NOTE_SECONDS = 3.0, 1.0, 0.15, 0.05  # On each side.
_MOST_CRACKLE = 10.0  # Clicks a second. More is no more evidence, or the music's own pulses would go too.


def find_clicks(x: Signal, rate: int, sensitivity: float) -> tuple[Runs, Values]:
    """The spans of the clicks, which may overlap, and the height of each."""
    pulses = find_pulses(x, rate)
    alone = log_odds(pulses.traits, _ALONE)
    odds = log_odds(with_company(pulses, alone, len(x), rate), _IN_COMPANY)
    steps = SENSITIVITY - sensitivity
    likely, chance = odds > _LOG_ODDS_A_STEP * steps, _CHANCE_GAIN * _CHANCE_A_STEP**steps
    # Plain hiss has faint pulses too. Crackle differs in that it has many that are a little louder.
    clear, in_tone = pulses.gains > chance, pulses.traits[:, _PERIODIC] > _TONE
    louder = _density(
        pulses, likely & clear & ~in_tone & (pulses.gains < _LOUDER * chance), _CRACKLE_SECONDS, len(x), rate
    )
    chosen = (likely & (clear | (louder > _LEAST_CRACKLE))) | _are_plain(pulses, _PLAIN_A_STEP**steps)
    spans = np.stack([pulses.starts[chosen], pulses.stops[chosen]], axis=1).clip(0, len(x))
    own = ~looped(x, spans, rate)
    return spans[own], pulses.heights[chosen][own]


def _are_plain(pulses: Pulses, factor: float) -> Bool[np.ndarray, " _pulses"]:
    """Those so loud, whole and alone that they are clicks whatever the regressions make of them."""
    trait = dict(zip(TRAITS, np.exp(pulses.traits.T), strict=True))
    return (
        (trait["gain"] > factor * _PLAIN_GAIN * (trait["length"] + 1))
        & (trait["errors left"] < _PLAIN_ERRORS)
        & (trait["rise of the errors"] < _PLAIN_ERRORS)
        & (trait["errors against those further away"] < _PLAIN_ERRORS)
        & (trait["rise of the level"] < _PLAIN_RISE)
        & (trait["peak against all others nearby"] > _PLAIN_LEAD)
    )


def log_odds(traits: Rows, weights: Sequence[float]) -> Values:
    return traits @ weights[:-1] + weights[-1]


def with_company(pulses: Pulses, alone: Values, frames: int, rate: int) -> Rows:
    """The traits, and whether the pulses nearby look like clicks, like music, and like those of a tone."""

    def density(odds: Values, seconds: float) -> Values:
        return _density(pulses, (1 + np.tanh(odds / 2)) / 2, seconds, frames, rate)

    crackle = np.minimum(density(alone - _SURE_LOG_ODDS, _CRACKLE_SECONDS), _MOST_CRACKLE)
    music = [density(-alone, seconds) for seconds in (_PASSAGE_SECONDS, _NOTE_SECONDS)]
    periodic, pulsing = (
        _density(pulses, counts, _TONE_SECONDS, frames, rate)
        for counts in (pulses.traits[:, _PERIODIC] ** 2, np.ones(len(alone)))
    )
    tone = periodic / (pulsing + 1 / _TONE_SECONDS)
    return np.column_stack([pulses.traits, np.log(0.3 + crackle), *np.log1p(music), tone])


def _density(pulses: Pulses, counts: np.ndarray, seconds: float, frames: int, rate: int) -> Values:
    """For each pulse, the sum of the others' `counts` within `seconds` of it, for each second."""
    order = np.argsort(pulses.starts)
    reach = np.add.outer([-seconds * rate, seconds * rate], pulses.starts).clip(0, frames)
    sums = np.r_[0, np.cumsum(counts[order])][np.searchsorted(pulses.starts[order], reach)]
    return (sums[1] - sums[0] - counts).clip(0) * rate / (reach[1] - reach[0])


class ClickSearch:
    """Searches the blocks of a recording on other threads, while the caller looks for dropouts in them."""

    def __init__(self, pool: Executor, channels: int, rate: int, sensitivity: float) -> None:
        self._pool, self._rate, self._sensitivity = pool, rate, sensitivity
        self._found: list[list[Future[tuple[Runs, Values]]]] = [[] for _ in range(channels)]

    def add(self, signals: Float[np.ndarray, "channels frames"], offset: int, own: slice) -> None:
        """The block begins at frame `offset`, and reports what starts within `own`. It must not change."""

        def search(x: Signal) -> tuple[Runs, Values]:
            spans, heights = find_clicks(x, self._rate, self._sensitivity)
            kept = (spans[:, 0] >= own.start) & (spans[:, 0] < own.stop)
            return spans[kept] + offset, heights[kept]

        for x, found in zip(signals, self._found, strict=True):
            found.append(self._pool.submit(search, x))
        wait([future for found in self._found for future in found[-2:-1]])  # So at most two blocks are held.

    def clicks(self, faintest: float, damage: Sequence[Runs]) -> Clicks:
        """Those at least `faintest` high, in order of time, but for the edges of each channel's `damage`."""
        rows = []
        for channel, (found, others) in enumerate(zip(self._found, damage, strict=True)):
            audible = [spans[heights >= faintest] for spans, heights in map(Future.result, found)]
            runs = merge_runs(np.concatenate([np.zeros((0, 2), int), *audible]))
            # A few zeros may be part of a click, so only a click that is no wider than them gives way.
            brief = others[:, 1] - others[:, 0] < longest_pulse(self._rate) // 2
            runs = runs[~_touch(runs, others[~brief] + [-ORDER, ORDER])]
            within = _touch(runs[:, ::-1], others[brief] + [-_EDGE, _EDGE])
            runs = runs[~(within & _touch(np.add(runs, [1, 0]), others[brief]))]
            rows.append(np.insert(runs, 2, channel, axis=1))
        return _across_channels(np.concatenate(rows), len(rows))


def _touch(runs: Runs, others: Runs) -> Bool[np.ndarray, " _runs"]:
    """Whether one of the others ends after each run's first column, and starts before its second."""
    return np.searchsorted(others[:, 1], runs[:, 0]) < np.searchsorted(others[:, 0], runs[:, 1])


def _across_channels(rows: Clicks, channels: int) -> Clicks:
    """Sorts them. A click with the same edges in every channel becomes one."""
    rows = rows[np.lexsort(rows.T[::-1])]
    lasts = rows[channels - 1 :, :2]
    shared = np.flatnonzero((rows[: len(lasts), :2] == lasts).all(axis=1))
    rows[shared, 2] = -1
    return np.delete(rows, np.add.outer(shared, np.arange(1, channels)), axis=0)
