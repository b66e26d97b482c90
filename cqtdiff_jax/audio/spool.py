"""Keeping many patches."""

import tempfile
from typing import Any

import numpy as np

from cqtdiff_jax.audio.patches import Patch

_SPOOL_BYTES = 1 << 26


class Spool:
    """Patches that move to a temporary file once they are many, as clipping may touch a whole recording."""

    def __init__(self) -> None:
        self._patches: list[Patch] = []
        self._file: Any = None
        self._places: list[tuple[int, int, tuple[int, ...]]] = []
        self._bytes = 0

    def add(self, patch: Patch) -> None:
        self._bytes += patch.samples.nbytes
        if self._bytes <= _SPOOL_BYTES:
            self._patches.append(patch)
            return
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115 (`patches` closes it)
        self._places.append((patch.start, self._file.tell(), patch.samples.shape))
        self._file.write(patch.samples.tobytes() + patch.where.tobytes() + bytes(-patch.where.size % 8))

    def patches(self) -> list[Patch]:
        if self._file is not None:
            with self._file:
                self._file.flush()
                data = np.memmap(self._file, np.uint8, "r")
            for start, offset, shape in self._places:
                samples = np.ndarray(shape, np.float64, data, offset)
                self._patches.append(
                    Patch(start, samples, np.ndarray(shape, bool, data, offset + samples.nbytes))
                )
        return self._patches
