"""From the bytes of a gap list to rows of named cells, however it was saved."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from cqtdiff_jax.audio.reading import AUDIO_SUFFIXES
from cqtdiff_jax.damage.lists.cells import CellError, Column, parse_column

_DELIMITERS = "\t;,|"
_TIME = r"[-+−]?[.,]?\d[\d.,:eE+-]*"
_STARTS_WITH_TIMES = re.compile(rf'[\s;,"]*{_TIME}( ?m?s)?"?\s*[\s;,|]\s*"?{_TIME}( ?m?s)?([\s;,|"]|$)')
_NEEDS_HEADER = "add a first row that names the columns, such as start,end"


class LineError(CellError):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


class Row(NamedTuple):
    line: int
    cells: dict[str, str]
    """By the role of the column: start, end, duration, file, channel, label, low or high."""


class Table(NamedTuple):
    rows: list[Row]
    units: dict[str, str | None]
    """The unit that each column's heading gives, by role."""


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
    # Bytes that aren't UTF-8 are cp1252. Lists that were pasted together hold both.
    text = re.sub("[\udc80-\udcff]", lambda c: bytes([ord(c[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    return None if re.search("[\0-\x08]", text) else re.sub("[\ufeff\u200b]", "", text)


def parse_table(text: str) -> Table:
    """A table with a header; failing that, rows of start, end and label, as Audacity writes them."""
    lines = re.split(r"\r\n|\r|\n", re.sub("[\xa0\u202f\u2009]", " ", unicodedata.normalize("NFC", text)))
    for index, line in enumerate(lines):
        if _STARTS_WITH_TIMES.match(line) and not _has_header(lines[index + 1 : index + 4]):
            return Table(list(_label_rows(lines, index)), {})
        if header := _header(line):
            return _named_rows(lines, index, *header)
    for number, line in enumerate(lines, 1):
        if not _is_blank(line):
            raise LineError(number, f"found no columns for start and end (or duration); {_NEEDS_HEADER}")
    return Table([], {})


def _is_blank(line: str) -> bool:
    return not line.strip(' "' + _DELIMITERS) or _is_comment(line)


def _is_comment(line: str) -> bool:
    """A row may start with "#" too: a spreadsheet's #VALUE!, or a recording named "#1.wav"."""
    return line.lstrip(' "').startswith("#") and not re.search(r'[\t;,|]"?\d', line)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _has_header(lines: list[str]) -> bool:
    """Whether a header comes before any more times: then the line above was a title, such as a date."""
    first = next((line for line in lines if not _is_blank(line)), "")
    return not _STARTS_WITH_TIMES.match(first) and _header(first) is not None


def _header(line: str) -> tuple[str, list[Column | None]] | None:
    for delimiter in _DELIMITERS + " ":
        columns = [parse_column(name) for name in _split(line[:5000], delimiter)]
        roles = {column.role for column in columns if column}
        # Prose in a title, such as "gaps from start to end", is no header.
        if (
            "start" in roles
            and roles & {"end", "duration"}
            and (delimiter != " " or len(roles) == len(columns))
        ):
            return None if line.startswith("# ") and not all(columns) else (delimiter, columns)
    return None


def _named_rows(lines: list[str], index: int, delimiter: str, columns: list[Column | None]) -> Table:
    names = _split(lines[index], delimiter)
    places: dict[str, int] = {}
    for place, column in enumerate(columns):
        if column and places.setdefault(column.role, place) != place and column.role != "label":
            both = f"{names[places[column.role]]!r} and {names[place]!r}"
            raise LineError(index + 1, f"both {both} could be the {column.role}; rename or remove one")
    rows: list[Row] = []
    for number, cells in _records(lines, index + 1, delimiter):
        if cells[: len(names)] == names:  # two lists joined
            continue
        if any(cells[len(names) :]):
            fix = "put quotes around cells with commas, or use decimal points"
            raise LineError(number, f"it has more cells than the header's {len(names)}; {fix}")
        cells += [""] * len(names)
        named = next(
            (i for i, cell in enumerate(cells) if cell.lower().endswith(tuple(AUDIO_SUFFIXES))), None
        )
        if "file" not in places and named is not None and not rows:
            cause = f"the column {names[named]!r} seems to name recordings"
            raise LineError(
                number, f"{cause}; call it 'file', or remove it if every gap is in every recording"
            )
        rows.append(Row(number, {role: cells[place] for role, place in places.items()}))
    return Table(rows, {column.role: column.unit for column in columns if column})


def _records(lines: list[str], index: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Rows from line `index` on, with their line numbers. A quoted cell may hold line breaks."""
    cell_start = rf'(?:^|{re.escape(delimiter)}) *"'
    open_quote = re.compile(rf'{cell_start}(?:[^"]|"")*\Z')
    closed_cells = re.compile(rf'{cell_start}(?:[^"]|"")*+"')
    while index < len(lines):
        number, record = index + 1, lines[index]
        index += 1
        if _is_comment(record) and not re.search(rf"{re.escape(delimiter)} +\d", record):
            continue
        while '"' in record and open_quote.search(closed_cells.sub(delimiter, record)):
            if index == len(lines) or index - number > 100:
                raise LineError(number, "a quote is opened and never closed; close or remove it")
            record, index = f"{record} {lines[index]}", index + 1
        if any(cells := _split(record, delimiter)):
            yield number, cells


def _label_rows(lines: list[str], first: int) -> Iterator[Row]:
    times = re.match(rf'[\s"]*{_TIME}( ?m?s)?"? *([\t;|])', lines[first])
    delimiter = times[2] if times else "," if re.match(r'[^ ]* *, *"?[\d.]', lines[first].strip()) else " "
    for number, line in enumerate(lines[:first], 1):
        if not _is_blank(line) and delimiter != " " and sum(map(bool, _split(line, delimiter))) > 1:
            raise LineError(number, f"it has neither times nor columns for start and end; {_NEEDS_HEADER}")
    previous = None
    for number, line in enumerate(lines[first:], first + 1):
        if _is_blank(line):
            continue
        cells = [*_split(line, delimiter), "", ""]
        if cells[0] == "\\":  # Audacity's second line for a spectral selection
            if previous is None or "low" in previous.cells:
                raise LineError(number, "these frequencies follow no label; remove the line")
            previous.cells.update(low=cells[1], high=cells[2])
            continue
        if delimiter != "\t" and re.fullmatch(_TIME, cells[2]):
            raise LineError(
                number, f"it has more than two numbers, which could be several things; {_NEEDS_HEADER}"
            )
        previous = Row(number, {"start": cells[0], "end": cells[1], "label": " ".join(cells[2:]).strip()})
        yield previous
