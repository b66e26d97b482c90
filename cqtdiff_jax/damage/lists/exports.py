"""What is particular to the exports of iZotope RX, REAPER and Sonic Visualiser."""

import re
from collections.abc import Sequence

from cqtdiff_jax.damage.lists.cells import Column
from cqtdiff_jax.damage.lists.rows import DELIMITERS, GapTable, LineError, Row, is_blank, split

_RX_SETTING = re.compile(r'[\s",;|]*(marker file version|time format|frame rate) *:([^\t",;|]*)', re.I)
_RX_UNITS = {"time": None, "samples": "samples"}
_NANOSECONDS = re.compile(r"\d+[.,]\d{9}")
_SIX_DIGITS = re.compile(r"-?\d+([.,]\d+)?(e[+-]\d+)?")
_SONIC_HEADINGS = {
    "frame": Column("start", "samples"),
    "duration": Column("duration", "samples"),
    "startframe": Column("start", "samples"),
    "endframe": Column("end", "samples"),
}
_LOWEST_AUDIBLE_HZ = 20


def is_rx(line: str) -> bool:
    return bool(_RX_SETTING.match(line))


def rx_table(lines: Sequence[str], first: int) -> GapTable:
    """Settings, and then each marker's name, start, end and comment. A point marker has no end."""
    rows, points, unit, delimiter = list[Row](), [], None, ""
    for number, line in enumerate(lines[first:], first + 1):
        if setting := _RX_SETTING.match(line):
            unit = _rx_unit(number, setting[1].lower(), setting[2].strip(), unit, bool(rows))
        elif not is_blank(line):
            delimiter = delimiter or next((mark for mark in DELIMITERS if mark in line), "\t")
            cells = split(line, delimiter)
            if delimiter == "\t" and len(cells) < len(line.split("\t")):  # RX leaves a name's quotes bare.
                cells = [cell.strip() for cell in line.split("\t")]
            name, start, end, *_ = (*cells, "", "")
            if not start:
                raise LineError(number, "it has no time; RX writes a name, a start and an end, between tabs")
            if end:
                rows.append(Row(number, {"start": start, "end": end, "label": name}))
            else:
                points.append(number)
    return GapTable(rows, {"start": unit, "end": unit}, tuple(points))


def _rx_unit(line: int, setting: str, value: str, unit: str | None, has_rows: bool) -> str | None:
    if setting == "marker file version" and value != "1":
        raise LineError(line, f"only version 1 of RX's marker files is understood, not {value[:40]!r}")
    if setting != "time format":
        return unit
    if value.lower() not in _RX_UNITS:
        why = "does not count from the start of the file" if "source" in value.lower() else "is too coarse"
        raise LineError(
            line, f"the time format {value[:40]!r} {why}; in RX, choose Time or Samples, and export again"
        )
    if has_rows and _RX_UNITS[value.lower()] != unit:
        raise LineError(line, "the time format changes here; export all markers in one format")
    return _RX_UNITS[value.lower()]


def is_reaper(names: Sequence[str]) -> bool:
    return {"#", "name", "start", "end"} <= {name.lower() for name in names}


def is_reaper_point(number: str, row: Row) -> bool:
    """Its regions are numbered R1, R2 and on, and its markers M1, M2 and on."""
    return bool(re.fullmatch(r"[Mm]\d+", number)) and row.cells["end"] in ("", row.cells["start"])


def check_reaper_unit(rows: Sequence[Row]) -> None:
    """REAPER writes times as its ruler shows them, and names no unit. Seconds always have decimals."""
    fix = "set REAPER's ruler to Seconds or Minutes:Seconds, and export again"
    for row in rows:
        if re.fullmatch(r"\d+\.\d+\.\d\d", start := row.cells["start"]):
            raise LineError(row.line, f"{start[:40]} is in measures and beats; {fix}")
    if rows and all(row.cells[role].isdecimal() for row in rows for role in ("start", "end")):
        span = f"{rows[0].cells['start'][:40]} to {rows[0].cells['end'][:40]}"
        raise LineError(
            rows[0].line,
            f"this could be seconds {span}, or samples or video frames {span}; {fix}, "
            "or name the columns with their unit, as in Start (samples)",
        )


def sonic_columns(names: Sequence[str], columns: list[Column | None]) -> list[Column | None]:
    """In Sonic Visualiser's headings, and only there, a frame is a sample."""
    keys = [name.lower() for name in names]
    if not ({"frame", "value", "duration"} <= set(keys) or {"startframe", "extent start"} <= set(keys)):
        return columns
    return [_SONIC_HEADINGS.get(key, column) for key, column in zip(keys, columns, strict=True)]


def sonic_roles(records: Sequence[tuple[int, list[str]]]) -> tuple[str, ...] | None:
    """The columns of a layer without a header. Its times have nine decimals, and other numbers six digits."""
    if not all(_NANOSECONDS.fullmatch(cells[0]) for _, cells in records):
        return None
    layouts = [_number_kinds(cells) for _, cells in records]
    if any(layout.startswith("tvt") for layout in layouts) and not any(own[1] == "t" for own in layouts):
        has_level = all(layout.startswith("tvtv") for layout in layouts)
        return ("start", "value", "duration", *("level",) * has_level)
    if all(layout.startswith("ttvv") for layout in layouts):
        return ("start", "end", "low", "high")
    if all(layout.startswith("tv") for layout in layouts):
        line, (time, value, *_) = records[0]
        raise LineError(
            line,
            f"this could be a gap from {time} to {value[:40]}, or Sonic Visualiser's point at {time} with "
            f"the value {value[:40]}; export a Regions or Boxes layer, or add a first row start,end",
        )
    return None


def check_sonic_extents(rows: Sequence[Row]) -> None:
    """A box that is drawn on a waveform has amplitudes where one on a spectrogram has frequencies."""
    for row in rows:
        high = row.cells.get("high", "")
        if _SIX_DIGITS.fullmatch(high) and float(high.replace(",", ".")) < _LOWEST_AUDIBLE_HZ:
            raise LineError(
                row.line,
                f"the box reaches only to {high[:40]}, which is no audible frequency; "
                "draw it on a spectrogram, or export a Regions layer",
            )


def _number_kinds(cells: Sequence[str]) -> str:
    """t for a time, v for another number and - for the rest."""
    return "".join(
        "t" if _NANOSECONDS.fullmatch(cell) else "v" if _SIX_DIGITS.fullmatch(cell) else "-"
        for cell in cells[:4]
    )
