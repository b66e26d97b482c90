"""Reading a donor at the recording's rate and level, aligned to the sample with the audio around the gap."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax.audio import resample
from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.dsp.runs import Runs, runs_within
from cqtdiff_jax.dsp.stft import fast_length
from cqtdiff_jax.repair.donors.index import STEP_SECONDS

_SLACK_STEPS = 1.25
_NEAR_SECONDS = 0.35

Channels = Float[np.ndarray, "_channels _frames"]
Mask = Bool[np.ndarray, " _frames"]


class Passage(NamedTuple):
    """A donor with its surroundings, frame for frame beside the gap and its own."""

    audio: Channels
    intact: Mask
    """The audio is zero elsewhere."""
    lags: tuple[float, float]
    """How many seconds later still the index places it, before the gap and after."""
    fit: float


class Aligner:
    """For one gap. `audio` is zero where it is not `known`, and the gap lasts from `start` to `stop`."""

    def __init__(self, audio: Channels, known: Mask, start: int, stop: int, sample_rate: int) -> None:
        self._rate, (self._channels, self._frames) = sample_rate, audio.shape
        self._slack = math.ceil(_SLACK_STEPS * STEP_SECONDS * sample_rate)
        self._size = fast_length(self._frames + 2 * self._slack)
        frames = np.arange(self._frames)
        away = np.maximum(np.maximum(start - frames, frames - stop), 0) / sample_rate
        self._weights = (known * np.exp(-away / _NEAR_SECONDS)).astype(np.float32)
        mono = audio.mean(0, dtype=np.float32)
        spectrum = np.fft.rfft(mono * self._weights, self._size, norm="ortho")
        # Half-whitened, so that the bass does not decide alone.
        self._spectrum = spectrum.conj() / (np.sqrt(np.abs(spectrum)) + np.float32(1e-12))
        self._powers, self._mono = np.square(audio).mean(0), mono

    def read(
        self, source: Source, damaged: Runs, seconds: float, drift: float, fit: float
    ) -> tuple[Passage, float, float]:
        """The passage whose first frame is near `seconds`, the time of that frame, and the gain it took."""
        first = seconds + drift / 2 - self._slack / self._rate
        audio, intact, first = self._excerpt(source, damaged, first, self._frames + 2 * self._slack)
        spectrum = np.fft.rfft(audio.mean(0), self._size, norm="ortho")
        lag = int(np.fft.irfft(spectrum * self._spectrum, self._size)[: 2 * self._slack + 1].argmax())
        audio, intact = audio[:, lag : lag + self._frames], intact[lag : lag + self._frames]
        weights, first = self._weights * intact, first + lag / self._rate
        gain = math.sqrt(self._powers @ weights / (float(np.square(audio).mean(0) @ weights) + 1e-30))
        lags = seconds - first, seconds + drift - first
        return Passage(audio * np.float32(gain), intact, lags, fit), first, gain

    def likeness(self, passage: Passage) -> float:
        """The correlation of its waveform with the audio around the gap."""
        weights, mono = self._weights * passage.intact, passage.audio.mean(0)
        sizes = float(np.square(mono) @ weights) * float(np.square(self._mono) @ weights)
        return float((mono * self._mono) @ weights) / math.sqrt(sizes + 1e-60)

    def _excerpt(
        self, source: Source, damaged: Runs, seconds: float, frames: int
    ) -> tuple[Channels, Mask, float]:
        ratio = source.sample_rate / self._rate
        start = round(seconds * source.sample_rate)
        audio = np.zeros((math.ceil(frames * ratio) + math.ceil(ratio) + 1, source.channels), np.float32)
        low, high = max(start, 0), min(start + len(audio), source.frames)
        intact = np.zeros(len(audio), bool)
        intact[low - start : high - start] = True
        for first, last in runs_within(damaged, low, high) - start:
            intact[first:last] = False
        inside = slice(low - start, high - start)
        np.copyto(audio[inside], source.read(low, high), "same_kind", intact[inside, None])
        np.nan_to_num(audio, copy=False, posinf=0, neginf=0)
        by_channel = np.ascontiguousarray(audio.T)
        by_channel -= by_channel.sum(1, keepdims=True) / np.float32(max(intact.sum(), 1)) * intact
        if source.channels != self._channels:
            by_channel = by_channel.mean(0, keepdims=True)
        if ratio != 1:
            by_channel = resample(by_channel.T, source.sample_rate, self._rate).T
            intact = intact[(np.arange(frames) * ratio).astype(int)]
        shape = self._channels, frames
        return np.broadcast_to(by_channel[:, :frames], shape), intact[:frames], start / source.sample_rate
