"""The meaning of single cells in a gap list: column names, numbers, times and channels."""

import math
import re
import string
from collections.abc import Iterable
from typing import NamedTuple

LONGEST_NUMBER = 64
"""In characters, with its unit."""

_COLUMNS = {
    "start": ("start", "begin", "beginning", "onset", "from", "in", "tmin", "t0"),
    "end": ("end", "stop", "finish", "offset", "to", "out", "tmax", "t1"),
    "duration": ("duration", "length", "dur", "len"),
    "file": ("file", "filename", "path", "filepath", "recording", "audio", "audiofile", "beginfile"),
    "channel": ("channel", "channels", "chan", "ch"),
    "label": ("label", "name", "description", "comment", "note", "notes"),
    "low": ("low", "lowfreq", "lowfrequency", "fmin", "extentstart"),
    "high": ("high", "highfreq", "highfrequency", "fmax", "extentend"),
}
_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("sample", "samples"), "samples"),
    **dict.fromkeys(("min", "mins", "minutes"), "min"),
    **dict.fromkeys(("frame", "frames"), "frames"),
    "hz": "Hz",
    "khz": "kHz",
}
_SECONDS_IN = {"s": 1.0, "ms": 0.001, "min": 60.0}
UNIT_PATTERN = r"(?i:m?s|m?secs?|(?:milli)?seconds?|samples?|mins?|minutes)"
_LATEST_TIME = 1e15  # In any unit. Sums of such times stay finite, and whole numbers exact.
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*")
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d?(?:[.,]\d*)?)")


class CellError(ValueError):
    """A cause and a fix, to which the reader adds the file and the line."""


class Column(NamedTuple):
    role: str
    unit: str | None


class Time(NamedTuple):
    """A time that may need the recording's sample rate."""

    seconds: float = 0.0
    samples: float = 0.0

    def at(self, sample_rate: float) -> float:
        return self.seconds + self.samples / sample_rate


def parse_column(name: str) -> Column | None:
    """What a heading such as "Start time (ms)", "gap_end" or "fileName" stands for."""
    name = re.sub(
        r"\b[hms]+(:[ms]+)+([.,]\w+)?", "", name[:100], flags=re.IGNORECASE
    )  # as in "start (m:ss.mmm)"
    for spaced in (name, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)):
        words = re.findall(r"[^\W_]+", spaced.casefold())
        unit = _UNITS[words.pop()] if len(words) > 1 and words[-1] in _UNITS else None
        if unit and len(words) > 1 and words[-1] == "in":
            words.pop()
        key = re.sub("^(gap|dropout|region)|^time|time$|number$", "", "".join(words))
        if words == ["time"]:
            return Column("time", unit)
        for role, names in _COLUMNS.items():
            if key in names:
                return Column(role, unit)
    return None


def parse_unit(cell: str) -> str | None:
    """What a cell such as "s", "[ms]", "in samples" or "m:ss.mmm" names, in a row of units."""
    word = cell.casefold().strip("()[]{}<> ").removeprefix("in ").removesuffix(".")
    return "s" if re.fullmatch(r"[hms]+(:[ms]+)+([.,][a-z]+)?", word) else _UNITS.get(word)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell uses in a way that can't be a separator of thousands."""
    numbers = (cell.rstrip(string.ascii_letters + " ") for cell in cells if cell)
    return {
        marks[-1] for text in numbers if (marks := re.findall("[.,]", text)) and not _GROUPED.fullmatch(text)
    }


