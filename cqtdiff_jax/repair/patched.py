"""A recording as it is after a first stage of repair."""

import bisect
from collections.abc import Iterable
from itertools import accumulate

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio import Patch
from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.audio.spool import read_patched


class Patched:
    """Reads `source` through patches. One may lie within a sparse one."""

    def __init__(self, source: Source, patches: Iterable[Patch]) -> None:
        self.sample_rate, self.channels, self.frames = source.sample_rate, source.channels, source.frames
        self._source, self._patches = source, sorted(patches, key=lambda patch: patch.start)
        self._starts = [patch.start for patch in self._patches]
        self._reached = list(accumulate((patch.start + len(patch.where) for patch in self._patches), max))

    def read(self, start: int, stop: int) -> Float[np.ndarray, "frames channels"]:
        first, last = bisect.bisect_right(self._reached, start), bisect.bisect_left(self._starts, stop)
        return read_patched(self._source, self._patches[first:last], start, stop)
