"""Lists of gaps: Audacity labels, CSV, TSV, other editors' exports, and the regions marked in a WAV file."""

import math
import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath

import numpy as np
from jaxtyping import Bool

from cqtdiff_jax.audio import open_audio
from cqtdiff_jax.audio.reading import open_quietly
from cqtdiff_jax.audio.recording import unreadable
from cqtdiff_jax.audio.tags.markers import read_markers
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.damage.kinds import HOLE
from cqtdiff_jax.damage.lists.cells import CellError, Time
from cqtdiff_jax.damage.lists.entries import Entry, entries_of, join_label, split_label
from cqtdiff_jax.damage.lists.masks import is_mask, parse_mask, parse_packets
from cqtdiff_jax.damage.lists.rips import has_table_of_tracks, is_from_a_ripper
from cqtdiff_jax.damage.lists.rows import LineError
from cqtdiff_jax.damage.lists.tables import decode_text, parse_table
from cqtdiff_jax.dsp.runs import runs_of
from cqtdiff_jax.errors import InputError

MAX_BYTES = 50_000_000
_SAMPLE_BYTES = 4096  # enough to tell text from audio
_SPARE_PACKETS = 2  # By which a loss mask may be longer or shorter than its recording.
_PADDING_SECONDS = 0.2  # What a lossy encoder may have added to the recording.


class GapList:
    """The gaps that `read_gap_list` found, for one recording or for several."""

    def __init__(self, path: Path, entries: dict[str, list[Entry]]) -> None:
        self._path = path
        self._entries = entries  # by the cell in the file column; "" where the list has none
        self._by_last_part: dict[str, list[str]] = {}
        for name in filter(None, entries):
            self._by_last_part.setdefault(_parts(name)[-1].casefold(), []).append(name)

    def for_file(self, path: str | os.PathLike[str]) -> list[Gap]:
        """The gaps of one recording, in the list's order: all of them, unless the list has a file column."""
        entries = [
            entry for name in ("", *self._names_for(Path(path))) for entry in self._entries.get(name, ())
        ]
        rate = 1
        if any(entry.start.samples or entry.end.samples for entry in entries):
            with open_audio(path) as recording:
                rate = recording.sample_rate
        return [Gap(e.start.at(rate), e.end.at(rate), e.channel, e.label, e.band) for e in sorted(entries)]

    def check_files(self, paths: Iterable[str | os.PathLike[str]]) -> None:
        """Before a batch: raise if a listed name fits two recordings, and warn of names that fit none."""
        fitted: dict[str, Path] = {}
        for path in map(Path, paths):
            for name in self._names_for(path):
                if os.path.abspath(other := fitted.setdefault(name, path)) != os.path.abspath(path):
                    raise InputError(
                        f"{self._path}: {name:.200} could be {other} or {path}; add its folder and suffix"
                    )
        unused = [name for name, entries in self._entries.items() if name and entries and name not in fitted]
        if unused:
            first = f"{self._path}, line {self._entries[unused[0]][0].line}: {unused[0]:.200}"
            if not fitted:
                raise InputError(
                    f"{first} is none of the recordings, nor is any other name; correct the names"
                )
            others = f", nor are {len(unused) - 1} more names" if len(unused) > 1 else ""
            warnings.warn(f"{first} is none of the recordings{others}", stacklevel=2)

    def _names_for(self, path: Path) -> list[str]:
        """The names that fit `path` best: "b/take.wav" fits tapes/b/take.wav better than "take.wav"."""
        parts = _parts(os.path.abspath(path))
        keys = {parts[-1].casefold(), PurePosixPath(parts[-1]).stem.casefold()}
        fits = {
            name: self._fit(name, path, parts) for key in keys for name in self._by_last_part.get(key, ())
        }
        best = max(fits.values(), default=0)
        return [name for name, fit in fits.items() if 0 < fit == best]

    def _fit(self, name: str, path: Path, parts: list[str]) -> float:
        """How many of the last parts of the path `name` gives; 0 if it means another file."""
        named = _parts(name)
        sibling = path.with_name(named[-1]) if named[-1] != "/" else path
        if os.path.isfile(sibling) and os.path.exists(path) and not path.samefile(sibling):
            return 0  # it differs only in letter case, yet is another file
        if [part.casefold() for part in named[:-1]] == [part.casefold() for part in parts[-len(named) : -1]]:
            return len(named)
        for place in (self._path.parent.joinpath(*named), Path(*named)):
            if os.path.exists(place):
                return len(parts) if os.path.exists(path) and path.samefile(place) else 0
        from_another_machine = named[0] == "/" or named[0].endswith(":")
        pairs = zip(named[-2::-1], parts[-2::-1], strict=False)
        shared = next((count for count, (a, b) in enumerate(pairs) if a.casefold() != b.casefold()), 0)
        return 0.5 + shared if from_another_machine else 0


def _parts(name: str) -> list[str]:
    parts = PurePosixPath(
        re.sub(r"[\\/]+", "/", unicodedata.normalize("NFC", name).replace("\xa0", " "))
    ).parts
    return list(parts) or ["/"]


