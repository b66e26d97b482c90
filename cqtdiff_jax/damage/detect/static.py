"""Static: random bytes in place of audio, as a bad sector or a stream that lost its byte order leaves them.

It is white and spread evenly over the full scale, as no recorded sound is, and it starts and stops at once.
"""

from collections.abc import Iterator

import numpy as np

from cqtdiff_jax.damage.detect.findings import Span
from cqtdiff_jax.damage.detect.prediction import Signal, errors, power
from cqtdiff_jax.damage.kinds import STATIC
from cqtdiff_jax.dsp.ar_fit import least_squares
from cqtdiff_jax.dsp.runs import merge_runs

_STRIDE, _LEAP = 4, 0.7  # Every so many samples are searched for such a step. In static, 42% of steps are.
_REACH = 64  # Samples by which static may outlast its last leap.
_SHORTEST = 64  # Samples.
_SIDE, _ORDER = 512, 16
_LOUDEST_SIDE = 0.2  # The RMS error of prediction beside static, in which it is 0.58.
_FORESEEN = 0.7
_DEGREES = 4  # Of Student's t, which the errors in the audio beside it follow.
_CLIPPED = 0.999
_CHANCE = 2.2  # Over the root of the length: how far a distribution differs from its sample, once in 8,000.
_CORRELATION = 4.5  # Over the root of the length.


def static_bursts(x: Signal, longest: int) -> Iterator[Span]:
    """The bursts of up to `longest` samples that have sound on at least one side."""
    leaps = _STRIDE * np.flatnonzero(np.abs(x[1::_STRIDE] - x[:-1:_STRIDE]) > _LEAP)
    runs = merge_runs(leaps[:, None] + np.array([-_REACH, _REACH])).clip(0, len(x))
    for index, (first, last) in enumerate(runs.tolist()):
        if not _REACH + _SHORTEST // 2 <= last - first <= longest + 2 * _REACH:
            continue
        earliest = runs[index - 1, 1] if index else 0
        latest = runs[index + 1, 0] if index + 1 < len(runs) else len(x)
        before, after = x[max(first - _SIDE, earliest) : first], x[last : min(last + _SIDE, latest)]
        if not (before.any() or after.any()) or not _is_even(x[first + _REACH : last - _REACH]):
            continue
        head, tail = _sound(before, x[first:last]), _sound(after[::-1], x[first:last][::-1])
        if head is None or tail is None:
            continue
        burst = x[first + head : last - tail]
        if len(burst) >= _SHORTEST and _is_even(burst) and _is_white(burst):
            yield Span(first + head, last - tail, STATIC)


def _sound(side: Signal, sequel: Signal) -> int | None:
    """For how many samples of `sequel` the sound goes on. None if it is too like what follows."""
    if len(side) < 4 * _ORDER:
        return 0
    a = least_squares(side, _ORDER)
    spread = max(power(errors(side, a)) ** 0.5, 2.0**-15)
    # Prediction takes power out of a loud sibilant, and only adds to that of white noise.
    if spread > _LOUDEST_SIDE or power(errors(sequel[:_SIDE], a)) < _FORESEEN * power(sequel[:_SIDE]):
        return None
    error = errors(np.r_[side[-_ORDER:], sequel[: 2 * _REACH]], a) / spread
    # The densities are 3/8 at the peak of the t distribution, and 1/2 in static.
    lead = np.log(0.75 / spread) - (_DEGREES + 1) / 2 * np.log1p(error**2 / _DEGREES)
    return int(np.r_[0, np.cumsum(lead)].argmax())


def _is_even(x: Signal) -> bool:
    """The Kolmogorov-Smirnov test against the uniform distribution over the full scale."""
    misfit = np.abs((np.sort(x) + 1) / 2 - (np.arange(len(x)) + 0.5) / max(len(x), 1)).max(initial=0)
    clipped = np.count_nonzero(np.abs(x) > _CLIPPED) > 1 + len(x) // 100
    return bool(not clipped and misfit * np.sqrt(len(x)) < _CHANCE)


def _is_white(x: Signal) -> bool:
    return all(abs(x[lag:] @ x[:-lag]) * np.sqrt(len(x)) < _CORRELATION * (x @ x) for lag in range(1, 9))
