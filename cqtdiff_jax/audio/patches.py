"""New samples for parts of a recording, and the recording as it reads with them in."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax.audio.cuts import Cuts
from cqtdiff_jax.audio.recording import Recording, block_ranges
from cqtdiff_jax.errors import InputError

if TYPE_CHECKING:
    from cqtdiff_jax.audio.sources import Source

AnySource = TypeVar("AnySource", bound="Source")


class Patch(NamedTuple):
    """From frame `start` on, `samples` replace those of the recording wherever `where` is true."""

    start: int
    samples: Float[np.ndarray, "frames channels"]
    where: Bool[np.ndarray, "frames channels"]


class SparsePatch(Patch):
    """A patch that holds only the samples that count, for many clicks in a row. It reads as any other."""

    _shape: tuple[int, ...]

    @classmethod
    def of(cls, patch: Patch) -> "SparsePatch":
        places = np.flatnonzero(patch.where).astype(np.int32)
        sparse = cls(patch.start, patch.samples.ravel()[places], places)
        sparse._shape = patch.samples.shape
        return sparse

    @property
    def samples(self) -> Float[np.ndarray, "frames channels"]:  # type: ignore[override]
        return self._spread(self[1], np.float64)

    @property
    def where(self) -> Bool[np.ndarray, "frames channels"]:  # type: ignore[override]
        return self._spread(True, bool)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.start, self.samples, self.where))

    def _spread(self, values: Any, dtype: type) -> np.ndarray:
        dense: np.ndarray = np.zeros(self._shape, dtype)
        dense.ravel()[self[2]] = values
        return dense


def read_patched(source: "Source", patches: Iterable[Patch], start: int, stop: int) -> np.ndarray:
    audio = source.read(start, stop)
    for first, samples, where in patches:
        low, high = max(first, start), min(first + len(samples), stop)
        if low < high:
            part = slice(low - first, high - first)
            np.copyto(audio[low - start : high - start], samples[part], where=where[part])
    return audio


class Patched(Generic[AnySource]):
    """A recording with patches in any order, which is a source itself. Where they overlap, the later wins.

    Patches, cuts and `read` count the recording's frames. `blocks` and `placed` are of the output.
    """

    def __init__(
        self, recording: AnySource, patches: Iterable[Patch], cuts: Iterable[tuple[int, int]] = ()
    ) -> None:
        self.recording, self.patches, self.cuts = recording, list(patches), Cuts(cuts, recording.frames)
        self.sample_rate, self.channels = recording.sample_rate, recording.channels
        self.frames = recording.frames
        spans = np.array([(patch.start, patch.start + len(patch.where)) for patch in self.patches], np.int64)
        self._order = np.argsort(spans.reshape(-1, 2)[:, 0])
        self._starts, self._stops = spans.reshape(-1, 2)[self._order].T.copy()
        self._reached = np.maximum.accumulate(self._stops)

    def touching(self, start: int, stop: int) -> list[Patch]:
        near = slice(self._reached.searchsorted(start, "right"), self._starts.searchsorted(stop))
        return [self.patches[i] for i in np.sort(self._order[near][self._stops[near] > start])]

    def read(self, start: int, stop: int) -> Float[np.ndarray, "frames channels"]:
        return read_patched(self.recording, self.touching(start, stop), start, stop)

    def blocks(self) -> Iterator[Float[np.ndarray, "frames channels"]]:
        for start, stop in block_ranges(self.recording.frames, self.recording.channels):
            block = self.read(start, stop)
            if len(block := block[self.cuts.keeps(start, stop)] if self.cuts else block):
                yield block

    def placed(self) -> Iterator[Patch]:
        """The patches as they lie in the output."""
        for start, samples, where in self.patches:
            kept = self.cuts.keeps(start, start + len(samples))
            if kept.any():
                part = slice(None) if kept.all() else kept
                yield Patch(self.cuts.moved(start), samples[part], where[part])

    def count_clipped(self: "Patched[Recording]") -> int:
        count = self.recording.sample_format.count_clipped
        return sum(count(samples[where]) for _, samples, where in self.placed())


def to_write(
    recording: Recording, patches: Iterable[Patch], cuts: Iterable[tuple[int, int]] = ()
) -> Patched[Recording]:
    """The recording with patches that are checked, and trimmed to what they change."""
    return Patched(recording, (_trimmed(patch, recording) for patch in patches if np.any(patch.where)), cuts)


def _trimmed(patch: Patch, recording: Recording) -> Patch:
    """The patch without the frames at its ends that change nothing."""
    samples, where = np.asarray(patch.samples, np.float64), np.asarray(patch.where, bool)
    if not samples.shape == where.shape == (len(samples), recording.channels):
        raise ValueError(f"a patch needs arrays of [frames, {recording.channels}], not {samples.shape}")
    first, last = (np.flatnonzero(where)[[0, -1]] // recording.channels).tolist()
    if patch.start + first < 0 or patch.start + last >= recording.frames:
        raise ValueError(f"the patch at frame {patch.start} lies outside {recording.path}")
    if not np.isfinite(samples[where]).all():
        seconds = (patch.start + first) / recording.sample_rate
        raise InputError(f"the fill at {seconds:.3f} s of {recording.path} is not finite; try another method")
    if isinstance(patch, SparsePatch):
        return patch
    return Patch(int(patch.start) + first, samples[first : last + 1], where[first : last + 1])
