"""From the bytes of a gap list to rows of named cells, however it was saved."""

import codecs
import re
import unicodedata
from collections.abc import Iterator

from cqtdiff_jax.atomic import RECORDING_SUFFIXES
from cqtdiff_jax.damage.lists import exports
from cqtdiff_jax.damage.lists.cells import Column, parse_column, parse_unit
from cqtdiff_jax.damage.lists.headerless import (
    headerless_table,
    is_like_a_gap,
    name_the_bad_time,
    starts_with_times,
)
from cqtdiff_jax.damage.lists.rows import (
    DELIMITERS,
    NEEDS_HEADER,
    GapTable,
    LineError,
    Row,
    is_blank,
    is_comment,
    split,
)

MAX_LINES = 500_000
MAX_LINE_LENGTH = 10_000
_MAX_LINES_ABOVE = 200  # that are tried as the header
_MAX_COLUMNS = 500  # that are tried for a role
_MAX_LINES_IN_A_CELL = 100
# Bytes that aren't UTF-8 are cp1252. Lists that were pasted together hold both.
_CLEANED = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_CLEANED |= dict.fromkeys(map(ord, "\ufeff\u200b"), "")


def decode_text(data: bytes) -> str | None:
    """None if `data` is not text."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding, errors="surrogateescape").rstrip("\0\x1a")
    except UnicodeDecodeError:
        return None
    return None if re.search("[\0-\x08]", text) else text.translate(_CLEANED)


def parse_table(text: str) -> GapTable:
    """A table with a header, or RX's markers; failing those, rows that start with times."""
    lines = _lines(text)
    written = [index for index, line in enumerate(lines) if line.strip(' "' + DELIMITERS)]
    comments = 0
    for tried, index in enumerate(written):
        line = lines[index]
        comments += is_comment(line)
        if tried - comments > _MAX_LINES_ABOVE:
            break
        if exports.is_rx(line):
            return exports.rx_table(lines, index)
        if starts_with_times(line) and not _is_title(line, lines[index + 1 : index + 4]):
            return headerless_table(lines, index)
        if (comments <= _MAX_LINES_ABOVE or not is_comment(line)) and (header := _header(line)):
            return _named_rows(lines, index, *header)
    for number, line in enumerate(lines, 1):
        if not is_blank(line):
            name_the_bad_time(number, line)
            raise LineError(number, f"found no columns for start and end (or duration); {NEEDS_HEADER}")
    return GapTable([], {})


def _lines(text: str) -> list[str]:
    lines = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\n").split("\n", MAX_LINES)
    if len(lines) > MAX_LINES:
        raise LineError(MAX_LINES + 1, f"a list may have {MAX_LINES:,} lines; split it, and run each part")
    if max(map(len, lines)) > MAX_LINE_LENGTH:
        number = next(number for number, line in enumerate(lines, 1) if len(line) > MAX_LINE_LENGTH)
        raise LineError(number, f"a line may have {MAX_LINE_LENGTH:,} characters; give one gap on each")
    return [re.sub("[\xa0\u202f\u2009]", " ", unicodedata.normalize("NFC", line)) for line in lines]


def _is_title(line: str, following: list[str]) -> bool:
    """Whether a line of numbers, such as a date, has a header under it."""
    below = next((other for other in following if not is_blank(other)), "")
    return not is_like_a_gap(line) and not starts_with_times(below) and _header(below) is not None


def _header(line: str) -> tuple[str, list[Column | None]] | None:
    for delimiter in DELIMITERS + " ":
        names = split(line, delimiter)[:_MAX_COLUMNS]
        columns = _time_as_start(exports.sonic_columns(names, [parse_column(name) for name in names]))
        roles = {column.role for column in columns if column}
        # Prose in a title, such as "gaps from start to end", is no header.
        if (
            "start" in roles
            and roles & {"end", "duration"}
            and (delimiter != " " or len(roles) == len(columns))
        ):
            is_remark = line.startswith("# ") and not all(columns) and names[0] != "#"
            return None if is_remark else (delimiter, columns)
    return None


