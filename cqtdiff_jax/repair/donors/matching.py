"""Comparing the surroundings of a gap with those of every step of an index, whatever their gain."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax.repair.donors.index import CENTRES, COMPRESSION, STEP_SECONDS, Levels

# The weight of the context falls with its distance from the gap: quickly for the notes, slowly for the bar.
_NEAR_SECONDS, _NEAR_SHARE_OF_GAP = 0.12, 0.15
_FAR_TIMES_NEAR, _FAR_WEIGHT, _LONGEST_CONTEXT_SECONDS = 7.0, 0.08, 5.0
_REGISTER_EDGES_HZ = (260.0, 2200.0)
_TEMPO_CHANGE, _MOST_DRIFT_STEPS, _DRIFT_COST = 0.1, 12, 0.15
_UNSEEN_MISFIT = 0.6  # What context counts for where the donor's own is damaged, or beyond its file.
_MARGIN_STEPS = 2  # Of intact audio around a donor, for aligning it.
_STEADY = 1e-3  # The share of power that varies. A tone matches itself everywhere, and needs no donor.
_APART_STEPS = 3
_STEPS_AT_ONCE = 8192
_TINY = 1e-20

Curve = Float[np.ndarray, " _steps"]
Steps = Bool[np.ndarray, " _steps"]


class Query(NamedTuple):
    """The surroundings of a gap, which lasts from step `before` for `length` steps."""

    levels: Levels
    weights: Curve
    before: int
    length: int


class Match(NamedTuple):
    step: int
    """Where the gap's first step falls, going by the context before it."""
    drift: int
    """By how many steps the donor is longer than the gap."""
    fit: float


def query_of(levels: Levels, intact: Steps, start: int, stop: int) -> Query | None:
    """For the steps from `start` to `stop`. None if the sound around them is steady, or there is none."""
    near = _NEAR_SECONDS + _NEAR_SHARE_OF_GAP * (stop - start) * STEP_SECONDS
    reach = round(min(2 * _FAR_TIMES_NEAR * near, _LONGEST_CONTEXT_SECONDS) / STEP_SECONDS)
    steps = np.arange(max(start - reach, 0), min(stop + reach, len(levels)))
    away = np.maximum(np.maximum(start - steps, steps - stop + 1), 0) * STEP_SECONDS / near
    weights = (np.exp(-away) + _FAR_WEIGHT * np.exp(-away / _FAR_TIMES_NEAR)) * intact[steps]
    own = levels[steps] * intact[steps, None]
    # The frames at a file's ends are cut off, which is no change in the sound.
    if not own.any() or _is_steady(own, weights * ((steps > 0) & (steps < len(levels) - 2))):
        return None
    weights /= weights.sum()
    return Query(own, weights.astype(np.float32), start - int(steps[0]), stop - start)


def _is_steady(levels: Levels, weights: Curve) -> bool:
    magnitudes, weights = levels.astype(float) ** (0.5 / COMPRESSION), weights / (weights.sum() + _TINY)
    varying = weights @ np.square(magnitudes - weights @ magnitudes).sum(1)
    return bool(varying <= _STEADY * (weights @ np.square(magnitudes).sum(1)))


def fit_of_holding(query: Query) -> float:
    """How well the surroundings match themselves half a gap earlier, on the scale of a match's fit.

    The model holds the sound at a gap's edges, so this is what it can do with no donor.
    """
    lag, levels = query.length // 2 + 1, query.levels.astype(float)
    weights = np.minimum(query.weights[lag:], query.weights[:-lag])
    change = weights @ np.square(levels[lag:] - levels[:-lag]).sum(1)
    chance = 2 * weights.sum() * query.weights @ np.square(levels - query.weights @ levels).sum(1)
    return float(1 - change / chance) if chance > 0 else 0.0


