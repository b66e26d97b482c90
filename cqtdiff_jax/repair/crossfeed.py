"""Predicting a channel from intact ones, through filters that are fitted outside its gaps.

Spaced microphones, or a tape head that is askew, give the same sound in two channels with a delay and another
tone colour. Each partner is first moved by its delay. A least-squares fit in each frequency bin then gives
the filter, which is as smooth in each band as predicts held-out parts of the context best.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Shaped

from cqtdiff_jax.dsp.ar_fill import lpc
from cqtdiff_jax.dsp.noise import moving_mean
from cqtdiff_jax.dsp.runs import runs_of
from cqtdiff_jax.dsp.stft import fast_length, frames_of, power, spectra
from cqtdiff_jax.inference.windows import MAX_PEAK_RATIO, Mask, Signal
from cqtdiff_jax.repair.donors.bands import band_centres, frame_size, triangles

_LONGEST_DELAY_SECONDS = 0.025
_SHORTEST_GAP_SECONDS = 0.003  # A click is filled well from its edges, and there may be thousands.
_WHITENING = 0.75  # The exponent by which the spectrum is flattened to find the delay.
_FOLDS, _LEAST_FRAMES = 6, 12
_WIDTHS = (65, 17, 5, 1)  # The bins that share a fit, after one real gain for them all.
_COST_OF_DETAIL, _SHARPNESS = 1.05, 12  # A finer fit must predict this much better to count the same.
_MOST_LEFT = 0.85  # Of the error that gains alone leave.
_LEFT_BY_CHANCE = 0.5  # Of the power. Unrelated channels that hold the same notes can come near this.
_STEADY = 0.5  # A channel that predicts itself with this share of the error would gain only partners' noise.
_POLISHED_BELOW, _HELD_OUT_SHARE, _MOST_STEPS, _PATIENCE = 0.2, 0.2, 30, 5
_MOST_PARTNERS = 4
_MOST_RISE = 4.0  # Of the channel's peak, from its context to its gap.
_RIDGE = 1e-4
_BANDS = band_centres(90.0, 0.25, 19_000.0)
_TINY = 1e-30

Channels = Float[np.ndarray, "_channels _samples"]
Masks = Bool[np.ndarray, "_channels _samples"]
Grams = Complex[np.ndarray, "*_folds _bins _signals _signals"]
"""The inner products of the channel, which comes first, and its partners."""


class Crossfeed(NamedTuple):
    """A channel is the sum of its `partners`, each delayed and filtered, plus a remainder."""

    partners: list[int]
    delays: list[int]
    taps: Float[np.ndarray, "partners taps"]
    """The middle one has no delay of its own."""

    def predict(self, audio: Channels) -> Signal:
        total, half = audio.shape[1], self.taps.shape[1] // 2
        size = fast_length(total + 2 * half)
        product = np.fft.rfft(self.aligned(audio), size) * np.fft.rfft(self.taps, size)
        return np.fft.irfft(product.sum(0), size)[half : half + total]

    def aligned(
        self, rows: Shaped[np.ndarray, "_channels samples"]
    ) -> Shaped[np.ndarray, "_partners samples"]:
        """The partners' rows, each moved by its delay."""
        moved = np.zeros((len(self.partners), rows.shape[1]), rows.dtype)
        for row, partner, delay in zip(moved, self.partners, self.delays, strict=True):
            count = len(row) - abs(delay)
            row[max(delay, 0) :][:count] = rows[partner, max(-delay, 0) :][:count]
        return moved


