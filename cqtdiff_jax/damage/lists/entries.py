"""From the cells of a row to a gap's times, channel, label and band."""

import math
import re
from typing import NamedTuple

from cqtdiff_jax.damage.lists.cells import (
    CellError,
    Time,
    decimal_marks,
    parse_band,
    parse_channel,
    parse_time,
)
from cqtdiff_jax.damage.lists.headerless import is_time
from cqtdiff_jax.damage.lists.rows import GapTable, LineError, Row

_CHANNEL_IN_LABEL = re.compile(r"\(channel (\d+)\)|^channel (\d+)$|\((all) channels\)", re.IGNORECASE)
_NUMERIC_ROLES = ("start", "end", "duration", "low", "high")
_LOWEST_RATE = 8000
_ROUNDING = {"abs_tol": 0.0101, "rel_tol": 0.05}  # of times with two decimals, and of short durations


class Entry(NamedTuple):
    line: int
    start: Time
    end: Time
    channel: int | None = None
    label: str = ""
    band: tuple[float, float] | None = None


def entries_of(table: GapTable) -> dict[str, list[Entry]]:
    """By the cell in the file column, which is "" where the list has none."""
    marks = decimal_marks(row.cells.get(role, "") for row in table.rows for role in _NUMERIC_ROLES)
    marks = marks or set(table.decimal_mark)
    entries: dict[str, list[Entry]] = {}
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


def split_label(text: str) -> tuple[str, int | None]:
    """The label without its "(channel 2)", and that channel. Of several, the last counts."""
    matches = list(_CHANNEL_IN_LABEL.finditer(text))
    if not matches:
        return text, None
    last = matches[-1]
    label = (text[: last.start()].rstrip() + text[last.end() :]).strip()
    return label, parse_channel(last[1] or last[2] or last[3])


def join_label(label: str, channel: int | None) -> str:
    """The text that `split_label` takes apart into these two, and that cannot be taken for a number."""
    if channel is not None:
        return f"{label} (channel {channel + 1})".lstrip()
    return f"{label} (all channels)" if _CHANNEL_IN_LABEL.search(label) or is_time(label) else label


def _entry(row: Row, units: dict[str, str | None], marks: set[str]) -> Entry:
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
    duration = cells.get("duration") if second == "end" else None
    if duration and _duration_disagrees(duration, units.get("duration"), marks, start, end):
        raise CellError(
            f"this could be a gap from {cells['start']} to {cells['end']}, or from {cells['start']} for "
            f"{duration}; correct the end or the duration, or remove one of those columns"
        )
    label, channel = split_label(cells.get("label", ""))
    if cells.get("channel"):
        channel = parse_channel(cells["channel"])
    band = parse_band(
        cells.get("low", ""), cells.get("high", ""), (units.get("low"), units.get("high")), marks
    )
    return Entry(row.line, start, end, channel, label, band)


def _duration_disagrees(text: str, unit: str | None, marks: set[str], start: Time, end: Time) -> bool:
    """By more than rounding explains. A duration without a unit may be in any that fits."""
    try:
        durations = [parse_time(text, own, marks) for own in ([unit] if unit else ["s", "ms"])]
    except CellError:
        return False
    length = end.seconds - start.seconds
    if start.samples or end.samples or durations[0].samples:
        return False
    if unit is None and text.isdecimal() and int(text) >= _LOWEST_RATE * length:
        return False
    return not any(math.isclose(own.seconds, length, **_ROUNDING) for own in durations)
