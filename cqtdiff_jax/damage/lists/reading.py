"""Lists of gaps: Audacity labels, CSV, TSV, and the regions marked in a WAV file."""

import math
import os
import re
import unicodedata
import warnings
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from cqtdiff_jax.audio import open_audio
from cqtdiff_jax.audio.markers import read_markers
from cqtdiff_jax.audio.recording import unreadable
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.damage.lists.cells import (
    CellError,
    Time,
    decimal_marks,
    parse_band,
    parse_channel,
    parse_time,
)
from cqtdiff_jax.damage.lists.tables import LineError, Row, Table, decode_text, parse_table
from cqtdiff_jax.errors import InputError

_LARGEST_LIST_BYTES = 100_000_000
_CHANNEL_IN_LABEL = re.compile(r"\s*\(channel (\d+)\)|^channel (\d+)$", re.IGNORECASE)
_NUMERIC_ROLES = ("start", "end", "duration", "low", "high")


class _Entry(NamedTuple):
    line: int
    start: Time
    end: Time
    channel: int | None = None
    label: str = ""
    band: tuple[float, float] | None = None


class GapList:
    """The gaps that `read_gap_list` found, for one recording or for several."""

    def __init__(self, path: Path, entries: dict[str, list[_Entry]]) -> None:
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
                        f"{self._path}: {name} could be {other} or {path}; add its folder and suffix"
                    )
        unused = [name for name, entries in self._entries.items() if name and entries and name not in fitted]
        if unused:
            first = f"{self._path}, line {self._entries[unused[0]][0].line}: {unused[0]}"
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
        return [name for name, fit in fits.items() if 0 < fit == max(fits.values())]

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


def read_gap_list(path: str | os.PathLike[str]) -> GapList:
    """Read Audacity labels, CSV, TSV, or a WAV file's regions. An error names the line and the cause."""
    path = Path(path)
    try:
        with open(path, "rb") as file:
            data = file.read(12)
            if data[8:] == b"WAVE":
                return GapList(path, {"": _regions(path)})
            data += file.read(_LARGEST_LIST_BYTES)
    except OSError as error:
        raise unreadable(path, error) from None
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet; save it as CSV")
    text = decode_text(data) if len(data) < _LARGEST_LIST_BYTES else None
    if text is None:
        raise InputError(
            f"{path} is not a gap list; give Audacity labels, CSV, TSV, or a WAV file with regions"
        )
    try:
        return GapList(path, _entries(parse_table(text)))
    except LineError as error:
        raise InputError(f"{path}, line {error.line}: {error}") from None


def format_labels(gaps: Iterable[Gap]) -> str:
    """Audacity labels that `read_gap_list` reads back to the same samples, channels and bands."""
    lines = []
    for gap in gaps:
        label = " ".join(gap.label.split())
        if gap.channel is not None:
            label = f"{label} (channel {gap.channel + 1})".lstrip()
        lines.append(f"{gap.start:.6f}\t{gap.end:.6f}\t{label}\n")
        if gap.band is not None:
            low, high = gap.band
            lines.append(f"\\\t{low:.6f}\t{-1 if math.isinf(high) else high:.6f}\n")
    return "".join(lines)


def _regions(path: Path) -> list[_Entry]:
    with open_audio(path) as recording:
        rate = recording.sample_rate
    markers = read_markers(path)
    entries: list[_Entry] = []
    for start, frames, text in markers:
        if frames:
            try:
                label, channel = _split_label(text)
            except CellError as error:
                raise InputError(f"{path}, region {text!r}: {error}") from None
            entries.append(
                _Entry(len(entries), Time(start / rate), Time((start + frames) / rate), channel, label)
            )
    if not entries:
        found = f"{len(markers)} point markers but no regions" if markers else "no region markers"
        raise InputError(f"{path} has {found}; mark each gap as a region, with a start and an end")
    return entries


def _split_label(text: str) -> tuple[str, int | None]:
    match = _CHANNEL_IN_LABEL.search(text)
    return (
        (text.replace(match[0], "").strip(), parse_channel(match[1] or match[2])) if match else (text, None)
    )


def _entries(table: Table) -> dict[str, list[_Entry]]:
    marks = decimal_marks(row.cells.get(role, "") for row in table.rows for role in _NUMERIC_ROLES)
    entries: dict[str, list[_Entry]] = {}
    for row in table.rows:
        has_times = any(row.cells.get(role) for role in ("start", "end", "duration"))
        if has_times and row.cells.get("file") == "":
            raise LineError(row.line, "the file is missing; name the recording in every row")
        listed = entries.setdefault(row.cells.get("file", ""), [])
        if has_times:
            try:
                listed.append(_entry(row, table.units, marks))
            except CellError as error:
                raise LineError(row.line, str(error)) from None
    return entries


def _entry(row: Row, units: dict[str, str | None], marks: set[str]) -> _Entry:
    cells = row.cells
    second = "end" if cells.get("end") else "duration"
    if not cells["start"] or not cells.get(second):
        if cells["start"]:
            parse_time(cells["start"], units.get("start"), marks)  # a line of prose gets the better message
        raise CellError(
            f"the {'end' if cells['start'] else 'start'} is missing; give both, or remove the line"
        )
    start, end = (parse_time(cells[role], units.get(role), marks) for role in ("start", second))
    if second == "duration":
        end = Time(start.seconds + end.seconds, start.samples + end.samples)
    if start == end:
        raise CellError(f"the gap at {cells['start']} has no length; give it a later end, or remove it")
    if end.seconds <= start.seconds and end.samples <= start.samples:
        fix = "swap them, or name the second column 'duration' if it is one"
        raise CellError(f"the end {cells[second]} is before the start {cells['start']}; {fix}")
    label, channel = _split_label(cells.get("label", ""))
    if cells.get("channel"):
        channel = parse_channel(cells["channel"])
    band = parse_band(
        cells.get("low", ""), cells.get("high", ""), (units.get("low"), units.get("high")), marks
    )
    return _Entry(row.line, start, end, channel, label, band)
