"""A recording as it is after a first stage of repair."""

import bisect
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio import Patch
from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.audio.spool import read_patched


class Patched:
    """Reads `source` through patches that do not overlap."""

    def __init__(self, source: Source, patches: Iterable[Patch]) -> None:
        self.sample_rate, self.channels, self.frames = source.sample_rate, source.channels, source.frames
        self._source, self._patches = source, sorted(patches, key=_start)

    def read(self, start: int, stop: int) -> Float[np.ndarray, "frames channels"]:
        first, last = (bisect.bisect_left(self._patches, frame, key=_start) for frame in (start, stop))
        return read_patched(self._source, self._patches[max(first - 1, 0) : last], start, stop)


def _start(patch: Patch) -> int:
    return patch.start
