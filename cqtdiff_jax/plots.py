"""Spectrogram pictures: versions of a recording one above the other, on one colour scale."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.atomic import atomic_path
from cqtdiff_jax.dsp.stft import frames_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

_RANGE_DB = 100
_LOWEST_HZ = 40
_ROWS, _COLUMNS = 320, 1100
_FRAME_SECONDS = 0.04

Audio = Float[np.ndarray, "frames *channels"]


class PlotColumn(NamedTuple):
    """The same part of each version of a recording, by title, and the second at which it starts."""

    versions: Mapping[str, Audio]
    start: float = 0.0
    gaps: Mapping[str, Iterable[Sequence[Any]]] | None = None
    """By title, if the versions have gaps of their own."""


def save_spectrograms(
    path: str | os.PathLike[str],
    versions: Mapping[str, Audio],
    sample_rate: int,
    gaps: Iterable[Sequence[Any]] = (),
) -> None:
    """Draw a row for each titled version, with marks over the gaps, which are (start, end) in seconds.

    The channels' powers are averaged, NaN is drawn as silence, and the suffix of `path` sets the format.
    """
    save_excerpts(path, [PlotColumn(versions)], sample_rate, gaps)


def save_excerpts(
    path: str | os.PathLike[str],
    excerpts: Sequence[PlotColumn],
    sample_rate: int,
    gaps: Iterable[Sequence[Any]] = (),
) -> None:
    """As `save_spectrograms`, with a column for each excerpt of a recording too long to show whole."""
    from matplotlib.figure import Figure

    gaps = list(gaps)
    hertz = np.geomspace(_LOWEST_HZ, sample_rate / 2, _ROWS + 1)
    columns = _COLUMNS // len(excerpts)
    levels = [
        [_levels_db(audio, sample_rate, hertz, columns) for audio in excerpt.versions.values()]
        for excerpt in excerpts
    ]
    top_db = max(level.max() for column in levels for level in column)

    rows = len(excerpts[0].versions)
    figure = Figure(figsize=(11, 0.5 + 2.3 * rows), dpi=110, layout="constrained")
    grid = figure.subplots(rows, len(excerpts), sharex="col", sharey=True, squeeze=False)
    for column, excerpt in enumerate(excerpts):
        for row, (title, audio) in enumerate(excerpt.versions.items()):
            seconds = excerpt.start, excerpt.start + len(audio) / sample_rate
            spans = [(gap[0], gap[1] - gap[0]) for gap in (excerpt.gaps or {}).get(title, gaps)]
            image = _draw(grid[row, column], levels[column][row], seconds, hertz, top_db, spans)
            if column == 0:
                text = title.encode(errors="replace").decode()  # A file's name need not be valid Unicode.
                grid[row, 0].set_title(text, loc="left", fontsize=11, parse_math=False)
                grid[row, 0].set_ylabel("Frequency (Hz)")
        grid[-1, column].set_xlabel("Time (s)")
        grid[-1, column].locator_params(axis="x", nbins=max(10 // len(excerpts), 3))
    figure.colorbar(image, ax=grid, label="Level (dB FS)", aspect=15 * rows, pad=0.015)
    with atomic_path(path) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # Titles may be file names in any script.
        figure.savefig(partial, format=os.path.splitext(path)[1][1:].lower() or "png")


def _draw(
    axes: "Axes",
    levels_db: Float[np.ndarray, "rows columns"],
    seconds: tuple[float, float],
    hertz: Float[np.ndarray, " edges"],
    top_db: float,
    spans: Sequence[tuple[float, float]],
) -> "AxesImage":
    extent = (*seconds, np.log(hertz[0]), np.log(hertz[-1]))
    colours: dict[str, Any] = {"cmap": "magma", "vmin": top_db - _RANGE_DB, "vmax": top_db}
    image = axes.imshow(levels_db, origin="lower", aspect="auto", extent=extent, **colours)
    ticks = [tick for tick in (100, 300, 1000, 3000, 10_000, 30_000) if tick <= hertz[-1]]
    axes.set_yticks(np.log(ticks), [f"{tick // 1000}k" if tick >= 1000 else str(tick) for tick in ticks])
    axes.ticklabel_format(axis="x", useOffset=False)
    # The marks stay at the top edge, so that they hide no seam.
    axes.broken_barh(spans, (0.975, 0.025), transform=axes.get_xaxis_transform(), color="cyan", linewidth=0.8)
    axes.set_xlim(*seconds)
    return image


def _levels_db(
    audio: Audio, sample_rate: int, hertz: Float[np.ndarray, " edges"], columns: int
) -> Float[np.ndarray, "rows columns"]:
    """The level between each two of `hertz`, where a full-scale sine is 0 dB."""
    size = 2 * round(_FRAME_SECONDS * sample_rate / 2)
    window = np.hanning(size) / (size / 4)
    starts = ((np.arange(columns) + 0.5) * len(audio) / columns).astype(int)
    channels = np.asarray(audio, np.float64).reshape(len(audio), -1).T
    power = np.zeros((columns, size + 1))
    for channel in channels:
        padded = np.pad(np.nan_to_num(channel, posinf=0, neginf=0), size // 2)
        power += np.abs(np.fft.rfft(frames_of(padded, size)[starts] * window, 2 * size)) ** 2 / len(channels)
    first_bins = np.rint(hertz[:-1] * 2 * size / sample_rate).astype(int)
    return 10 * np.log10(np.maximum.reduceat(power, first_bins, axis=1).T + 1e-20)
