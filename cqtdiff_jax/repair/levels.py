"""Keeping a fill at the level of the audio around it."""

import numpy as np

from cqtdiff_jax.baselines import BASELINES
from cqtdiff_jax.dsp.noise import (
    FRAME_SECONDS,
    SMOOTHING_FRAMES,
    TINY,
    TOLERANCE,
    fades,
    missing_noise,
    moving_mean,
)
from cqtdiff_jax.dsp.runs import runs_of
from cqtdiff_jax.inference.windows import MAX_PEAK_RATIO, Mask, Signal
from cqtdiff_jax.repair.tasks import Site


def guard(signal: Signal, known: Mask, new: Mask, site: Site) -> None:
    """In place, replace each `new` run that is not finite or far too loud by LPC's fill, with a warning."""
    magnitude = np.where(known, np.abs(signal), 0.0)
    for start, stop in runs_of(new).tolist():
        near = site.surroundings(start, stop)
        ceiling = MAX_PEAK_RATIO * magnitude[near].max()
        peak = np.abs(signal[start:stop]).max()
        if peak <= ceiling:
            continue
        if ceiling == 0:  # Digital silence stays digital silence.
            signal[start:stop] = 0.0
            continue
        problem = "was far louder than its surroundings" if np.isfinite(peak) else "was not finite"
        site.warn(start, f"{problem}, so an LPC fill of bounded level took its place")
        fallback = BASELINES["lpc"](signal[near], known[near], site.sample_rate)
        signal[start:stop] = fallback[start - near.start : stop - near.start].clip(-ceiling, ceiling)


def hold_level(signal: Signal, known: Mask, start: int, stop: int, site: Site) -> None:
    """In place, turn a long fill down where it has swollen, and top it up where it has died away."""
    near = site.surroundings(start, stop)
    sides = [slice(near.start, start), slice(stop, near.stop)]
    heard = [signal[side][known[side]] for side in sides if known[side].any()]
    if not heard:
        return
    offset = np.concatenate(heard).mean()
    fill = signal[start:stop] - offset
    width = round(FRAME_SECONDS * SMOOTHING_FRAMES / 4 * site.sample_rate)
    ceiling = TOLERANCE * max(np.mean((side - offset) ** 2) for side in heard)
    gain = np.sqrt(np.minimum(ceiling / (moving_mean(fill**2, width) + TINY), 1.0))
    signal[start:stop] -= (
        fill * (1.0 - moving_mean(gain, width)) * fades(start, stop, len(signal), width // 8)
    )
    signal[start:stop] += missing_noise(signal, known, start, stop, site.sample_rate, site.seed(stop))
