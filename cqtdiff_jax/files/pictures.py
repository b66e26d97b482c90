"""Before and after pictures of a repaired file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio.cuts import Cuts
from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.plots import Excerpt, save_excerpts

_WHOLE_SECONDS = 12
_MAX_EXCERPTS = 4
_MARGIN_SECONDS = 0.5


def save_before_and_after(
    path: Path,
    name: str,
    before: Source,
    after: Source,
    gaps: Sequence[tuple[int, int]],
    cuts: Sequence[tuple[int, int]] = (),
) -> None:
    """Show a short recording whole, and of a long one the audio around its longest gaps, given in frames.

    The runs that were cut out of `after` are left blank in it, so that the two stay aligned.
    """
    runs, removed = np.array(gaps, np.int64).reshape(-1, 2), Cuts(cuts, before.frames)
    rate, frames = before.sample_rate, before.frames

    def aligned(start: int, stop: int) -> Float[np.ndarray, "frames channels"]:
        audio, kept = np.zeros((stop - start, after.channels)), np.flatnonzero(removed.keeps(start, stop))
        repaired = after.read(removed.moved(start), removed.moved(stop))
        audio[kept[: len(repaired)]] = repaired
        return audio

    parts, title = [(0, min(frames, _WHOLE_SECONDS * rate))], f"Before: {name}"
    if frames > _WHOLE_SECONDS * rate and len(runs):
        longest = np.sort(np.argsort(runs[:, 0] - runs[:, 1], kind="stable")[:_MAX_EXCERPTS])
        margin = round(_MARGIN_SECONDS * rate)
        parts = (runs[longest] + np.array([-margin, margin])).clip(0, frames).tolist()
        if len(runs) > len(parts):
            title += f" (the {len(parts)} longest of {len(runs)} gaps)"
    excerpts = [
        Excerpt({title: before.read(start, stop), "After": aligned(start, stop)}, start / rate)
        for start, stop in parts
    ]
    save_excerpts(path, excerpts, rate, (runs / rate).tolist())
