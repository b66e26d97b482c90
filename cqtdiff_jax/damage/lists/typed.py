"""Gaps and boxes from the command line, in every spelling that a list takes."""

from collections.abc import Sequence
from pathlib import Path

from cqtdiff_jax.damage.lists.cells import CellError, Time, decimal_marks, parse_hertz, parse_time
from cqtdiff_jax.damage.lists.entries import Entry
from cqtdiff_jax.damage.lists.reading import GapList
from cqtdiff_jax.errors import InputError


def typed_gaps(
    gaps: Sequence[Sequence[str]], boxes: Sequence[Sequence[str]] = (), channel: int | None = None
) -> GapList:
    """The words after each `--gap` and each `--box`. Their order and range are checked with the recording."""
    entries: list[Entry] = []
    for words in (*gaps, *boxes):
        marks = decimal_marks(words)
        try:
            start, end = (typed_time(word, marks) for word in words[:2])
            band = (typed_hertz(words[2], marks), typed_hertz(words[3], marks)) if words[2:] else None
        except CellError as error:
            raise InputError(f"--{'box' if words[2:] else 'gap'} {' '.join(words)}: {error}") from None
        entries.append(Entry(len(entries), start, end, channel, "", band))
    return GapList(Path(), {"": entries})


def typed_time(word: str, marks: set[str]) -> Time:
    try:
        return Time(float(word))
    except ValueError:
        return parse_time(" ".join(word.split()), None, marks)


def typed_hertz(word: str, marks: set[str]) -> float:
    try:
        return float(word)
    except ValueError:
        return parse_hertz(" ".join(word.split()), None, marks)
