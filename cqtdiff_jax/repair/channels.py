"""From a stretch of a recording to mono windows and back, so that the stereo image is kept.

Channels are put in order, and each is split into a multiple of one earlier channel and a remainder. Only
remainders are filled. So what two channels share is filled once, a copy of a channel stays a copy, a gap
in one channel borrows from an intact one, and channels that share nothing never leak into each other.
Where filters predict a channel from intact ones better than a gain does, they take the multiple's place.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax.dsp.runs import runs_of
from cqtdiff_jax.inference.windows import MAX_PEAK_RATIO, Geometry, Mask, Missing, Signal, Window
from cqtdiff_jax.repair.crossfeed import fit_crossfeed, without_offsets
from cqtdiff_jax.repair.engine import together
from cqtdiff_jax.repair.levels import guard, hold_level
from cqtdiff_jax.repair.tasks import Site, Task

KEPT_SHARE = 0.75
"""How much of `max_gap` a segment keeps. The rest is furthest from any context, and is filled again."""

_MIN_SHARED_POWER = 0.1
_MIN_SHARED_SAMPLES = 32
_NEGLIGIBLE_POWER = 1e-6

Channels = Float[np.ndarray, "channels samples"]
Masks = Bool[np.ndarray, "channels samples"]


class _Link(NamedTuple):
    """A channel is `gain` times `partner`, plus a remainder with the share `unexplained` of its power."""

    unexplained: float
    partner: int
    gain: float


def fill_channels(
    audio: Channels, known: Masks, start: int, stop: int, site: Site, donor: Channels | None = None
) -> Task[Channels]:
    """Fill what is unknown from `start` to `stop`. A `donor` is passed on to the solver."""
    audio, known = np.where(known, audio, 0.0), known.copy()
    near = site.surroundings(start, stop)
    _share_between_copies(audio[:, near], known[:, near])
    wanted = np.zeros_like(known)
    wanted[:, start:stop] = ~known[:, start:stop]

    # The most complete channel comes first, and among equals the loudest.
    order = np.lexsort((-np.square(audio[:, near]).sum(axis=1), wanted.sum(axis=1))).tolist()
    links = {
        channel: _best_link(audio[:, near], known[:, near], wanted[:, near], channel, order[:rank])
        for rank, channel in enumerate(order)
        if wanted[channel].any() and audio[channel, near].any()
    }

    ready, predictions = known.copy(), dict[int, Signal]()

    def remainder(channel: int) -> Task[Signal]:
        samples, usable, link = audio[channel], known[channel], links[channel]
        guide, unexplained = None if donor is None else donor[channel], link.unexplained if link else 1.0
        if unexplained < _NEGLIGIBLE_POWER:
            return np.zeros_like(samples)
        partners = [] if site.brief else _intact_partners(ready[:, near], wanted[channel, near], channel)
        if feed := fit_crossfeed(
            audio, known, channel, wanted[channel], partners, site.sample_rate, unexplained
        ):
            predictions[channel] = feed.predict(without_offsets(audio, ready)) + samples[usable].mean()
            samples, usable = samples - predictions[channel], usable & feed.aligned(ready).all(0)
            guide = None if donor is None else donor[channel] - feed.predict(donor)
        elif link is not None:
            samples = samples - link.gain * audio[link.partner]
            guide = None if donor is None else donor[channel] - link.gain * donor[link.partner]
            usable = usable & (known[link.partner] | wanted[link.partner])
        return (yield from fill_signal(samples, usable, wanted[channel], site.in_channel(channel), guide))

    # Channels with the same gaps are filled in one round; others may need those fills as context.
    for _, same_gaps in itertools.groupby(links, key=lambda channel: wanted[channel, start:stop].tobytes()):
        channels = list(same_gaps)
        fills = yield from together([remainder(channel) for channel in channels])
        for channel, fill in zip(channels, fills, strict=True):
            if channel in predictions:
                fill = fill + predictions[channel]
            elif (link := links[channel]) is not None:
                fill = fill + link.gain * audio[link.partner]
            np.copyto(audio[channel], fill, where=wanted[channel])
            ready[channel] |= wanted[channel]
    return audio


def fill_signal(
    samples: Signal, known: Mask, wanted: Mask, site: Site, donor: Signal | None = None
) -> Task[Signal]:
    """Fill the `wanted` samples: in one window if they fit, and else segment by segment from both ends.

    Other unknown samples belong to other stretches, and stay zero.
    """
    signal, settled, left_to_fill = np.where(known, samples, 0.0), known.copy(), wanted.copy()
    while left_to_fill.any():
        steps = _next_steps(settled, left_to_fill, site.geometry)
        fills = yield [
            Window(
                signal[window].copy(),
                Missing(settled[window].copy(), None if donor is None else donor[window]),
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
    total = len(settled)
    start, stop = int(left_to_fill.argmax()), total - int(left_to_fill[::-1].argmax())
    if geometry.fits(stop - start, int(np.count_nonzero(left_to_fill))):
        return [(geometry.around(start, stop, total), slice(start, stop))]

    before = slice(max(start - geometry.lead, 0), start)
    after = slice(stop, min(stop + geometry.lead, total))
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


def _intact_partners(ready: Masks, gap: Mask, channel: int) -> list[int]:
    """The channels that have audio throughout this one's gap, and in most of its context."""
    shared = np.count_nonzero(ready & ready[channel], axis=1)
    return np.flatnonzero(ready[:, gap].all(1) & (4 * shared >= 3 * shared[channel])).tolist()


def _share_between_copies(audio: Channels, known: Masks) -> None:
    """In place, let channels that are equal wherever both are known supply what the other lacks."""
    if (known == known[0]).all():
        return
    for one, other in itertools.permutations(range(len(audio)), 2):
        offered, both = known[other] & ~known[one], known[one] & known[other]
        if not offered.any() or np.count_nonzero(audio[one] * both) < _MIN_SHARED_SAMPLES:
            continue
        if np.array_equal(audio[one, both], audio[other, both]):
            audio[one, offered], known[one, offered] = audio[other, offered], True


def _best_link(
    audio: Channels, known: Masks, wanted: Masks, channel: int, earlier: list[int]
) -> _Link | None:
    """The earlier channel that explains most of this one, if any explains enough."""
    links = []
    for partner in earlier:
        both = known[channel] & known[partner]
        lost = known[channel] & ~known[partner] & ~wanted[partner]
        if np.count_nonzero(both) < max(_MIN_SHARED_SAMPLES, 3 * int(np.count_nonzero(lost))):
            continue
        own, other = (x - x.mean() for x in (audio[channel, both], audio[partner, both]))
        if not own.any() or not other.any():
            continue
        gain = float(np.sum(own * other) / np.sum(other * other))  # Exactly 1 for a copy.
        rest = own - gain * other
        unexplained = float(np.sum(rest**2) / np.sum(own**2))
        # Bass shared with a subwoofer channel must not bring treble along.
        adds_treble = np.sum(np.diff(rest) ** 2) > 2 * np.sum(np.diff(own) ** 2)
        # Nor may a click in a quiet partner be amplified into the gap.
        too_loud = abs(gain) > 1 and (
            abs(gain) * np.abs(audio[partner]).max() > MAX_PEAK_RATIO * np.abs(audio[channel]).max()
        )
        if unexplained <= 1 - _MIN_SHARED_POWER and not adds_treble and not too_loud:
            links.append(_Link(unexplained, partner, gain))
    return min(links, default=None)
