"""The index of a recording: its levels in semitone bands, 43 times a second. An hour takes 50 MB."""

import os
import weakref
from collections.abc import Hashable

import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax.audio import Recording
from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.dsp.runs import Runs
from cqtdiff_jax.dsp.stft import frames_of, power, spectra
from cqtdiff_jax.repair.donors.bands import FRAME_SECONDS, band_centres, frame_size, triangles

STEP_SECONDS = FRAME_SECONDS / 2
CENTRES = band_centres(22.0, 0.06, 11_000.0)

COMPRESSION = 0.09  # Of power. A gain stays a factor, and quiet bands still count.
_SAMPLES_A_BLOCK = 1 << 18
_LOUDEST = 1e12  # What lies in a gap may be anything, and must not overflow.
_FILES_KEPT = 2

Levels = Float[np.ndarray, "_steps _bands"]


def build_index(source: Source) -> Levels:
    """Step n is centred at n·`STEP_SECONDS`. Damage is indexed too, and left out by `intact_steps`."""
    size, shares = frame_size(source.sample_rate), triangles(CENTRES, source.sample_rate)
    step = STEP_SECONDS * source.sample_rate
    starts = np.rint(np.arange(source.frames // step + 1) * step).astype(int) - size // 2
    levels = np.empty((len(starts), len(CENTRES) - 1), np.float32)
    at_once = max(int(_SAMPLES_A_BLOCK / source.channels / step), 1)
    for first in range(0, len(starts), at_once):
        block = starts[first : first + at_once]
        low, high = int(block[0]), int(block[-1]) + size
        audio = source.read(max(low, 0), min(high, source.frames))
        with np.errstate(all="ignore"):
            mono = (audio @ np.full(source.channels, 1 / source.channels)).astype(np.float32)
        mono[~(np.abs(mono) < _LOUDEST)] = 0
        mono = np.pad(mono, (max(-low, 0), max(high - source.frames, 0)))
        frames = frames_of(mono, size)[block - low]
        # The lowest band holds any offset, which is no sound.
        levels[first : first + at_once] = (power(spectra(frames)) @ shares[:, 1:]) ** COMPRESSION
    return levels


def intact_steps(damaged: Runs, steps: int, sample_rate: int) -> Bool[np.ndarray, " steps"]:
    """The steps whose frames touch no damage."""
    reach = frame_size(sample_rate) / 2 + 1
    edges = np.ceil((damaged + np.array([-reach, reach])) / (STEP_SECONDS * sample_rate))
    starts, stops = edges.clip(0, steps).astype(int).T
    changes = np.bincount(starts, minlength=steps + 1) - np.bincount(stops, minlength=steps + 1)
    return np.cumsum(changes)[:steps] == 0


class Indexes:
    """Builds each index once: it lasts as long as its source, and for the next take of the same file."""

    def __init__(self) -> None:
        self._by_source: weakref.WeakKeyDictionary[Source, Levels] = weakref.WeakKeyDictionary()
        self._by_file: dict[Hashable, Levels] = {}

    def of(self, source: Source) -> Levels:
        if source not in self._by_source:
            key = _identity(source)
            levels = self._by_source[source] = (
                self._by_file[key] if key in self._by_file else build_index(source)
            )
            if key is not None:
                self._by_file = dict([*self._by_file.items(), (key, levels)][-_FILES_KEPT:])
        return self._by_source[source]


def _identity(source: Source) -> Hashable:
    if not isinstance(source, Recording):
        return None
    try:
        status = os.stat(source.path)
    except OSError:
        return None
    return os.path.realpath(source.path), status.st_size, status.st_mtime_ns, source.frames
