"""Filling gaps with autoregressive models: by extrapolation from the sides, and by Janssen's iteration.

The settings are those of Mokrý and Rajmic (arXiv 2403.04433) at 44.1 kHz, and last as long at other rates.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from cqtdiff_jax.dsp.ar_fit import NOISE_FLOORS, burg
from cqtdiff_jax.dsp.ar_interpolation import band_width, interpolate, predict
from cqtdiff_jax.dsp.runs import clusters_of, runs_of
from cqtdiff_jax.dsp.signals import Mask, Piece, Signal, zero_filled
from cqtdiff_jax.errors import InputError

_OVERSHOOT = 2.0  # A fill that exceeds its context's peak so many times is made again with a higher floor.
_CHEAP_FLOPS = 4e9


def default_context(sample_rate: float) -> int:
    """The samples fitted on each side of a gap: 93 ms. The default order is half of it."""
    return max(round(4096 * sample_rate / 44100), 2)


def extrapolate(
    signal: Signal,
    known: Mask,
    sample_rate: float,
    *,
    order: int | None = None,
    context: int | None = None,
    noise_floor: float = NOISE_FLOORS[0],
) -> tuple[Signal, Signal]:
    """The signal with each run predicted from its left side only, and from its right side only.

    A run with nothing on that side stays zero. Another run within the context counts with its fill from the
    same side or, if it is a mere click, with its interpolation: errors would snowball along a row of clicks.
    """
    x, known = zero_filled(signal, known)
    order, context = _sizes(sample_rate, order, context)
    click = order // 32
    runs = runs_of(~known).tolist()
    if any(b[0] - a[1] < context and min(a[1] - a[0], b[1] - b[0]) <= click for a, b in pairwise(runs)):
        x = janssen(x, known, sample_rate, order=order // 8, context=context, noise_floor=noise_floor)
    backward = _forward(x[::-1], known[::-1], order, context, click, noise_floor)[::-1].copy()
    return _forward(x, known, order, context, click, noise_floor), backward


def lpc(
    signal: Signal,
    known: Mask,
    sample_rate: float,
    *,
    order: int | None = None,
    context: int | None = None,
    noise_floor: float = NOISE_FLOORS[0],
) -> Signal:
    """Fill each run by cross-fading the extrapolations from its two sides."""
    order, context = _sizes(sample_rate, order, context)
    forward, backward = extrapolate(
        signal, known, sample_rate, order=order, context=context, noise_floor=noise_floor
    )
    runs = runs_of(~np.asarray(known, bool)).tolist()
    first = runs[0][1] if runs and runs[0][0] == 0 else 0
    last = runs[-1][0] if runs and runs[-1][1] == len(forward) else len(forward)
    for start, stop in runs:
        # A side that the signal's end cuts short counts for less.
        left, right = np.clip([start - first, last - stop], 0, context)
        if left + right:
            fade = np.cos(np.pi / 2 * (np.arange(stop - start) + 0.5) / (stop - start)) ** 2
            weight = left * fade / (left * fade + right * (1 - fade))
            forward[start:stop] = weight * forward[start:stop] + (1 - weight) * backward[start:stop]
    return forward


def janssen(
    signal: Signal,
    known: Mask,
    sample_rate: float,
    iterations: int = 5,
    start: Signal | None = None,
    *,
    order: int | None = None,
    context: int | None = None,
    noise_floor: float = NOISE_FLOORS[0],
) -> Signal:
    """Fill each run by fitting an AR model to it and its context, and interpolating, in turn.

    `start` is a whole signal that holds a first fill; the default is zeros. Close runs share a model.
    """
    x, known = zero_filled(signal, known)
    order, context = _sizes(sample_rate, order, context)
    if start is not None:
        x += zero_filled(start, ~known)[0]
    filled = x.copy()
    for first, last in clusters_of(~known, apart=context, span=4 * context):
        low = max(first - context, 0)
        stretch, mask = x[low : last + context], known[low : last + context]
        iterate = partial(_iterate, stretch, mask, min(order, int(mask.sum()) // 2), iterations)
        fill = _bounded(iterate, stretch, noise_floor)
        if fill is not None:
            filled[first:last] = fill[first - low : last - low]
    return filled


def _iterate(x: Signal, known: Mask, order: int, iterations: int, noise_floor: float) -> Signal:
    # Among many gaps, as in packet loss, the joint solve is dear, and only the last needs the full order.
    early, missing = order, np.flatnonzero(~known)
    if len(runs_of(~known)) > 4:
        while len(missing) * band_width(missing, early) ** 2 > _CHEAP_FLOPS:
            early //= 2
    for left in reversed(range(iterations)):
        x = interpolate(x, known, burg(x, early if left else order, noise_floor=noise_floor))
    return x


def _forward(x: Signal, known: Mask, order: int, context: int, click: int, noise_floor: float) -> Signal:
    """Predict the runs from left to right. Those longer than `click` enter the context of the next."""
    filled, history, first = np.where(known, x, 0.0), x.copy(), 0
    for start, stop in runs_of(~known).tolist():
        if start == 0:
            first = stop
            continue
        side = slice(max(start - context, first), start)
        continued = partial(_continue, history[side], order, stop - start)
        fill = _bounded(continued, x[side][known[side]], noise_floor)
        if fill is not None:
            filled[start:stop] = fill
        if stop - start > click:
            history[start:stop] = filled[start:stop]
    return filled


def _continue(past: Signal, order: int, length: int, noise_floor: float) -> Piece:
    mean = past.mean()
    past = past - mean
    return mean + predict(past, burg(past, min(order, len(past) // 2), noise_floor=noise_floor), length)


def _bounded(fill_with: Callable[[float], Piece], context: Signal, lowest: float) -> Piece | None:
    """The fill of the lowest noise floor that does not overshoot, if there is one."""
    limit = _OVERSHOOT * np.abs(context).max()
    for noise_floor in (lowest, *(floor for floor in NOISE_FLOORS if floor > lowest)):
        fill = fill_with(noise_floor)
        if np.abs(fill).max() <= limit:
            return fill
    return None


def _sizes(sample_rate: float, order: int | None, context: int | None) -> tuple[int, int]:
    if context is None:
        context = default_context(sample_rate) if order is None else 2 * order
    if order is None:
        order = max(context // 2, 1)
    if sample_rate <= 0 or order < 1 or context < 1:
        raise InputError(f"sample rate {sample_rate}, order {order}, context {context}: all must be positive")
    return order, context
