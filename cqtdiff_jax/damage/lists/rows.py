"""Lines and rows: what every layout of a gap list is made of."""

import csv
import re
from typing import NamedTuple

from cqtdiff_jax.damage.lists.cells import CellError

DELIMITERS = "\t;,|"
NEEDS_HEADER = "add a first row that names the columns, such as start,end"


class LineError(CellError):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


class Row(NamedTuple):
    line: int
    cells: dict[str, str]
    """By the role of the column: start, end, duration, file, channel, label, low or high."""


class GapTable(NamedTuple):
    rows: list[Row]
    units: dict[str, str | None]
    """The unit that each column's heading gives, by role."""
    points: tuple[int, ...] = ()
    """The lines that the format marks as point markers. They have no row."""
    decimal_mark: str = ""
    """Where the format fixes it."""


def is_blank(line: str) -> bool:
    return not line.strip(' "' + DELIMITERS) or is_comment(line)


def is_comment(line: str) -> bool:
    """A row may start with "#" too: a spreadsheet's #VALUE!, or a recording named "#1.wav"."""
    return line.lstrip(' "').startswith("#") and not re.search(r'[\t;,|]"?\d', line)


def split(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]
