"""Reading webMUSHRA's mushra.csv, as its server writes it or a spreadsheet saves it again."""

import contextlib
import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

from cqtdiff_jax.damage.lists.tables import decode_text
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.mushra.names import REFERENCE, TRAINING

Ratings: TypeAlias = dict[tuple[str, str], dict[str, float]]
"""For each (listener, page), the score of each condition."""

_NEEDED = ("trial_id", "rating_stimulus", "rating_score")
_FROM_SESSION_ON = ["session_uuid", *_NEEDED, "rating_time", "rating_comment"]


def _text(path: Path) -> str:
    data = path.read_bytes()
    text = decode_text(data) or ""
    is_utf8 = data.decode("utf-8", "ignore").encode() == data
    if text and not is_utf8 and b"\0" not in data:  # UTF-16 and UTF-32 are full of zeros.
        warnings.warn(
            f"{path} is not UTF-8, so it is read as Windows-1252; if names look wrong, save it as UTF-8",
            stacklevel=2,
        )
    return unicodedata.normalize("NFC", text)


def _column_names(cells: Sequence[str]) -> list[str]:
    return ["_".join(cell.lower().split()) for cell in cells]


def _without_repeated_answers(cells: list[str], header: list[str]) -> list[str]:
    """Each further press of "Send" appends the session again, with the questionnaire's columns once more."""
    answers, extra = len(header) - len(_FROM_SESSION_ON) - 1, len(cells) - len(header)
    if header[answers + 1 :] == _FROM_SESSION_ON and answers > 0 and extra > 0 and extra % answers == 0:
        session = cells[-len(_FROM_SESSION_ON)]
        if re.fullmatch("[0-9a-f-]{36}", session):
            return cells[: answers + 1] + cells[-len(_FROM_SESSION_ON) :]
    return cells


def _records(path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    """Each row under a header, with its place in the file. Files may have been joined end to end."""
    text = _text(path)
    delimiter = re.search(r"trial[_ ]id\"? *([,;\t|])|([,;\t|]) *\"?trial[_ ]id", text, re.IGNORECASE)
    header: list[str] = []
    if delimiter:
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter[1] or delimiter[2], skipinitialspace=True
        )
        try:
            for row in reader:
                place, cells = f"{path}, line {reader.line_num}", [cell.strip() for cell in row]
                if set(_NEEDED) <= set(_column_names(cells)):
                    header = _column_names(cells)
                elif header and any(cells):
                    cells = _without_repeated_answers(cells, header)
                    # A file that was cut short may end within a score. Only the comment may be absent.
                    if len(cells) < len(header) - (header[-1] == "rating_comment"):
                        raise InputError(f"{place} has too few cells; mend or delete that row")
                    if len(cells) > len(header):
                        raise InputError(f"{place} has more cells than the header; mend or delete that row")
                    yield place, dict(zip(header, cells, strict=False))
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}; mend or delete that row") from None
    if not header:
        raise InputError(f"{path} lacks the columns {', '.join(_NEEDED)}; give webMUSHRA's mushra.csv")


def _score(place: str, text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= (score := float(text.replace(",", "."))) <= 100:
            return score
    raise InputError(f"{place}: the score {text!r} is not a number from 0 to 100; mend or delete that row")


def _listener(place: str, record: dict[str, str]) -> str:
    """The code that joins a listener's sittings, whatever its case; without one, the session."""
    code = " ".join(record.get("listener", "").lower().split())
    if not (code or record.get("session_uuid")):
        raise InputError(f"{place} has neither a listener nor a session_uuid; fill one in")
    return code or record["session_uuid"]


def read_ratings(paths: Sequence[Path]) -> tuple[str, Ratings]:
    """The test's id and its ratings, without the training pages."""
    test_ids: set[str] = set()
    ratings: Ratings = {}
    sessions: dict[tuple[str, str], str] = {}
    repeaters: set[str] = set()
    for path in paths:
        for place, record in _records(path):
            for column in _NEEDED:
                if not record.get(column):
                    raise InputError(f"{place} has no {column}; mend or delete that row")
            page, condition, score_text = (record[column] for column in _NEEDED)
            if page.lower().startswith(TRAINING):
                continue
            test_ids.add(record.get("session_test_id", ""))
            key, session = (_listener(place, record), page), record.get("session_uuid", "")
            score = _score(place, score_text)
            if sessions.setdefault(key, session) != session:
                repeaters.add(key[0])
            elif ratings.setdefault(key, {}).setdefault(condition, score) != score:
                raise InputError(f"{place} rates {condition} on page {page} again; delete one of the rows")

    test_ids.discard("")
    files = ", ".join(map(str, paths))
    if len(test_ids) > 1:
        raise InputError(
            f"the ratings are from several tests ({', '.join(sorted(test_ids))}); give those of one"
        )
    if not ratings:
        raise InputError(f"there are no ratings in {files} beyond the training; let a listener finish first")
    for (listener, page), scores in ratings.items():
        if REFERENCE not in scores:
            raise InputError(
                f"listener {listener!r} has no rating of {REFERENCE!r} on page {page!r}; "
                "restore that row, or delete the page's others"
            )
    for listener in sorted(repeaters):
        warnings.warn(
            f"listener {listener!r} rated pages twice, and only the first ratings count; "
            "if these are two people, give them two codes in the file",
            stacklevel=2,
        )
    return "".join(test_ids), ratings
