"""How far the damage reaches beyond a dropout's silence: its fades, and a resampler's or codec's ringing.

A side is the audio next to a dropout, turned so that it runs towards it: its last sample is at the edge.
"""

import numpy as np

from cqtdiff_jax.damage.detect.fades import fade_length
from cqtdiff_jax.damage.detect.findings import Span
from cqtdiff_jax.damage.detect.prediction import Mask, Signal, decibels, errors, power
from cqtdiff_jax.damage.detect.zeros import DITHER_STEPS
from cqtdiff_jax.damage.kinds import FADED, HELD, NEAR_SILENCE, SILENCE
from cqtdiff_jax.dsp.ar_fit import least_squares
from cqtdiff_jax.dsp.runs import runs_of

SIDE_SECONDS = 0.06
_ORDER = 16
_ABRUPT_DB = -17.0  # The last samples' level or slope, against that of the last `_ABRUPT_SECONDS`.
_ABRUPT_SECONDS = 0.006

_MARGIN_SECONDS = 0.002  # Ringing too faint to measure still spoils the fill that continues it.
_LONGEST_RINGING_SECONDS = 0.012
_RINGING = 3.0  # Errors of this many times the usual power are ringing.
_LOUDEST = 30.0  # No error counts for more, so that a drum does not reach across the quiet before it.
_TREBLE_HZ = 6000

_SHORTEST_FADE_SECONDS = 0.0015  # A shorter one may be ringing.
_FADE_SLACK = 1.35  # The top of a fade is too gentle to measure.
_LONGEST_FADED_SECONDS = 0.6


def with_edges(x: Signal, known: Mask, dropout: Span, rate: int, lossy: bool) -> Span | None:
    """The dropout with all that it spoilt, or None if it is a rest. A clean cut stays as it is."""
    start, stop, kind = dropout
    if kind == HELD:
        return dropout
    length = round(SIDE_SECONDS * rate)
    before, after = slice(max(start - length, 0), start), slice(stop, stop + length)
    sides = [_until_damage(x[before], known[before]), _until_damage(x[after][::-1], known[after][::-1])]
    smeared = lossy or (kind == NEAR_SILENCE and not _is_dither(x[start:stop], x[before]))
    abrupt = [is_abrupt(side, rate) for side in sides]
    may_fade = not any(_ends_loud(side, rate) for side in sides) or (smeared and kind == FADED)
    fade, of_a_dropout = fade_length(sides, rate) if may_fade else (0, False)
    if kind == FADED and not (of_a_dropout and stop - start <= _LONGEST_FADED_SECONDS * rate):
        return None
    faded = fade > _SHORTEST_FADE_SECONDS * rate
    ringing = [_ringing(side, rate) if smeared or not (all(abrupt) or faded) else 0 for side in sides]
    rings_out = any(reach and not cut for reach, cut in zip(ringing, abrupt, strict=True))
    if smeared or rings_out or (fade and not faded):  # What blurred one edge has blurred both.
        ringing = [reach + round(_MARGIN_SECONDS * rate) for reach in ringing]
    elif not faded:
        return dropout
    reaches = [max(reach, round(_FADE_SLACK * fade)) for reach in ringing]
    kind = FADED if faded and kind == SILENCE else kind
    return Span(max(start - reaches[0], 0), min(stop + reaches[1], len(x)), kind)


def _until_damage(side: Signal, known: Mask) -> Signal:
    """The part of a side that is nearer than any other dropout."""
    spoilt = runs_of(~known)
    spoilt = spoilt[spoilt[:, 1] < len(side)]  # What touches the edge is another view of the same dropout.
    return side[spoilt[-1, 1] if len(spoilt) else 0 :]


def _is_dither(inside: Signal, outside: Signal) -> bool:
    """Dither is faint and even. Ringing may be as faint, but it dies away towards the middle."""
    quarter = len(inside) // 4
    if power(inside[quarter : len(inside) - quarter]) < power(inside) / 4:
        return False
    values = np.unique(np.abs(np.r_[0, inside, outside]))
    return len(values) < 2 or bool(np.abs(inside).max() <= DITHER_STEPS * np.diff(values).min())


def is_abrupt(side: Signal, rate: int) -> bool:
    """Whether the sound is at full strength up to the edge. At a zero crossing, its slope is."""
    return len(side) < 8 or _ends_loud(side, rate) or _ends_loud(np.diff(side), rate)


def _ends_loud(side: Signal, rate: int) -> bool:
    recent = side[-max(round(_ABRUPT_SECONDS * rate), 32) :]
    return decibels(power(recent[-2:]) / power(recent)) > _ABRUPT_DB


def _ringing(side: Signal, rate: int) -> int:
    """For how many samples before the edge the treble, or what prediction misses, is stronger than usual."""
    longest = min(round(_LONGEST_RINGING_SECONDS * rate), len(side) // 3)
    if len(side) - longest < 8 * _ORDER:
        return 0
    taps = np.arange(-_ORDER, _ORDER + 1)
    cutoff = min(2 * _TREBLE_HZ / rate, 0.6)
    high_pass = ((taps == 0) - cutoff * np.sinc(cutoff * taps)) * np.blackman(len(taps))
    reach = 0
    for a in (least_squares(side[:-longest], _ORDER), high_pass):
        error = errors(side, a)
        excess = np.minimum(error[::-1][:longest] ** 2 / power(error[:-longest]), _LOUDEST) - _RINGING
        if (total := np.cumsum(excess)).max() > _LOUDEST:
            reach = max(reach, int(total.argmax()) + 1)
    return reach
