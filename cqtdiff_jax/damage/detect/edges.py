"""How far the damage reaches beyond a dropout's silence: its fades, and a resampler's or codec's ringing.

A side is the audio next to a dropout, turned so that it runs towards it: its last sample is at the edge.
"""

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.damage.detect import prediction
from cqtdiff_jax.damage.detect.findings import Span
from cqtdiff_jax.damage.detect.prediction import Mask, Signal, decibels, errors, power
from cqtdiff_jax.damage.detect.zeros import DITHER_STEPS
from cqtdiff_jax.damage.kinds import FADED, HELD, NEAR_SILENCE, SILENCE
from cqtdiff_jax.damage.runs import runs_of

SIDE_SECONDS = 0.06
_ORDER = 16
_ABRUPT_DB = -17.0  # The last samples' level or slope, against that of the last `_ABRUPT_SECONDS`.
_ABRUPT_SECONDS = 0.006

_MARGIN_SECONDS = 0.002  # Ringing too faint to measure still spoils the fill that continues it.
_LONGEST_RINGING_SECONDS = 0.012
_RINGING = 3.0  # Errors of this many times the usual power are ringing.
_LOUDEST = 30.0  # No error counts for more, so that a drum does not reach across the quiet before it.
_TREBLE_HZ = 6000

_FADE_SECONDS = np.geomspace(0.0002, 0.03, 36)
_LONGEST_FADE_SECONDS = 0.0135  # A slower one is a note's release.
_FADE_EVIDENCE = 12.0  # The log-likelihood by which a fade must beat a cut.
_FADE_SLACK = 1.25  # The top of a fade is too gentle to measure.
_UNEVEN_FADES = 3.5  # A note's attack and release differ by more.
_UNEVEN_LEVELS_DB = 15.0
_LONGEST_FADED_SECONDS = 1.0


def with_edges(x: Signal, known: Mask, dropout: Span, rate: int, lossy: bool) -> Span | None:
    """The dropout with all that it spoilt, or None if it is a rest. A clean cut stays as it is."""
    start, stop, kind = dropout
    length = round(SIDE_SECONDS * rate)
    before, after = slice(max(start - length, 0), start), slice(stop, stop + length)
    sides = [_until_damage(x[before], known[before]), _until_damage(x[after][::-1], known[after][::-1])]
    smeared = lossy or (kind == NEAR_SILENCE and not _is_dither(x[start:stop], x[before]))
    if kind == HELD or (kind != FADED and not smeared and all(is_abrupt(side, rate) for side in sides)):
        return dropout
    fades = [_fade(side, rate) for side in sides]
    faded = _are_fades_of_a_dropout(fades, sides, stop - start, rate)
    if kind == FADED and not faded:
        return None
    reaches = []
    for side, fade in zip(sides, fades, strict=True):
        reach = 0 if not smeared and is_abrupt(side, rate) else _ringing(side, rate)
        if faded:
            reach = max(reach if smeared else 0, round(_FADE_SLACK * fade))
        reaches.append(reach + round(_MARGIN_SECONDS * rate) if smeared or (reach and not faded) else reach)
    if faded and kind == SILENCE and min(fades) > _MARGIN_SECONDS * rate / 2:
        kind = FADED
    return Span(max(start - reaches[0], 0), min(stop + reaches[1], len(x)), kind)


def _until_damage(side: Signal, known: Mask) -> Signal:
    """The part of a side that is nearer than any other dropout."""
    spoilt = runs_of(~known)
    spoilt = spoilt[spoilt[:, 1] < len(side)]  # What touches the edge is another view of the same dropout.
    return side[spoilt[-1, 1] if len(spoilt) else 0 :]


def _is_dither(inside: Signal, outside: Signal) -> bool:
    values = np.unique(np.abs(np.r_[0, inside, outside]))
    return len(values) < 2 or bool(np.abs(inside).max() <= DITHER_STEPS * np.diff(values).min())


def is_abrupt(side: Signal, rate: int) -> bool:
    """Whether the sound is at full strength up to the edge. At a zero crossing, its slope is."""
    recent = side[-max(round(_ABRUPT_SECONDS * rate), 32) :]
    return len(recent) < 8 or any(
        decibels(power(each[-2:]) / power(each)) > _ABRUPT_DB for each in (recent, np.diff(recent))
    )


def _ringing(side: Signal, rate: int) -> int:
    """For how many samples before the edge the treble, or what prediction misses, is stronger than usual."""
    longest = min(round(_LONGEST_RINGING_SECONDS * rate), len(side) // 3)
    if len(side) - longest < 8 * _ORDER:
        return 0
    taps = np.arange(-_ORDER, _ORDER + 1)
    cutoff = min(2 * _TREBLE_HZ / rate, 0.6)
    high_pass = ((taps == 0) - cutoff * np.sinc(cutoff * taps)) * np.blackman(len(taps))
    reach = 0
    for a in (prediction.fit(side[:-longest], order=_ORDER), high_pass):
        error = errors(side, a)
        excess = np.minimum(error[::-1][:longest] ** 2 / power(error[:-longest]), _LOUDEST) - _RINGING
        if (total := np.cumsum(excess)).max() > _LOUDEST:
            reach = max(reach, int(total.argmax()) + 1)
    return reach


def _fade(side: Signal, rate: int) -> int:
    """The length of the fade under which the side is likeliest to go on as it began; 0 for a cut."""
    lengths = _FADE_SECONDS[_FADE_SECONDS * rate < 0.6 * len(side)] * rate
    if len(side) < 12 * _ORDER or not len(lengths):
        return 0
    judged = int(lengths[-1])
    a = prediction.fit(side[: -judged // 2], order=_ORDER)
    variance = power(errors(side[: -judged // 2], a))
    ramps = (np.arange(judged + _ORDER, 0, -1) / np.r_[1e-9, lengths][:, None]).clip(max=1)
    gains = np.concatenate([ramps, np.sin(ramps * np.pi / 2), np.sin(ramps * np.pi / 2) ** 2])
    costs = _cost(side[-judged - _ORDER :], gains, a, variance)
    best = int(costs.argmin())
    return round(lengths[best % len(ramps) - 1]) if costs[0] - costs[best] > _FADE_EVIDENCE else 0


def _cost(
    x: Signal, gains: Float[np.ndarray, "fades frames"], a: Signal, variance: float
) -> Float[np.ndarray, " fades"]:
    """Minus the log-likelihood of `x` under each curve of gain, with heavy tails, since no curve is exact."""
    restored = x / np.maximum(gains, 1e-3)
    error = np.convolve(restored.ravel(), a)[: gains.size].reshape(gains.shape) * gains
    spread = gains[:, _ORDER:] ** 2 + 0.01  # Rounding does not fade.
    return np.sum(
        np.log(spread) / 2 + 2.5 * np.log1p(error[:, _ORDER:] ** 2 / (4 * variance * spread)), axis=1
    )


def _are_fades_of_a_dropout(fades: list[int], sides: list[Signal], length: int, rate: int) -> bool:
    """A player hides a dropout with two quick fades alike, and the music goes on about as loud."""
    if not 0 < max(fades) <= min(_LONGEST_FADE_SECONDS * rate, _UNEVEN_FADES * min(fades)):
        return False
    levels = [power(side[:-fade][-round(0.02 * rate) :]) for side, fade in zip(sides, fades, strict=True)]
    return length <= _LONGEST_FADED_SECONDS * rate and decibels(max(levels) / min(levels)) < _UNEVEN_LEVELS_DB
