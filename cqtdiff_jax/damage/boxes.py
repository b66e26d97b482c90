"""Boxes in time and frequency: damage, such as a squeak, that spares the rest of the spectrum."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax.dsp.fades import rise

_FADE_SECONDS = 0.002
_NARROWEST_SKIRT_HZ, _WIDEST_SKIRT_HZ = 10.0, 100.0


class Box(NamedTuple):
    """From frame `start` up to `stop`, and from `low` to `high` in Hz."""

    start: int
    stop: int
    channel: int | None
    low: float
    high: float


def boxes_within(boxes: Iterable[Box], channel: int, start: int, stop: int) -> list[Box]:
    """Those that touch a channel between two frames, with their frames counted from `start`."""
    return [
        box._replace(start=box.start - start, stop=box.stop - start)
        for box in boxes
        if box.channel in (None, channel) and box.start < stop and box.stop > start
    ]


def during(boxes: Iterable[Box], frames: int) -> Bool[np.ndarray, " frames"]:
    mask = np.zeros(frames, bool)
    for box in boxes:
        mask[max(box.start, 0) : box.stop] = True
    return mask


def take_boxes(
    signal: Float[np.ndarray, " frames"], fill: Float[np.ndarray, " frames"], boxes: Iterable[Box], rate: int
) -> Float[np.ndarray, " frames"]:
    """`signal` with the content of `fill` in each box. No sample outside the boxes' time changes."""
    result = signal.copy()
    for box in boxes:
        # Whatever lasts T seconds spreads about 2/T Hz beyond its band.
        skirt = np.clip(2 * rate / (box.stop - box.start), _NARROWEST_SKIRT_HZ, _WIDEST_SKIRT_HZ)
        reach = round(2 * rate / skirt)
        near = slice(max(box.start - reach, 0), min(box.stop + reach, len(signal)))
        frames = np.arange(near.start, near.stop)
        size = 1 << (len(frames) + reach).bit_length()
        hertz = np.fft.rfftfreq(size, 1 / rate)
        passed = rise(1 + np.minimum(hertz - box.low, box.high - hertz) / skirt)
        change = np.fft.irfft(np.fft.rfft(fill[near] - result[near], size) * passed)[: len(frames)]
        fade = min(_FADE_SECONDS * rate, (box.stop - box.start) / 8)
        result[near] += change * rise(np.minimum(frames - box.start + 1, box.stop - frames) / fade)
    return result
