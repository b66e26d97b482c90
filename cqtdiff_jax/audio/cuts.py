"""Runs of frames that an output leaves out, and where that puts every other frame."""

import bisect
import itertools
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool

from cqtdiff_jax.errors import InputError


class Cuts:
    """(start, stop) runs in a recording of `frames` frames, in any order. False if there are none."""

    def __init__(self, runs: Iterable[tuple[int, int]], frames: int) -> None:
        self.runs: list[tuple[int, int]] = []
        for start, stop in sorted((int(start), int(stop)) for start, stop in runs):
            if not 0 <= start <= stop <= frames:
                raise ValueError(f"the cut from frame {start} to {stop} lies outside the {frames} frames")
            if self.runs and start <= self.runs[-1][1]:
                self.runs[-1] = (self.runs[-1][0], max(stop, self.runs[-1][1]))
            elif start < stop:
                self.runs.append((start, stop))
        self._removed = [0, *itertools.accumulate(stop - start for start, stop in self.runs)]
        self._frames, self.frames_left = frames, frames - self._removed[-1]
        if not self.frames_left:
            raise InputError("the cuts leave nothing of the recording; mark only the damage")

    def __bool__(self) -> bool:
        return bool(self.runs)

    def kept(self) -> list[tuple[int, int]]:
        """The runs between the cuts."""
        edges = [0, *itertools.chain.from_iterable(self.runs), self._frames]
        return [(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if start < stop]

    def keeps(self, start: int, stop: int) -> Bool[np.ndarray, " frames"]:
        """Which of these frames are in the output."""
        kept = np.ones(stop - start, bool)
        for first, last in self.runs[max(self._begun(start) - 1, 0) : self._begun(stop)]:
            kept[max(first - start, 0) : max(last - start, 0)] = False
        return kept

    def moved(self, frame: int) -> int:
        """Where a frame is in the output. One within a cut goes to the join."""
        begun = self._begun(frame)
        return (max(frame, self.runs[begun - 1][1]) if begun else frame) - self._removed[begun]

    def shortened(self, start: int, length: int) -> int:
        """The length in the output of a region."""
        return self.moved(start + length) - self.moved(start)

    def _begun(self, frame: int) -> int:
        return bisect.bisect_left(self.runs, (frame, 0))
