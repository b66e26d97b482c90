"""Runs of frames."""

import numpy as np
from jaxtyping import Bool, Int

Runs = Int[np.ndarray, "_runs 2"]
"""Rows of (start, stop) in frames, stop excluded: in order, and none touching another."""


def runs_of(mask: Bool[np.ndarray, " frames"]) -> Runs:
    """Where `mask` is true."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def runs_within(runs: Runs, start: int, stop: int) -> Runs:
    """The parts of `runs` that lie between two frames."""
    first, last = np.searchsorted(runs[:, 1], start, "right"), np.searchsorted(runs[:, 0], stop)
    return runs[first:last].clip(start, stop)


def merge_runs(spans: Int[np.ndarray, "spans 2"]) -> Runs:
    if len(spans) == 0:
        return spans
    starts, stops = np.sort(spans, axis=0).T
    apart = starts[1:] > stops[:-1]
    return np.stack([starts[np.r_[True, apart]], stops[np.r_[apart, True]]], axis=1)
