"""Runs: the stretches in which a mask is true."""

import numpy as np
from jaxtyping import Bool, Float, Int

Runs = Int[np.ndarray, "_runs 2"]
"""Rows of (start, stop) in samples, stop excluded: in order, and none touching another."""


def runs_of(mask: Bool[np.ndarray, " samples"]) -> Runs:
    """Where `mask` is true."""
    framed = np.concatenate([[False], mask, [False]])
    return np.flatnonzero(framed[1:] != framed[:-1]).reshape(-1, 2)


def longest_run(mask: Bool[np.ndarray, " samples"]) -> int:
    """Its length, or 0 if there is none."""
    return int(np.diff(runs_of(mask)).max(initial=0))


def clusters_of(
    mask: Bool[np.ndarray, " samples"], apart: int, span: float = np.inf
) -> list[tuple[int, int]]:
    """Join runs with fewer than `apart` samples between them, while they cover no more than `span`."""
    clusters: list[tuple[int, int]] = []
    for start, stop in runs_of(mask).tolist():
        if clusters and start - clusters[-1][1] < apart and stop - clusters[-1][0] <= span:
            clusters[-1] = (clusters[-1][0], stop)
        else:
            clusters.append((start, stop))
    return clusters


def depths_in(mask: Bool[np.ndarray, " samples"]) -> Float[np.ndarray, " samples"]:
    """How deep in its run each sample lies: 1 at both ends of the run, and 0 outside."""
    depths = np.zeros(len(mask))
    for start, stop in runs_of(mask).tolist():
        since = np.arange(1, stop - start + 1)
        depths[start:stop] = np.minimum(since, since[::-1])
    return depths


def runs_within(runs: Runs, start: int, stop: int) -> Runs:
    """The parts of `runs` that lie between two samples."""
    first, last = np.searchsorted(runs[:, 1], start, "right"), np.searchsorted(runs[:, 0], stop)
    return runs[first:last].clip(start, stop)


def merge_runs(spans: Int[np.ndarray, "spans 2"]) -> Runs:
    if len(spans) == 0:
        return spans
    starts, stops = np.sort(spans, axis=0).T
    apart = starts[1:] > stops[:-1]
    return np.stack([starts[np.r_[True, apart]], stops[np.r_[apart, True]]], axis=1)
