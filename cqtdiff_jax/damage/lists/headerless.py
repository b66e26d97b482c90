"""Lists without a header: start, end and label, as Audacity writes them, unless the numbers say otherwise."""

import re
from collections.abc import Sequence

from cqtdiff_jax.damage.lists.cells import LONGEST_NUMBER, UNIT_PATTERN, CellError, parse_time
from cqtdiff_jax.damage.lists.exports import check_sonic_extents, sonic_roles
from cqtdiff_jax.damage.lists.rows import DELIMITERS, NEEDS_HEADER, GapTable, LineError, Row, is_blank, split

_Record = tuple[int, list[str]]

_TIME = rf"[-+−]?[.,]?\d[\d.,:eE+-]{{0,{LONGEST_NUMBER}}}(?: ?{UNIT_PATTERN})?"
_STARTS_WITH_TIMES = re.compile(rf'[\s;,"]*+{_TIME}"?(?:\s*+[;,|]|\s)\s*+"?{_TIME}([\s;,|"]|$)')
_FRACTIONAL = re.compile(r"(?:\d++:){0,2}\d++([.,:])\d++(?!\1\d)")  # 1.5 or 0:01, but not 1 or 01.03.2024
_MICROSECONDS = re.compile(r"\d+[.,]\d{6}")
_BAND = "\\"  # Audacity starts a second line so, for a spectral selection.


def starts_with_times(line: str) -> bool:
    return bool(_STARTS_WITH_TIMES.match(line))


def is_time(cell: str) -> bool:
    return bool(re.fullmatch(_TIME, cell))


def is_like_a_gap(line: str, words: int = 1) -> bool:
    """Whether one of the first words is a time. Then the line is no title, however faulty it is."""
    return any(map(_FRACTIONAL.match, re.findall(r'[^\s;|"]+', line)[:words]))


def headerless_table(lines: Sequence[str], first: int) -> GapTable:
    """`first` is the index of the first line that starts with two times."""
    times = re.match(rf'[\s"]*+{_TIME}"? *+([\t;|])', lines[first])
    commas = re.match(rf'[^ ]*(?: {UNIT_PATTERN})? *+, *+"?[\d.]', lines[first].strip())
    delimiter = times[1] if times else "," if commas else " "
    for number, line in enumerate(lines[:first], 1):
        _check_title(number, line, delimiter)
    records = [
        (number, [*split(line, delimiter), "", ""])
        for number, line in enumerate(lines[first:], first + 1)
        if not is_blank(line)
    ]
    gaps = [record for record in records if record[1][0] != _BAND]
    roles = sonic_roles(gaps)
    if roles is None:
        _check_third_column(gaps, delimiter)
    rows = _rows(records, roles or ("start", "end"))
    if roles:
        check_sonic_extents(rows)
    return GapTable(rows, {})


def name_the_bad_time(number: int, line: str, known_delimiter: str = "") -> None:
    """Raise for a line that has one good time and one bad, where a gap's two should be."""
    for delimiter in known_delimiter or DELIMITERS + " ":
        cells = [*split(line, delimiter), "", ""]
        start, end, third = map(_fault, cells[:3])
        is_prose = delimiter == " " and not is_like_a_gap(line, 2)
        # Where no other line shows the layout, a name before two times calls for a header.
        if cells[1] and bool(start) != bool(end) and not is_prose and (third or known_delimiter):
            raise LineError(number, start or end)


def _fault(cell: str) -> str:
    """Why this is no time, if it is none."""
    try:
        parse_time(cell, None, set())
    except CellError as error:
        return str(error) if cell else "the start is missing; give it, or remove the line"
    return ""


def _check_title(number: int, line: str, delimiter: str) -> None:
    """What stands above the first gap is passed over, so it must not be a gap with a typing error."""
    if is_blank(line):
        return
    name_the_bad_time(number, line, delimiter)
    if is_like_a_gap(line, 2 if delimiter == " " else 1):
        raise LineError(number, f"{line[:40]!r} is not a start and an end; correct it, or put # before it")
    if delimiter != " " and sum(map(bool, split(line, delimiter))) > 1:
        raise LineError(number, f"it has neither times nor columns for start and end; {NEEDS_HEADER}")


def _check_third_column(records: Sequence[_Record], delimiter: str) -> None:
    """A number after the two times may be a label. It may also mean that those two are something else."""
    numeric = [(line, cells) for line, cells in records if is_time(cells[2])]
    if not numeric or (delimiter == "\t" and _are_labels(records, numeric)):
        return
    for line, cells in records:
        if fault := _fault(cells[0]):
            raise LineError(line, fault)
    line, cells = numeric[0]
    a, b, c, d = (cell[:40] for cell in cells[:4])
    if delimiter == "," and all(cell.isdecimal() for cell in (a, b, c, d)):
        others = [f"from {a}.{b} to {c}.{d} (decimal commas)"]
    else:
        others = [f"from {a} for {c} (start,value,duration)"]
        others += [f"from {b} to {c} (number,start,end)"] * a.isdecimal()
    raise LineError(
        line,
        f"it has more than two numbers, and could be a gap from {a} to {b} (start,end,label) or "
        f"{' or '.join(others)}; add a first row that names the columns",
    )


def _are_labels(records: Sequence[_Record], numeric: Sequence[_Record]) -> bool:
    """Whether numbers in the third column are labels: among words, in Audacity's own digits, or a count."""
    if any(any(cells[3:]) for _, cells in numeric):
        return False
    if len(numeric) < len(records):
        return True
    starts, ends, thirds = zip(*(cells[:3] for _, cells in numeric), strict=True)
    if all(map(_MICROSECONDS.fullmatch, starts + ends)):
        return not all(map(_MICROSECONDS.fullmatch, thirds))
    are_whole = [all(map(str.isdecimal, column)) for column in (starts, ends, thirds)]
    return are_whole == [False, False, True]


def _rows(records: Sequence[_Record], roles: Sequence[str]) -> list[Row]:
    rows: list[Row] = []
    for number, cells in records:
        if cells[0] != _BAND:
            label = " ".join(cells[len(roles) :]).strip()
            rows.append(Row(number, {**dict(zip(roles, cells, strict=False)), "label": label}))
        elif not rows or "low" in rows[-1].cells:
            raise LineError(number, "these frequencies follow no label; remove the line")
        else:
            rows[-1].cells.update(low=cells[1], high=cells[2])
    return rows
