"""The samples of a project's takes, in a folder beside it. Each file is named by its digest."""

import dataclasses
import hashlib
import io
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from cqtdiff_jax.atomic import atomic_path
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.projects.project import Project, Repair
from cqtdiff_jax.files.projects.takes import Fills, Made, TakeMaker
from cqtdiff_jax.files.projects.version1 import cached_samples

_HEADER_BYTES = 4096  # At most.


class Shelf:
    def __init__(self, path: Path, project: Project) -> None:
        """`path` is that of the project."""
        path = Path(os.path.realpath(path)) if path.is_symlink() else path
        self.folder = path.with_name(f"{path.name.removesuffix('.json')}.takes")
        self._project = project
        self._fills: dict[object, Fills | None] = {}

    def get(self, repair: Repair) -> Fills | None:
        """None means that the samples are lost or damaged."""
        if (key := _key(repair)) not in self._fills:
            self._fills[key] = self._load(repair)
        return self._fills[key]

    def put(self, made: Made) -> Repair:
        """Write the samples, and return the repair with their digest."""
        file = io.BytesIO()
        np.save(file, np.concatenate([made.fills[number] for number in made.repair.spots]).astype("<f8"))
        repair = dataclasses.replace(made.repair, samples=hashlib.sha256(file.getbuffer()).hexdigest())
        try:
            with atomic_path(self._path(repair)) as partial:
                partial.write_bytes(file.getbuffer())
        except OSError as error:
            raise InputError(f"cannot write to {self.folder}: {error.strerror or error}") from None
        self._fills[_key(repair)] = made.fills
        return repair

    def fetch(
        self, repairs: Sequence[Repair], maker: TakeMaker, progress: Callable[[float], None]
    ) -> Iterator[tuple[int, Made]]:
        """Yield each repair's place in `repairs`, and its result. Lost ones are made again, but not put."""
        lost = []
        for index, repair in enumerate(repairs):
            if (fills := self.get(repair)) is None:
                lost.append(index)
            else:
                yield index, Made(repair, fills)
        for place, made in maker.make_again([repairs[index] for index in lost], progress):
            yield lost[place], made

    def _load(self, repair: Repair) -> Fills | None:
        spots = self._project.spots
        edges = np.cumsum([spots[number].stop - spots[number].start for number in repair.spots])
        shape = (edges[-1], self._project.recording.channels)
        path = self._path(repair) if repair.samples else cached_samples(repair, spots)
        try:
            if not path.is_file() or path.stat().st_size > 8 * np.prod(shape) + _HEADER_BYTES:
                return None
            if repair.samples not in ("", hashlib.sha256(data := path.read_bytes()).hexdigest()):
                return None
            samples = np.lib.format.read_array(io.BytesIO(data))
        except (OSError, ValueError, EOFError, MemoryError):
            return None
        if samples.shape != shape or samples.dtype != "<f8":
            return None
        return dict(zip(repair.spots, np.split(samples, edges[:-1]), strict=True))

    def _path(self, repair: Repair) -> Path:
        return self.folder / f"{repair.samples}.npy"


def _key(repair: Repair) -> object:
    return repair.spots, repair.samples or repair.sketch