def fit_crossfeed(
    audio: Channels,
    known: Masks,
    channel: int,
    gap: Mask,
    partners: Sequence[int],
    rate: int,
    rival: float = 1.0,
) -> Crossfeed | None:
    """For the `gap` of one channel. None unless filters predict it clearly better than gains do.

    They must also beat a `rival` prediction, which leaves that share of the channel's power.
    """
    size = frame_size(rate)
    if not partners or np.count_nonzero(gap) < _SHORTEST_GAP_SECONDS * rate or audio.shape[1] < 2 * size:
        return None
    centred = without_offsets(audio, known)
    peaks = {partner: _delay(centred[channel], centred[partner], rate) for partner in partners}
    best = sorted(peaks, key=lambda partner: -peaks[partner][1])[:_MOST_PARTNERS]
    feed = Crossfeed(best, [peaks[partner][0] for partner in best], np.zeros((len(best), size)))

    heard, signals = known[channel] & feed.aligned(known).all(0), centred[[channel, *best]]
    frames, whole = (
        frames_of(rows, size, size // 2)
        for rows in (np.vstack([centred[channel], feed.aligned(centred)]), heard)
    )
    if whole.all(1).sum() < _LEAST_FRAMES:
        return None
    cells = spectra(frames[:, whole.all(1)])
    response, left = _fit(cells, rate)
    by_gains = _left_by_gains(signals * known[[channel, *best]].all(0))
    if not left < min(_LEFT_BY_CHANCE, _MOST_LEFT * rival, _MOST_LEFT * by_gains):
        return None
    if _left_by_itself(centred[channel], known[channel], int(gap.sum()), rate) < _STEADY * left:
        return None
    feed = feed._replace(taps=np.fft.fftshift(np.fft.irfft(response.T, size), -1))
    if left < _POLISHED_BELOW:
        feed = _polished(feed, centred, channel, heard, power(cells[1:]).mean(1))
    # A click in a quiet partner must not be amplified into the gap.
    ceiling = MAX_PEAK_RATIO * max(np.abs(signals[1:]).max(), _MOST_RISE * np.abs(signals[0]).max())
    return feed if np.abs(feed.predict(centred)[gap]).max() <= ceiling else None


def _polished(
    feed: Crossfeed, audio: Channels, channel: int, heard: Mask, powers: Float[np.ndarray, "_partners _bins"]
) -> Crossfeed:
    """Frames blur an echo, so the taps go on by conjugate gradients on the error of the waveform itself.

    That stops when the outermost context, which is held out, gains no more. `powers` whiten the gradient.
    """
    total, size = len(heard), feed.taps.shape[1]
    used = np.flatnonzero(moving_mean(np.pad(heard, 1), size)[1:-1] == 1)
    fitted, held_out = np.zeros((2, total), bool)
    edge = round(_HELD_OUT_SHARE * len(used) / 2)
    held_out[used], fitted[used[edge : len(used) - edge]] = True, True
    held_out &= ~fitted
    length = fast_length(total + size)
    inputs, whitening = np.fft.rfft(feed.aligned(audio), length), powers + _RIDGE * powers.mean() + _TINY
    taps, rest, direction = feed.taps, audio[channel] - feed.predict(audio), np.zeros(feed.taps.shape)
    least, slope, failures = _MOST_LEFT * np.sum(rest[held_out] ** 2), np.inf, 0
    for _ in range(_MOST_STEPS):
        lags = np.fft.irfft(np.fft.rfft(rest * fitted, length) * inputs.conj(), length)
        gradient = np.roll(lags, size // 2, -1)[:, :size]
        whitened = np.fft.irfft(np.fft.rfft(gradient) / whitening, size)
        earlier, slope = slope, np.sum(gradient * whitened) + _TINY
        direction = whitened + slope / earlier * direction
        change = np.fft.irfft((inputs * np.fft.rfft(direction, length)).sum(0), length)[size // 2 :][:total]
        step = slope / (np.sum(change[fitted] ** 2) + _TINY)
        taps, rest = taps + step * direction, rest - step * change
        if (error := np.sum(rest[held_out] ** 2)) < least:
            feed, least, failures = feed._replace(taps=taps), error, 0
        elif (failures := failures + 1) == _PATIENCE:
            break
    return feed


def without_offsets(audio: Channels, known: Masks) -> Channels:
    """Each channel less its mean, and zero where it is not known."""
    kept = np.where(known, audio, 0.0)
    return kept - known * kept.sum(1, keepdims=True) / np.maximum(known.sum(1, keepdims=True), 1)


def _delay(own: Signal, other: Signal, rate: int) -> tuple[int, float]:
    """By how many samples `own` is later than `other`, and the height of their correlation's peak there."""
    most = round(_LONGEST_DELAY_SECONDS * rate)
    size = fast_length(len(own) + most)
    cross = np.fft.rfft(own, size) * np.fft.rfft(other, size).conj()
    cross /= np.abs(cross) ** _WHITENING + _TINY
    heights = np.abs(np.roll(np.fft.irfft(cross, size), most)[: 2 * most + 1])
    return int(heights.argmax()) - most, float(heights.max() / (np.abs(cross).mean() + _TINY))


def _left_by_gains(signals: Channels) -> float:
    """The share of the first signal's power that multiples of the others leave."""
    gram = signals @ signals.T
    explained = gram[0, 1:] @ np.linalg.lstsq(gram[1:, 1:], gram[1:, 0])[0]
    return float(1 - explained / (gram[0, 0] + _TINY))


def _left_by_itself(signal: Signal, known: Mask, missing: int, rate: int) -> float:
    """The share of the power that LPC leaves in a trial gap, in the middle of the longest known run.

    A trial that is shorter than the gap is easier, so its error is raised in proportion.
    """
    start, stop = max(runs_of(known).tolist(), key=lambda run: run[1] - run[0])
    run = signal[start:stop]
    trial = np.abs(np.arange(len(run)) - len(run) // 2) <= min(missing, len(run) // 3) / 2
    error = (lpc(run * ~trial, ~trial, rate) - run)[trial]
    return float((error @ error + _TINY) / (run[trial] @ run[trial] + _TINY) * (missing / len(error)) ** 2)


def _fit(
    cells: Complex[np.ndarray, "_signals _frames bins"], rate: int
) -> tuple[Complex[np.ndarray, "bins _partners"], float]:
    """The response that predicts the first signal from the others, and the share that it leaves unseen."""
    folds = [fold.transpose(2, 0, 1) for fold in np.array_split(cells, _FOLDS, 1)]
    held_out = np.stack([fold.conj() @ fold.swapaxes(1, 2) for fold in folds])
    whole = held_out.sum(0)
    seen = np.concatenate([whole - held_out, whole[None]])  # All but each fold in turn, and then all.
    gains = np.broadcast_to(_solve(seen.real.sum(1, keepdims=True) + 0j), (*seen.shape[:2], len(cells) - 1))
    responses = np.stack([0 * gains, gains, *(_solve(_smoothed(seen, width)) for width in _WIDTHS)])

    shares = triangles(tuple(hertz for hertz in _BANDS if hertz < rate / 2), rate)
    costs = _COST_OF_DETAIL ** np.array([1, 0, *range(1, len(_WIDTHS) + 1)])[:, None]
    errors = np.stack([_error(held_out, response[:-1]) for response in responses]) @ shares * costs + _TINY
    weights = (errors.min(0) / errors) ** _SHARPNESS
    response = np.einsum("cb,cfbp->fbp", weights / weights.sum(0) @ shares.T, responses)
    return response[-1], float(_error(held_out, response[:-1]).sum() / (power(cells[0]).sum() + _TINY))


def _smoothed(grams: Grams, width: int) -> Grams:
    """Means over neighbouring bins. A running sum would lose the quiet bins in the rounding of the loud."""
    padded = np.pad(grams, [(0, 0), (width // 2, width // 2), (0, 0), (0, 0)])
    return np.lib.stride_tricks.sliding_window_view(padded, width, 1).sum(-1)


def _solve(grams: Grams) -> Complex[np.ndarray, "*_folds _bins _partners"]:
    inputs = grams[..., 1:, 1:]
    ridge = _RIDGE * np.einsum("...kk->...k", inputs).real + _TINY
    return np.linalg.solve(inputs + ridge[..., None] * np.eye(ridge.shape[-1]), grams[..., 1:, :1])[..., 0]


def _error(
    grams: Grams, response: Complex[np.ndarray, "_folds bins _partners"]
) -> Float[np.ndarray, " bins"]:
    rest = np.concatenate([-np.ones((*response.shape[:2], 1)), response], -1)
    return np.maximum(np.einsum("fbi,fbij,fbj->b", rest.conj(), grams, rest).real, 0)
