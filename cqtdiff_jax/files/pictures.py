"""Before and after pictures of a repaired file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.plots import Excerpt, save_excerpts

_WHOLE_SECONDS = 12
_MAX_EXCERPTS = 4
_MARGIN_SECONDS = 0.5


def save_before_and_after(
    path: Path, name: str, before: Source, after: Source, gaps: Sequence[tuple[int, int]]
) -> None:
    """Show a short recording whole, and of a long one the audio around its longest gaps, given in frames."""
    runs = np.array(gaps, np.int64).reshape(-1, 2)
    rate, frames = before.sample_rate, min(before.frames, after.frames)
    parts, title = [(0, min(frames, _WHOLE_SECONDS * rate))], f"Before: {name}"
    if frames > _WHOLE_SECONDS * rate and len(runs):
        longest = np.sort(np.argsort(runs[:, 0] - runs[:, 1], kind="stable")[:_MAX_EXCERPTS])
        margin = round(_MARGIN_SECONDS * rate)
        parts = (runs[longest] + np.array([-margin, margin])).clip(0, frames).tolist()
        if len(runs) > len(parts):
            title += f" (the {len(parts)} longest of {len(runs)} gaps)"
    excerpts = [
        Excerpt({title: before.read(start, stop), "After": after.read(start, stop)}, start / rate)
        for start, stop in parts
    ]
    save_excerpts(path, excerpts, rate, (runs / rate).tolist())
