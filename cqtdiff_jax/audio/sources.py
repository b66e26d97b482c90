"""What the engine reads from: an open recording or an array, behind one interface."""

import warnings
from collections.abc import Iterable
from typing import Protocol

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from cqtdiff_jax.audio import Patch
from cqtdiff_jax.audio.cuts import Cuts
from cqtdiff_jax.audio.sample_format import SampleFormat
from cqtdiff_jax.errors import InputError


class Source(Protocol):
    """Audio that can be read at any place, with full scale at 1."""

    @property
    def sample_rate(self) -> int: ...
    @property
    def channels(self) -> int: ...
    @property
    def frames(self) -> int: ...
    def read(self, start: int, stop: int) -> Float[np.ndarray, "frames channels"]: ...


def holes_of(source: Source) -> Int[np.ndarray, "holes 2"]:
    """The runs of frames that a stream's timestamps skip. A source that is no file has none."""
    return np.array(getattr(source, "holes", ()), np.int64).reshape(-1, 2)


def corrupt_runs(source: Source) -> Int[np.ndarray, "corrupt 2"]:
    """The runs of frames that fail their checksums. A source that is no file has none."""
    return np.array(getattr(source, "corrupt", ()), np.int64).reshape(-1, 2)


class ArraySource:
    """An array as soundfile gives it: [frames] or [frames, channels], of floats or integers."""

    sample_format: SampleFormat | None = None
    """That of the file which the samples came from, if it is known."""

    def __init__(self, audio: ArrayLike, sample_rate: float) -> None:
        self._audio = np.asarray(audio)
        shape, dtype = self._audio.shape, self._audio.dtype
        if dtype.kind not in "fiu" or len(shape) not in (1, 2):
            raise InputError(
                f"audio must be real numbers shaped [frames] or [frames, channels], not {dtype} {list(shape)}"
            )
        if self._audio.size == 0:
            raise InputError(f"the audio is empty (shape {shape}); pass at least one sample")
        if not isinstance(sample_rate, int | float | np.number) or not float(sample_rate).is_integer():
            raise InputError(f"sample_rate must be a whole number of Hz, not {sample_rate!r:.40}")
        self.sample_rate = int(sample_rate)
        self.frames, self.channels = shape[0], shape[1] if len(shape) == 2 else 1
        self._full_scale = 1.0 if dtype.kind == "f" else 2.0 ** (8 * dtype.itemsize - 1)
        self._zero = self._full_scale if dtype.kind == "u" else 0.0

    def read(self, start: int, stop: int) -> Float[np.ndarray, "frames channels"]:
        block = self._audio[start:stop].reshape(-1, self.channels).astype(np.float64)
        return (block - self._zero) / self._full_scale

    def patched(self, patches: Iterable[Patch], cuts: Iterable[tuple[int, int]] = ()) -> np.ndarray:
        """A copy of the array with the patches in, and without the (start, stop) runs of frames in `cuts`.

        Integers are clipped to their range, with a warning.
        """
        result = np.array(self._audio, order="C").reshape(self.frames, self.channels)
        clipped = 0
        for start, samples, where in patches:
            values = samples[where] * self._full_scale + self._zero
            if result.dtype.kind != "f":
                limits, rounded = np.iinfo(result.dtype), np.rint(values)
                values = np.clip(rounded, limits.min, limits.max)
                clipped += int(np.count_nonzero(values != rounded))
            result[start : start + len(samples)][where] = values
        if clipped:
            warnings.warn(
                f"{clipped} filled samples were clipped to fit {result.dtype}; pass floats to keep them",
                stacklevel=2,
            )
        if removed := Cuts(cuts, self.frames):
            result = np.concatenate([result[start:stop] for start, stop in removed.kept()])
        return result.reshape(-1, *self._audio.shape[1:])