class _LossMask(GapList):
    """The lost packets of any recording that is as long as the mask."""

    def __init__(self, path: Path, lost: Bool[np.ndarray, " packets"], length: Time) -> None:
        super().__init__(path, {})
        self._lost, self._length = lost, length
        if lost.mean() > 0.5:
            warnings.warn(
                f"{path} marks {lost.mean():.0%} of the packets as lost; check which value means that",
                stacklevel=3,
            )
        elif not lost.any():
            warnings.warn(f"{path} holds no gaps", stacklevel=3)

    def for_file(self, path: str | os.PathLike[str]) -> list[Gap]:
        with open_quietly(path) as recording:
            rate, seconds = recording.sample_rate, recording.frames / recording.sample_rate
            padding = _PADDING_SECONDS * recording.lossy
        length, count = self._length.at(rate), len(self._lost)
        if abs(count * length - seconds) > _SPARE_PACKETS * min(length, seconds / count) + padding:
            raise InputError(
                f"{self._path} has {count} packets of {1000 * length:g} ms, or {count * length:.3f} s, but "
                f"{path} lasts {seconds:.3f} s, as packets of {1000 * seconds / count:.4g} ms would; "
                "correct --packets, or give this recording's own mask"
            )
        spans = (runs_of(self._lost) * length).tolist()
        return [Gap(start, min(end, seconds), None, HOLE) for start, end in spans if start < seconds]


def read_gap_list(path: str | os.PathLike[str], packets: Sequence[str | int] | None = None) -> GapList:
    """Read a list in any format of docs/detection.md. An error names the line and the cause.

    With `packets` it is a loss mask. They are a packet's length and the value of a lost one, as ("20ms", 1).
    """
    path = Path(path)
    text = _text(path)
    if text is None and not packets:
        return GapList(path, {"": _regions(path)})
    text = text or ""
    from_a_rip = InputError(
        f"{path} is a CD ripper's log or cue sheet, whose times are those of tracks and not of gaps; "
        "leave it out to have the damage detected, or list the start and end of each gap"
    )
    if has_table_of_tracks(text):
        raise from_a_rip
    try:
        if packets:
            length, lost = parse_packets(*map(str, packets))
            return _LossMask(path, parse_mask(text) == lost, length)
        table = parse_table(text)
        entries = entries_of(table)
    except LineError as error:
        if is_from_a_ripper(text):
            raise from_a_rip from None
        if not packets and is_mask(text):
            raise InputError(
                f"{path} seems to be a loss mask, with a 0 or a 1 for each packet; "
                "give a packet's length and the value of a lost one, as in --packets 20ms 1"
            ) from None
        raise InputError(f"{path}, line {error.line}: {error}") from None
    if table.points:
        _skip_points(path, len(table.points), any(entries.values()), f", line {table.points[0]}")
    elif not any(entries.values()):
        warnings.warn(f"{path} holds no gaps", stacklevel=2)
    return GapList(path, entries)


def _text(path: Path) -> str | None:
    """None for a WAV file."""
    try:
        with open(path, "rb") as file:
            data = file.read(_SAMPLE_BYTES)
            if data[8:12] == b"WAVE":
                return None
            too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
            data += b"" if too_large else file.read(MAX_BYTES)  # A pipe has no size.
    except OSError as error:
        raise unreadable(path, error) from None
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet; save it as CSV")
    text = decode_text(data)
    if text is None:
        raise InputError(
            f"{path} is not a gap list; give Audacity labels, CSV, TSV, or a WAV file with regions"
        )
    if too_large or len(data) > MAX_BYTES:
        raise InputError(
            f"{path} is over a list's limit of {MAX_BYTES // 10**6} MB; split it, and run each part"
        )
    return text


def _skip_points(path: Path, count: int, has_regions: bool, where: str = "") -> None:
    points = f"{count} point marker{'s' * (count > 1)}"
    fix = "mark each gap as a region, with a start and an end"
    if not has_regions:
        raise InputError(f"{path} has {points} but no regions; {fix}")
    warnings.warn(f"{path}{where}: skipped {points}; {fix}", stacklevel=3)


def format_labels(gaps: Iterable[Gap]) -> str:
    """Audacity labels that `read_gap_list` reads back to the same samples, channels and bands."""
    lines = []
    for gap in gaps:
        label = join_label(" ".join(re.sub("[\0-\x1f]", " ", gap.label).split()), gap.channel)
        if label.startswith('"'):
            label = '"{}"'.format(label.replace('"', '""'))
        lines.append(f"{gap.start:.6f}\t{gap.end:.6f}\t{label}\n")
        if gap.band is not None:
            low, high = gap.band
            lines.append(f"\\\t{low:.6f}\t{-1 if math.isinf(high) else high:.6f}\n")
    return "".join(lines)


def _regions(path: Path) -> list[Entry]:
    with open_audio(path) as recording:
        rate = recording.sample_rate
    markers = read_markers(path)
    entries: list[Entry] = []
    for start, frames, text in markers:
        if frames:
            try:
                label, channel = split_label(text)
            except CellError as error:
                raise InputError(f"{path}, region {text[:40]!r}: {error}") from None
            entries.append(
                Entry(len(entries), Time(start / rate), Time((start + frames) / rate), channel, label)
            )
    if not markers:
        raise InputError(f"{path} has no region markers; mark each gap as a region, with a start and an end")
    if len(entries) < len(markers):
        _skip_points(path, len(markers) - len(entries), bool(entries))
    return entries
