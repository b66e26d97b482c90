"""The waveform and spectrogram of any span. Wide ones come from an overview, and close ones from the file."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8

from cqtdiff_jax.audio import Patch, Recording
from cqtdiff_jax.audio.patches import read_patched
from cqtdiff_jax.editor.spectrogram import ROWS, longest_window, spectra

_OVERVIEW_SPECTRA = 80_000  # At most, over all channels: 26 MB.
_PEAKS_A_SPECTRUM = 4
_BLOCK_SAMPLES = 1 << 18
_PIXELS_A_WINDOW = 24  # Shorter windows in closer views keep the edges of a gap sharp.
_REPAINT_SECONDS = 0.08


class Picture(NamedTuple):
    peaks: Float[np.ndarray, "channels 2 _pixels"]
    """The lowest and highest sample of each pixel. With a pixel for every frame, they are the samples."""
    spectra: UInt8[np.ndarray, "channels _columns _rows"]
    complete: bool = True


class Painter:
    """`analyse` runs once, on any thread. `picture` may be called meanwhile, by one thread at a time."""

    def __init__(self, recording: Recording) -> None:
        self._recording, self._window = recording, longest_window(recording.sample_rate)
        least = max(recording.frames * recording.channels / _OVERVIEW_SPECTRA, self._window / 2)
        self._hop = 1 << math.ceil(math.log2(least))
        self._columns = math.ceil(recording.frames / self._hop)
        self._peaks = np.zeros((recording.channels, 2, self._columns * _PEAKS_A_SPECTRUM), np.float32)
        self._spectra = np.zeros((recording.channels, self._columns, ROWS), np.uint8)
        self._painted: dict[tuple[int, int, int], Patch] = {}
        self.analysed, self.peak = 0.0, 0.0
        """The share of the recording that the overview has, and the highest sample in that."""

    def analyse(self, recording: Recording, progress: Callable[[float], None]) -> None:
        """`recording` is another reader of the same file, as a decoder is slow to jump back and forth."""
        step = max(_BLOCK_SAMPLES // recording.channels // self._hop, 1)
        for first in range(0, self._columns, step):
            last = min(first + step, self._columns)
            self.peak = max(self.peak, self._paint(recording, (), first, last))
            self.analysed = last / self._columns
            progress(self.analysed)

    def picture(
        self, start: int, stop: int, width: int, channels: list[int], patches: Sequence[Patch]
    ) -> Picture:
        """The frames from `start` to `stop` with the patches in, at most `width` pixels wide."""
        frames = stop - start
        if 2 * frames >= width * self._hop:
            complete = self.analysed == 1 and self._repaint(start, stop, patches)
            return self._from_overview(start, stop, width, channels)._replace(complete=complete)
        wanted = 1 << round(math.log2(max(_PIXELS_A_WINDOW * frames / width, 1)))
        size = min(max(wanted, self._window // 8), self._window)
        signals = _padded(self._recording, patches, start - size // 2, stop + size // 2)[channels]
        pixels = min(width, frames)
        edges, own = np.arange(pixels) * frames // pixels, signals[:, size // 2 : size // 2 + frames]
        peaks = [extreme.reduceat(own, edges, axis=1) for extreme in (np.minimum, np.maximum)]
        columns = min(width, math.ceil(32 * frames / size))
        starts = ((np.arange(columns) + 0.5) * frames / columns).astype(int)
        rate = self._recording.sample_rate
        return Picture(np.stack(peaks, 1), np.stack([spectra(each, starts, size, rate) for each in signals]))

    def _from_overview(self, start: int, stop: int, width: int, channels: list[int]) -> Picture:
        def cells(frames: int) -> tuple[slice, np.ndarray]:
            first, last = start // frames, math.ceil(stop / frames)
            return slice(first, last), (start + np.arange(width) * (stop - start) // width) // frames - first

        span, edges = cells(self._hop // _PEAKS_A_SPECTRUM)
        peaks = self._peaks[channels, :, span]
        extremes = [np.minimum.reduceat(peaks[:, 0], edges, 1), np.maximum.reduceat(peaks[:, 1], edges, 1)]
        span, edges = cells(self._hop)
        counts = np.maximum(np.diff(edges, append=span.stop - span.start), 1)
        # The mean of a few spectra in each pixel looks as that of all, and costs the same at any zoom.
        picks = min(int(counts.max()), 8)
        chosen = span.start + edges + np.arange(picks)[:, None] * counts // picks
        means = [self._spectra[channel][chosen].sum(axis=0, dtype=np.uint16) // picks for channel in channels]
        return Picture(np.stack(extremes, 1), np.stack(means).astype(np.uint8))

    def _repaint(self, start: int, stop: int, patches: Sequence[Patch]) -> bool:
        """Bring the overview up to date with the patches, for a moment. Returns whether that is done."""
        wanted = {(each.start, each.start + len(each.samples), id(each.samples)): each for each in patches}
        changed = [key for key in wanted.keys() ^ self._painted.keys() if key[0] < stop and key[1] > start]
        deadline = time.monotonic() + _REPAINT_SECONDS
        for key in sorted(changed):
            first, last = max(key[0] - self._window, 0), key[1] + self._window
            columns = first // self._hop, min(last // self._hop + 1, self._columns)
            self._paint(self._recording, patches, *columns)
            if self._painted.pop(key, None) is None:
                self._painted[key] = wanted[key]  # Holding it keeps its id from being used again.
            if time.monotonic() > deadline:
                return False
        return True

    def _paint(self, recording: Recording, patches: Sequence[Patch], first: int, last: int) -> float:
        """Fill some columns of the overview, and return the highest sample in them."""
        hop, size = self._hop, self._window
        signals = _padded(recording, patches, first * hop - size // 2, last * hop + size // 2)
        cells = signals[:, size // 2 : -size // 2].reshape(len(signals), -1, hop // _PEAKS_A_SPECTRUM)
        peaks = np.stack([cells.min(axis=2), cells.max(axis=2)], 1)
        self._peaks[:, :, first * _PEAKS_A_SPECTRUM : last * _PEAKS_A_SPECTRUM] = peaks
        starts = np.arange(last - first) * hop + hop // 2
        for channel, signal in enumerate(signals):
            self._spectra[channel, first:last] = spectra(signal, starts, size, recording.sample_rate)
        return float(np.abs(peaks).max())


def read_finite(
    recording: Recording, patches: Sequence[Patch], start: int, stop: int
) -> Float[np.ndarray, "channels frames"]:
    """In single precision, and silent where the file holds NaN, infinity or an absurd value."""
    audio = read_patched(recording, patches, start, stop).T
    if recording.sample_format.kind == "float" and not np.abs(audio).max(initial=0) < 1e12:
        audio = np.where(np.abs(audio) < 1e12, audio, 0)
    return audio.astype(np.float32, order="C")


def _padded(
    recording: Recording, patches: Sequence[Patch], start: int, stop: int
) -> Float[np.ndarray, "channels frames"]:
    before, after = max(-start, 0), max(stop - recording.frames, 0)
    signals = read_finite(recording, patches, start + before, stop - after)
    return np.pad(signals, ((0, 0), (before, after))) if before or after else signals
