"""The painless non-stationary Gabor frame of the transform, designed once on the host in float64.

Positions are in FFT bins. The authors' weights need exactly this frame, which is that of
`cqt-nsgt-pytorch` 0.0.10; later versions of that library give other coefficients.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float, Int

from cqtdiff_jax.errors import InputError

_NARROWEST_WINDOW = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """A transform's tables. Close over it, or pass it to `jax.jit` as a static argument.

    Both directions are gathers, since scatters are slow on accelerators.
    """

    sample_rate: int
    length: int
    frames: tuple[int, ...]
    """Frames in each octave, low to high."""
    frequencies: Float[np.ndarray, "octaves bins"]
    """Each band's centre in Hz."""
    response: Float[np.ndarray, " spectrum"]
    """H_post: the response of inverse∘forward at each bin of an rfft."""
    analysis: tuple[tuple[Int[np.ndarray, "bins _frames"], Float[np.ndarray, "bins _frames"]], ...]
    """For each octave: the FFT bin that each entry reads, and the window there."""
    synthesis: tuple[tuple[Int[np.ndarray, " _"], Float[np.ndarray, " _"]], ...]
    """For the n-th band that covers each rfft bin: its entry among all the octaves', and the dual window."""


def design_frame(
    sample_rate: int, length: int, octaves: int = 8, bins_per_octave: int = 64, kaiser_beta: float = 1.0
) -> Frame:
    """The frame for signals of `length` samples, with `octaves` octaves down from Nyquist (eq. 12)."""
    if sample_rate <= 0 or octaves < 1 or bins_per_octave < 2:
        raise InputError(
            "a CQT needs a positive sample rate, an octave or more, and 2 bins an octave or more"
        )
    if length < 2 ** (octaves + 2):
        raise InputError(f"{octaves} octaves need a length of {2 ** (octaves + 2)} or more, not {length}")
    return _design(sample_rate, length, octaves, bins_per_octave, float(kaiser_beta))


@functools.lru_cache(maxsize=32)
def _design(sample_rate: int, length: int, octaves: int, bins: int, beta: float) -> Frame:
    centres, widths, dc_width = _bands(sample_rate, length, octaves, bins)
    centres, widths = centres.reshape(octaves, bins, 1), widths.reshape(octaves, bins, 1)
    frames = tuple(1 << int(widest - 1).bit_length() for widest in widths.max(axis=(1, 2)))

    analysis = []
    for centre, width, m in zip(centres, widths, frames, strict=True):
        offsets = _offsets(m)
        analysis.append((centre + offsets, _window(offsets, width, beta)))
    position = np.concatenate([at.ravel() for at, _ in analysis])
    g = np.concatenate([window.ravel() for _, window in analysis])
    m_of_entry = np.repeat(frames, np.multiply(frames, bins))

    # S sums M·g² over the bands, their images at L − c, and two bands that are never analysed.
    mirrored = np.concatenate([(-c + _offsets(m)).ravel() for c, m in zip(centres, frames, strict=True)])
    s = np.zeros(length)
    for at in (position, mirrored):
        s += np.bincount(at % length, m_of_entry * g**2, length)
    for middle, size, m in ((0, dc_width, dc_width), (length // 2, int(widths[-1, -1, 0]), frames[-1])):
        offsets = _offsets(size)
        s += np.bincount((middle + offsets) % length, m * _window(offsets, size, beta) ** 2, length)

    entries = np.flatnonzero((g > 0) & (position % length <= length // 2))
    target = position[entries] % length
    dual = m_of_entry[entries] * g[entries] / s[target]
    return Frame(
        sample_rate=sample_rate,
        length=length,
        frames=frames,
        frequencies=centres[..., 0] * sample_rate / length,
        response=np.bincount(target, dual * g[entries], length // 2 + 1).astype(np.float32),
        analysis=tuple(((at % length).astype(np.int32), w.astype(np.float32)) for at, w in analysis),
        synthesis=_as_gathers(entries, target, dual),
    )


def _bands(
    sample_rate: int, length: int, octaves: int, bins: int
) -> tuple[Int[np.ndarray, " bands"], Int[np.ndarray, " bands"], int]:
    """The bands' centres c and widths W, and the width of the DC band."""
    count = octaves * bins
    r = 2 ** (octaves / (count - 1))
    q = np.sqrt(r) / (2 * (r - 1))
    b = (sample_rate / 2 - 1e-6) * 2.0**-octaves * r ** np.arange(count) * length / sample_rate
    b = np.append(b, length / 2)
    widths = np.maximum(np.round(np.append(b[0] / q, b[2:] - b[:-2])), _NARROWEST_WINDOW)
    centres = np.round(np.append(b[:-2], (b[-3] + b[-1]) / 2))
    return centres.astype(int), widths.astype(int), max(round(2 * b[0]), _NARROWEST_WINDOW)


def _offsets(size: int) -> Int[np.ndarray, " size"]:
    """The offset j that sits at each index j mod size."""
    return (np.arange(size) + size // 2) % size - size // 2


def _window(j: Int[np.ndarray, "..."], width: Int[np.ndarray, "..."] | int, beta: float) -> np.ndarray:
    """g(j), and 0 beyond the window's width."""
    half = width // 2
    g = np.i0(beta * np.abs(np.sin(np.pi * (j - half) / width))) / (2 * np.i0(beta))
    return np.where((j >= -half) & (j < width - half), g, 0.0)


def _as_gathers(
    source: Int[np.ndarray, " n"], target: Int[np.ndarray, " n"], weight: Float[np.ndarray, " n"]
) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    """Turn `out[target] += weight * x[source]` into a few `out[:size] += weights * x[sources]`."""
    order = np.argsort(target, kind="stable")
    source, target, weight = source[order], target[order], weight[order]
    rank = np.arange(len(target)) - np.searchsorted(target, target)
    gathers = []
    for n in range(rank.max() + 1):
        chosen = rank == n
        size = target[chosen].max() + 1
        # Unused places read distinct entries, so that the gradient's scatter has no hot spot.
        sources = np.arange(size, dtype=np.int32) % (source.max() + 1).astype(np.int32)
        weights = np.zeros(size, np.float32)
        sources[target[chosen]], weights[target[chosen]] = source[chosen], weight[chosen]
        gathers.append((sources, weights))
    return tuple(gathers)
