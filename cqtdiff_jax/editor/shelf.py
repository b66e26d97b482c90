"""The samples of the takes. They wait in the cache between sessions; one that is lost is made again."""

import contextlib
import hashlib
import json
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cqtdiff_jax.atomic import atomic_path
from cqtdiff_jax.cache import writable_cache
from cqtdiff_jax.files.projects.project import Repair, Spot
from cqtdiff_jax.files.projects.takes import Fills, Made

_VERSION = 1
_KEPT_SECONDS = 30 * 24 * 3600


class Shelf:
    def __init__(self, spots: Sequence[Spot], repairs: Sequence[Repair]) -> None:
        self._spots, self._folder = spots, writable_cache("takes")
        self._fills: dict[object, Fills] = {}
        for repair in repairs:
            self._load(repair)
        with contextlib.suppress(OSError):
            for path in self._folder.iterdir() if self._folder else ():
                if path.stat().st_mtime < time.time() - _KEPT_SECONDS:
                    path.unlink()

    def get(self, repair: Repair) -> Fills | None:
        return self._fills.get((repair.spots, repair.sketch))

    def put(self, made: Made) -> None:
        self._fills[made.repair.spots, made.repair.sketch] = made.fills
        if path := self._path(made.repair):
            with contextlib.suppress(OSError), atomic_path(path) as partial, open(partial, "wb") as file:
                np.save(file, np.concatenate([made.fills[number] for number in made.repair.spots]))

    def _load(self, repair: Repair) -> None:
        if path := self._path(repair):
            edges = np.cumsum([self._spots[n].stop - self._spots[n].start for n in repair.spots])
            with contextlib.suppress(OSError, ValueError, EOFError):
                fills = np.split(np.load(path), edges[:-1])
                self._fills[repair.spots, repair.sketch] = dict(zip(repair.spots, fills, strict=True))
                path.touch()

    def _path(self, repair: Repair) -> Path | None:
        key = json.dumps([_VERSION, [self._spots[number] for number in repair.spots], repair.sketch])
        return self._folder and self._folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npy"
