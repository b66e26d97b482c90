"""Before and after pictures of a repaired file."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio.cuts import Cuts
from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.plots import PlotColumn, save_excerpts

_WHOLE_SECONDS = 12
_MAX_EXCERPTS = 4
_MAX_CHANNELS = 3
_MARGIN_SECONDS = 0.5


def save_before_and_after(
    path: Path, name: str, before: Source, after: Source, gaps: Sequence[dict[str, Any]]
) -> None:
    """Show a short recording whole, and of a long one the audio around its longest gaps.

    `gaps` are as in a report. Those in only some channels are drawn apart, since intact ones would hide them.
    The runs that were cut out of `after` are left blank in it, so that the two stay aligned.
    """
    removed = Cuts([_run(gap) for gap in gaps if gap.get("removed")], before.frames)
    channels, hurt = _channels_to_draw(gaps, before.channels)
    shown = [gap for gap in gaps if not channels or set(channels) & set(gap["channels"])]
    runs = np.array(sorted(set(map(_run, shown))), np.int64).reshape(-1, 2)
    rate, frames = before.sample_rate, before.frames

    def aligned(start: int, stop: int) -> Float[np.ndarray, "frames channels"]:
        audio, kept = np.zeros((stop - start, after.channels)), np.flatnonzero(removed.keeps(start, stop))
        repaired = after.read(removed.moved(start), removed.moved(stop))
        audio[kept[: len(repaired)]] = repaired
        return audio

    parts, title = [(0, min(frames, _WHOLE_SECONDS * rate))], f": {name}"
    if hurt > len(channels):
        title += f" ({len(channels)} of {hurt} hurt channels)"
    if frames > _WHOLE_SECONDS * rate and len(runs):
        longest = np.sort(np.argsort(runs[:, 0] - runs[:, 1], kind="stable")[:_MAX_EXCERPTS])
        margin = round(_MARGIN_SECONDS * rate)
        parts = (runs[longest] + np.array([-margin, margin])).clip(0, frames).tolist()
        if len(runs) > len(parts):
            title += f" (the {len(parts)} longest of {len(runs)} gaps)"
    excerpts = []
    for start, stop in parts:
        versions, marks = {}, {}
        stages = [("Before", title, before.read(start, stop)), ("After", "", aligned(start, stop))]
        for channel in channels or [0]:  # Channels count from 1, and 0 stands for all.
            own = [(gap["start"], gap["end"]) for gap in gaps if not channel or channel in gap["channels"]]
            for stage, ending, audio in stages:
                label = stage + (f", channel {channel}" if channel else "") + ending
                versions[label], marks[label] = audio[:, channel - 1] if channel else audio, own
        excerpts.append(PlotColumn(versions, start / rate, marks))
    save_excerpts(path, excerpts, rate)


def _run(gap: dict[str, Any]) -> tuple[int, int]:
    return gap["start_frame"], gap["end_frame"]


def _channels_to_draw(gaps: Sequence[dict[str, Any]], channels: int) -> tuple[list[int], int]:
    """Of the channels that have gaps which others lack, those that lost most, and how many there are."""
    lost: Counter[int] = Counter()
    for gap in gaps:
        if len(gap["channels"]) < channels:
            lost.update(dict.fromkeys(gap["channels"], gap["end_frame"] - gap["start_frame"]))
    return sorted(channel for channel, _ in lost.most_common(_MAX_CHANNELS)), len(lost)