def _time_as_start(columns: list[Column | None]) -> list[Column | None]:
    """A column called "time" is the start only where no other is: it may as well hold the time of day."""
    roles = [column and column.role for column in columns]
    return [
        column if role != "time" else None if "start" in roles else column and Column("start", column.unit)
        for column, role in zip(columns, roles, strict=True)
    ]


def _named_rows(lines: list[str], index: int, delimiter: str, columns: list[Column | None]) -> GapTable:
    names = split(lines[index], delimiter)
    places: dict[str, int] = {}
    for place, column in enumerate(columns):
        if column and places.setdefault(column.role, place) != place and column.role != "label":
            both = f"{names[places[column.role]][:40]!r} and {names[place][:40]!r}"
            raise LineError(index + 1, f"both {both} could be the {column.role}; rename or remove one")
    rows, points, from_reaper = list[Row](), [], exports.is_reaper(names[:_MAX_COLUMNS])
    units, unit_row = {column.role: column.unit for column in columns if column}, None
    for number, cells in _records(lines, index + 1, delimiter):
        if cells[: len(names)] == names:  # two lists joined
            continue
        if any(cells[len(names) :]):
            fix = "put quotes around cells with commas, or use decimal points"
            raise LineError(number, f"it has more cells than the header's {len(names)}; {fix}")
        cells += [""] * (len(columns) - len(cells))
        row = Row(number, {role: cells[place] for role, place in places.items()})
        if not rows and _take_units(row, units):
            unit_row = cells
        if cells == unit_row:
            continue
        if from_reaper and exports.is_reaper_point(cells[names.index("#")], row):
            points.append(number)
            continue
        if not (rows or "file" in places):
            _refuse_recordings(number, names, cells)
        rows.append(row)
    if from_reaper and not unit_row:
        exports.check_reaper_unit(rows)
    if has_boxes := "extent end" in map(str.lower, names):
        exports.check_sonic_extents(rows)
    return GapTable(rows, units, tuple(points), "." if has_boxes else "")


def _take_units(row: Row, units: dict[str, str | None]) -> bool:
    """If `row` gives the columns' units, add them to those of the headings."""
    times = {role: row.cells[role] for role in ("start", "end", "duration") if role in row.cells}
    if not any(map(parse_unit, times.values())) or any(map(str.isdecimal, "".join(times.values()))):
        return False
    for role, cell in (times | {role: row.cells.get(role, "") for role in ("low", "high")}).items():
        unit, heading = parse_unit(cell), units.get(role)
        if not unit and (cell.strip("-") or (role in times and not heading)):
            known = "s, ms, min or samples" if role in times else "Hz or kHz"
            raise LineError(row.line, f"{cell[:40]!r} is no unit for the {role}; give {known}")
        if unit and heading not in (None, unit):
            raise LineError(row.line, f"the {role} could be in {heading} or in {unit}; correct or remove one")
        units[role] = unit or heading
    return True


def _refuse_recordings(line: int, names: list[str], cells: list[str]) -> None:
    for name, cell in zip(names, cells, strict=False):
        if cell.lower().endswith(tuple(RECORDING_SUFFIXES)):
            fix = "call it 'file', or remove it if every gap is in every recording"
            raise LineError(line, f"the column {name[:40]!r} seems to name recordings; {fix}")


def _records(lines: list[str], index: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Rows from line `index` on, with their line numbers. A quoted cell may hold line breaks."""
    cell_start = rf'(?:^|{re.escape(delimiter)}) {{0,100}}+"'
    open_quote = re.compile(rf'{cell_start}(?:[^"]++|"")*+\Z')
    closed_cells = re.compile(rf'{cell_start}(?:[^"]++|"")*+"')
    while index < len(lines):
        number, record = index + 1, lines[index]
        index += 1
        if is_comment(record) and not re.search(rf"{re.escape(delimiter)} {{1,100}}+\d", record):
            continue
        while '"' in record and open_quote.search(closed_cells.sub(delimiter, record)):
            if index == len(lines) or index - number > _MAX_LINES_IN_A_CELL or len(record) > MAX_LINE_LENGTH:
                raise LineError(number, "a quote is opened and never closed; close or remove it")
            record, index = f"{record} {lines[index]}", index + 1
        if any(cells := split(record, delimiter)):
            yield number, cells