def best_matches(query: Query, levels: Levels, intact: Steps, highest_hz: float, count: int) -> list[Match]:
    """Up to `count` places, best first: most for the whole context, and some for one register or one side."""
    bands = int(np.searchsorted(CENTRES[1:], highest_hz))
    edges = [0, *np.searchsorted(CENTRES[1:], _REGISTER_EDGES_HZ).clip(max=bands - 1).tolist(), bands]
    middle = query.before + query.length // 2
    sides = range(middle), range(middle, len(query.weights))
    # Each of these is [side, register], and the first three also have an axis of steps.
    products, donor, own, chance = map(
        np.array, zip(*(_sums(query, s, edges, levels, intact) for s in sides), strict=True)
    )
    whole = np.array([[_energy(query, side, *edge) for edge in itertools.pairwise(edges)] for side in sides])

    def misfit(registers: slice) -> Float[np.ndarray, "2 _steps"]:
        """What each side leaves unexplained at its best gain, as a share of what chance leaves of both."""
        p, d, o, w, c = (
            part[:, registers].sum(1) for part in (products, donor, own, whole[..., None], chance[..., None])
        )
        unseen = _UNSEEN_MISFIT * c * (1 - o / (w + _TINY))
        return (np.maximum(o - p * p / (d + _TINY), 0) + unseen) / (c.sum() + _TINY)

    both = misfit(slice(None))
    most = min(round(_TEMPO_CHANGE * query.length) + 1, _MOST_DRIFT_STEPS)
    total, drifts = _joined(both, intact, query.length, most)
    rigid = _joined(0 * both, intact, query.length, 0)[0]  # Infinite where a donor would be damaged.
    low, mid, high = (rigid + misfit(slice(n, n + 1)).sum(0) + total / 4 for n in range(3))
    left, right = (rigid + side + total / 8 for side in both)
    turns = [total] * 4 + [low, total, left, right, high, mid, total, low]

    matches: list[Match] = []
    taken, apart = np.zeros(len(total)), _APART_STEPS + most
    for curve in turns[:count]:
        beside = np.pad(curve, 1, constant_values=np.inf)
        dips = np.where((curve <= beside[:-2]) & (curve <= beside[2:]), curve + taken, np.inf)
        if np.isfinite(dips[step := int(dips.argmin())]):
            matches.append(
                Match(step, int(drifts[step]) if curve is total else 0, max(1 - float(total[step]), -2.0))
            )
            taken[max(step - apart, 0) : step + apart + 1] = np.inf
    return sorted(matches, key=lambda match: -match.fit)


def _energy(query: Query, side: range, low: int, high: int) -> float:
    return float(query.weights[side] @ np.square(query.levels[side, low:high], dtype=float).sum(1))


def _sums(
    query: Query, side: range, edges: list[int], levels: Levels, intact: Steps
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For one side, by register: Σw·own·donor, Σw·donor² and Σw·own² where the donor is intact, and chance.

    Chance is the squared distance to be expected of other audio with the same mean and variance in each band.
    """
    products, donor, own = np.zeros((3, len(edges) - 1, len(levels)))
    chance, weights = np.zeros(len(edges) - 1), query.weights[side]
    if not weights.any():
        return products, donor, own, chance
    lead = query.before - side.start  # The side's first step lies this far before the gap's.

    def sliding(curve: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        padded = np.pad(curve.astype(float), len(query.weights))[len(query.weights) - lead :]
        return np.correlate(padded, kernel.astype(float))[: len(levels)]

    for register, (low, high) in enumerate(itertools.pairwise(edges)):
        template, bands = query.levels[side, low:high], levels[:, low:high]
        mean = query.weights @ query.levels[:, low:high]
        chance[register] = 2 * weights @ np.square(template - mean).sum(1)
        donor[register] = sliding(np.einsum("sb,sb->s", bands, bands) * intact, weights)
        own[register] = sliding(intact, weights * np.square(template).sum(1))
        for first in range(0, len(levels), _STEPS_AT_ONCE):
            block = slice(first, first + _STEPS_AT_ONCE)
            rows = (template * weights[:, None]) @ (bands[block] * intact[block, None]).T
            diagonals = np.zeros(rows.shape[1] + len(rows) - 1, np.float32)
            for n, row in enumerate(rows[::-1]):
                diagonals[n : n + len(row)] += row
            at = first + lead - len(rows) + 1
            part = diagonals[max(-at, 0) : max(len(levels) - at, 0)]
            products[register, max(at, 0) : max(at, 0) + len(part)] += part
    return products, donor, own, chance


def _joined(
    misfits: Float[np.ndarray, "2 steps"], intact: Steps, length: int, most: int
) -> tuple[Curve, np.ndarray]:
    """The two sides' misfits together, at the best drift of up to `most` steps, and that drift."""
    steps = np.arange(len(intact))
    damaged = np.concatenate([[0], np.cumsum(~intact)])
    best, drifts = np.full(len(steps), np.inf), np.zeros(len(steps), int)
    before = damaged[np.maximum(steps - _MARGIN_STEPS, 0)]
    after = np.pad(misfits[1], most, "edge")
    for drift in sorted(range(-most, most + 1), key=abs):
        stops = steps + length + max(drift, 0)
        total = (misfits[0] + after[most + drift :][: len(steps)]) * (
            1 + _DRIFT_COST * abs(drift) / (most or 1)
        )
        usable = (stops <= len(steps) + 1) & (
            damaged[np.minimum(stops + _MARGIN_STEPS, len(steps))] == before
        )
        better = usable & (total < best)
        best[better], drifts[better] = total[better], drift
    return best, drifts
