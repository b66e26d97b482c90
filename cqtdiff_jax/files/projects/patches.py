"""From the takes that gaps keep to patches of the recording."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax.audio import Patch
from cqtdiff_jax.dsp.fades import rise
from cqtdiff_jax.files.projects.project import Spot

_FADE_SECONDS = 0.005


def patch_of(spot: Spot, fill: Float[np.ndarray, "frames channels"]) -> Patch:
    channels = [spot.channel in (None, channel) for channel in range(fill.shape[1])]
    return Patch(spot.start, fill, np.broadcast_to(channels, fill.shape))


def patches_of(
    fills: Sequence[tuple[Spot, Float[np.ndarray, "_frames channels"]]], sample_rate: int
) -> list[Patch]:
    """For gaps that overlap, and may keep different takes. A shorter one fades in over a longer one."""
    patches = sorted((patch_of(*each) for each in fills), key=lambda patch: -len(patch.samples))
    if len(patches) < 2:
        return patches
    first = min(patch.start for patch in patches)
    shape = max(patch.start + len(patch.samples) for patch in patches) - first, patches[0].samples.shape[1]
    samples, where = np.zeros(shape), np.zeros(shape, bool)
    for start, fill, own in patches:
        low, high = start - first, start - first + len(fill)
        fade = min(round(_FADE_SECONDS * sample_rate), len(fill) // 2)
        for channel in np.flatnonzero(own[0]):
            under, filled = samples[low:high, channel], where[:, channel]
            weight = _fade_in(filled, low, fade, len(fill))
            weight *= _fade_in(filled[::-1], len(filled) - high, fade, len(fill))[::-1]
            under[:] = np.where(weight < 1, under + weight * (fill[:, channel] - under), fill[:, channel])
            filled[low:high] = True
    return [Patch(first, samples, where)]


def _fade_in(
    filled: Bool[np.ndarray, "frames"], start: int, fade: int, length: int
) -> Float[np.ndarray, "_"]:
    """The weights of a fill from `start` on. It fades in only where another fill runs across that edge."""
    shared = int(np.cumprod(filled[start : start + fade]).sum()) if start and filled[start - 1] else 0
    return rise(np.arange(1, length + 1) / (shared + 1))
