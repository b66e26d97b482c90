"""What a gap could be filled with, as short-time spectra: the model's fill, the coherent fill, each donor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from cqtdiff_jax.dsp.ar_fill import lpc
from cqtdiff_jax.dsp.stft import hann, istft, power, spectra
from cqtdiff_jax.repair.donors.alignment import Channels, Mask, Passage
from cqtdiff_jax.repair.donors.bands import band_centres, frame_size, framed, triangles
from cqtdiff_jax.repair.donors.coherent import fit_donors

CENTRES = band_centres(32.0, 0.085, 19_000.0)

_WHOLE_FRAME = 0.995  # Of a frame's weight, for it to count as known.
_FIT_SECONDS = 0.3  # Over which the context's weight falls by e.
_EDGE_SECONDS, _EDGE_SHIFTS = 0.2, np.array([0, -1, 1, -2, 2, -3, 3])
_SHIFT_COST = 0.1
_LEVEL_BANDS, _MOST_GAIN = 3.0, 4.0
_COMPRESSION = 0.2
_TINY = 1e-20

Cells = Complex[np.ndarray, "_channels _frames _bins"]


@dataclass(frozen=True)
class Candidates:
    sample_rate: int
    shares: Float[np.ndarray, "bins bands"]
    heard: Bool[np.ndarray, " frames"]
    """The frames that are context."""
    inside: Int[np.ndarray, " gap"]
    """The frames that reach into the gap. Spectra are kept for these alone."""
    model: Complex[np.ndarray, "channels gap bins"]
    coherent: Complex[np.ndarray, "channels gap bins"]
    donors: Complex[np.ndarray, "donors channels gap bins"]
    """In time with both edges, and at the context's level."""
    own_powers: Float[np.ndarray, "frames bands"]
    donor_powers: Float[np.ndarray, "donors frames bands"]
    donor_heard: Bool[np.ndarray, "donors frames"]
    left_over: Float[np.ndarray, "2 bands"]
    """The shares of the context's power that `fit_donors` leaves."""
    fits: Float[np.ndarray, " donors"]

    @classmethod
    def of(
        cls, fill: Channels, known: Mask, wanted: Mask, passages: Sequence[Passage], rate: int
    ) -> Self | None:
        """`fill` has the model's fill where it is `wanted`. None if not one frame of context is whole."""
        size = frame_size(rate)
        shares = triangles(tuple(hertz for hertz in CENTRES if hertz < rate / 2), rate)
        heard, inside = _covered(known, size) > _WHOLE_FRAME, np.flatnonzero(_covered(wanted, size) > 0)
        if heard.sum() < 2:
            return None
        frames, hop = np.arange(len(heard)), size / 4 / rate
        away = np.abs(frames - frames.clip(inside[0], inside[-1])) * hop
        weights = (heard * np.exp(-away / _FIT_SECONDS)).astype(np.float32)
        own, donors = (
            spectra(framed(fill, size)),
            np.stack([spectra(framed(p.audio, size)) for p in passages]),
        )

        coherent, left_over = np.zeros(fill.shape), np.zeros((3, shares.shape[1]))
        for channel, signal in enumerate(fill):
            fitted, powers = fit_donors(own[channel], donors[:, channel], weights, shares, int(inside.mean()))
            copy = signal_of(fitted, size, len(signal))
            # What the donors lack goes on for a while, and is predicted from the edges.
            coherent[channel] = copy + lpc(signal - copy, known, rate)
            left_over += powers

        own_powers, kept, donor_powers, donor_heard = power(own) @ shares, [], [], []
        for passage, cells in zip(passages, donors, strict=True):
            powers, whole = power(cells) @ shares, _covered(passage.intact, size) > _WHOLE_FRAME
            edges = heard * np.exp(-away / _EDGE_SECONDS)
            path = _path(own_powers.sum(0), powers.sum(0), edges, inside, np.array(passage.lags) / hop)
            powers, whole = powers[:, path], whole[path]
            gains = _gains(own_powers, powers, weights * whole)
            kept.append(cells[:, path[inside]] * (gains @ shares.T)[:, None])
            donor_powers.append((powers * np.square(gains)[:, None]).sum(0))
            donor_heard.append(whole)
        return cls(
            rate,
            shares,
            heard,
            inside,
            own[:, inside],
            spectra(framed(coherent, size)[:, inside]),
            np.stack(kept),
            own_powers.sum(0),
            np.stack(donor_powers),
            np.stack(donor_heard),
            left_over[1:] / (left_over[0] + _TINY),
            np.array([passage.fit for passage in passages]),
        )

    def overlap(self, one: Cells, other: Cells) -> Float[np.ndarray, "_gap _bands"]:
        """The inner product in each frame and band. That of a signal with itself is its power."""
        return (one.real * other.real + one.imag * other.imag).sum(0) @ self.shares


def signal_of(cells: Complex[np.ndarray, "_frames _bins"], size: int, length: int) -> Float[np.ndarray, " _"]:
    """The inverse of `spectra(framed(signal, size))`."""
    return istft(cells * np.float32(np.sqrt(size)), size)[size : size + length]


def _covered(mask: Mask, size: int) -> Float[np.ndarray, " _"]:
    """The share of each frame's weight that lies in `mask`."""
    return np.einsum("fs,s->f", framed(mask, size), (hann(size) / (size / 2)).astype(np.float32))


def _path(
    own: Float[np.ndarray, "frames bands"],
    donor: Float[np.ndarray, "frames bands"],
    weights: Float[np.ndarray, " frames"],
    inside: Int[np.ndarray, " _gap"],
    lags: Float[np.ndarray, " 2"],
) -> Int[np.ndarray, " frames"]:
    """The donor's frame for each of the recording's: the best shift on each side, and a stretch between."""
    frames, shifts = np.arange(len(own)), []
    own, donor = own**_COMPRESSION, donor**_COMPRESSION
    for lag, side in zip(lags, (frames < inside.mean(), frames >= inside.mean()), strict=True):
        tried, near = _EDGE_SHIFTS + round(lag), np.flatnonzero(side * weights)
        if not len(near):
            continue
        moved = donor[(near + tried[:, None]).clip(0, len(own) - 1)]
        errors = np.square(moved - own[near]).sum(2) @ weights[near]
        shifts.append(tried[np.argmin(errors * (1 + _SHIFT_COST * (tried != 0)))])
    return (frames + np.rint(np.interp(frames, inside[[0, -1]], [shifts[0], shifts[-1]])).astype(int)).clip(
        0, len(own) - 1
    )


def _gains(
    own: Float[np.ndarray, "channels frames bands"],
    donor: Float[np.ndarray, "channels frames bands"],
    weights: Float[np.ndarray, " frames"],
) -> Float[np.ndarray, "channels bands"]:
    """What gives a donor the context's tone colour and stereo image, but leaves it its notes."""
    bands = np.arange(own.shape[-1])
    smooth = np.exp(-0.5 * np.square((bands - bands[:, None]) / _LEVEL_BANDS))
    wanted, given = ((weights @ powers**_COMPRESSION) @ smooth for powers in (own, donor))
    return np.minimum((wanted / (given + _TINY)) ** (0.5 / _COMPRESSION), _MOST_GAIN).astype(np.float32)