def parse_number(text: str, marks: set[str], usually_whole: bool = False) -> float:
    """Read 1.5, 1,5 or 1.234,5. What 1,234 means depends on `marks`, the decimal marks of the other cells."""
    plain = text.replace("−", "-")
    if grouped := _GROUPED.fullmatch(plain):
        separator = grouped[1]
        if separator not in ".," or grouped[2]:
            plain = plain.replace(separator, "")
        elif marks - {separator} or (usually_whole and not marks):
            whole, fraction = text.split(separator)
            raise CellError(
                f"{text} could mean {whole}{fraction} or {whole}.{fraction}0; "
                "use one decimal mark throughout, and no separator of thousands"
            )
    elif (grouped := _GROUPED.match(plain)) and re.fullmatch(r"[.,]\d+", rest := plain[grouped.end() :]):
        plain = plain if rest[0] == grouped[1] else grouped[0].replace(grouped[1], "") + rest
    plain = plain.replace(",", ".")
    if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
        raise CellError(
            f"{text[:40]!r} is not a number; write times as seconds (83.25) or m:ss.mmm (1:23.250)"
        )
    return float(plain)


def _split_unit(text: str) -> tuple[str, str | None]:
    if len(text) > LONGEST_NUMBER:
        raise CellError(f"{text[:40]!r}… is too long for a number; check the list's delimiters and quotes")
    number = text.rstrip(string.ascii_letters)
    unit = _UNITS.get(text[len(number) :].lower())
    return (number.removesuffix(" "), unit) if unit else (text, None)


def parse_time(text: str, unit: str | None, marks: set[str]) -> Time:
    number, own_unit = _split_unit(text)
    if clock := _CLOCK.fullmatch(text):
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups("0"))
        if seconds >= 60 or (clock[1] and minutes >= 60):
            raise CellError(f"{text} has 60 or more seconds or minutes; write it as m:ss.mmm or h:mm:ss.mmm")
        return Time(3600 * hours + 60 * minutes + seconds)
    if ":" in text:
        raise CellError(f"{text[:40]!r} is not m:ss.mmm or h:mm:ss.mmm; write it so, or as seconds")
    unit = own_unit or unit or "s"
    if unit == "samples":
        value = parse_number(re.sub(r"\D", "", number) if _GROUPED.fullmatch(number) else number, marks)
    elif unit in _SECONDS_IN:
        value = parse_number(number, marks, usually_whole=unit == "ms")
    else:
        raise CellError(f"times in {unit} are not understood; give seconds, ms or samples")
    if value < 0:
        raise CellError(f"{text} is negative; times count from the start of the recording")
    if value > _LATEST_TIME:
        raise CellError(f"{text} is past the end of any recording; give seconds, ms or samples")
    return Time(samples=value) if unit == "samples" else Time(value * _SECONDS_IN[unit])


def parse_hertz(text: str, unit: str | None, marks: set[str]) -> float:
    number, own_unit = _split_unit(text)
    if own_unit not in (None, "Hz", "kHz") or not any(map(str.isdecimal, number)):
        raise CellError(f"{text!r} is not a frequency; write it as 2500 or 2.5kHz")
    in_kilohertz = (own_unit or unit) == "kHz"
    return parse_number(number, marks, usually_whole=not in_kilohertz) * (1000 if in_kilohertz else 1)


def parse_band(
    low: str, high: str, units: Iterable[str | None], marks: set[str]
) -> tuple[float, float] | None:
    """An empty bound is open, and so is -1, as Audacity writes it."""
    bounds = []
    for text, unit, open_bound in zip((low, high), units, (0.0, math.inf), strict=True):
        value = parse_hertz(text, unit, marks) if text else -1
        bounds.append(open_bound if value < 0 else value)
    if bounds[0] >= bounds[1]:
        raise CellError(f"the band from {low} to {high} is empty; give the low frequency, then a higher one")
    return None if bounds == [0, math.inf] else (bounds[0], bounds[1])


def parse_channel(text: str) -> int | None:
    """From the way people count channels to an index."""
    words = {"": None, "all": None, "both": None, "*": None, "l": 0, "left": 0, "r": 1, "right": 1}
    if text.casefold() in words:
        return words[text.casefold()]
    number = re.fullmatch(r"(\d{1,6})([.,]0+)?", text)
    if not number:
        raise CellError(f"{text[:40]!r} is not a channel; give one number counted from 1, or nothing for all")
    if int(number[1]) == 0:
        raise CellError("channels are counted from 1, so there is no channel 0; add 1 to every channel")
    return int(number[1]) - 1
