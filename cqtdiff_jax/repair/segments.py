"""Filling one mono signal: in one window if the gaps fit, else segment by segment from both ends."""

import numpy as np

from cqtdiff_jax.dsp.runs import runs_of
from cqtdiff_jax.inference.windows import Geometry, Mask, Signal, Window
from cqtdiff_jax.repair.levels import guard, hold_level
from cqtdiff_jax.repair.tasks import Site, Task

KEPT_SHARE = 0.75
"""How much of `max_gap` a segment keeps. The rest is furthest from any context, and is filled again."""


def fill_signal(
    samples: Signal, known: Mask, wanted: Mask, site: Site, donor: Signal | None = None
) -> Task[Signal]:
    """Fill the `wanted` samples. Other unknown samples belong to other stretches, and stay zero."""
    signal, settled, left_to_fill = np.where(known, samples, 0.0), known.copy(), wanted.copy()
    while left_to_fill.any():
        steps = _next_steps(settled, left_to_fill, site.geometry)
        fills = yield [
            Window(
                signal[window].copy(),
                site.observation(settled[window].copy(), None if donor is None else donor[window]),
                site.sample_rate,
                site.seed(kept.start),
            )
            for window, kept in steps
        ]
        for (window, kept), fill in zip(steps, fills, strict=True):
            new = np.zeros_like(wanted)
            new[kept] = left_to_fill[kept]
            signal[new] = fill[new[window]]
            guard(signal, settled, new, site)
            settled |= new
            left_to_fill &= ~new
    for start, stop in runs_of(wanted).tolist():
        if stop - start > site.geometry.max_gap:
            hold_level(signal, known, start, stop, site)
    return signal


def _next_steps(settled: Mask, left_to_fill: Mask, geometry: Geometry) -> list[tuple[slice, slice]]:
    """The windows of the next round, each with the part of it that is kept."""
    frames = len(settled)
    start, stop = int(left_to_fill.argmax()), frames - int(left_to_fill[::-1].argmax())
    if geometry.fits(stop - start, int(np.count_nonzero(left_to_fill))):
        return [(geometry.around(start, stop, frames), slice(start, stop))]

    before = slice(max(start - geometry.lead, 0), start)
    after = slice(stop, min(stop + geometry.lead, frames))
    behind, ahead = np.count_nonzero(settled[before]), np.count_nonzero(settled[after])
    # An end with far less context than the other, as at the edge of a file, waits for the other to reach it.
    forwards, backwards = 2 * behind >= ahead, 2 * ahead >= behind
    # The segments stop short of each other, which leaves the last window room to join them smoothly.
    most = int(KEPT_SHARE * geometry.max_gap)
    step = max(min(most, (stop - start - most) // (2 if forwards and backwards else 1)), 1)
    steps = []
    if forwards:
        steps.append((slice(before.start, start + geometry.max_gap), slice(start, start + step)))
    if backwards:
        steps.append((slice(stop - geometry.max_gap, after.stop), slice(stop - step, stop)))
    return steps
