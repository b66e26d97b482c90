"""Loss masks: a 0 or a 1 for each packet of a recording, as packet-loss challenges give them."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from cqtdiff_jax.damage.lists.cells import CellError, Time, parse_time
from cqtdiff_jax.damage.lists.rows import LineError
from cqtdiff_jax.errors import InputError

_VALUE = re.compile(r"([01]+)|([01])\.0*(?:e[+-]0+)?|(true|false)", re.IGNORECASE)
_CELL = re.compile(r'[^\s,;|"\[\]]+')
_FEWEST_PACKETS = 4


class Packets(NamedTuple):
    """What a mask does not say of itself."""

    length: Time
    lost: bool
    """The value that marks a lost packet."""


def parse_packets(length: str, lost: str) -> Packets:
    """From the two words after `--packets`."""
    example = "give a packet's length and the value of a lost one, as in --packets 20ms 1"
    try:
        time = parse_time(" ".join(length.split()), None, set(length) & set(".,"))
    except CellError as error:
        raise InputError(f"--packets {length} {lost}: {error}") from None
    if time == Time() or lost not in ("0", "1"):
        raise InputError(f"--packets {length} {lost}: {example}")
    return Packets(time, lost == "1")


def parse_mask(text: str) -> Bool[np.ndarray, " packets"]:
    """The values in one column, in one row, or as digits in a string. Titles and comments are passed over."""
    digits: list[str] = []
    has_a_row = False
    for number, line in enumerate(text.splitlines(), 1):
        cells = _CELL.findall(line.partition("#")[0])
        if not digits and any(cell[0].isalpha() and not _VALUE.fullmatch(cell) for cell in cells):
            continue
        if cells and digits and (has_a_row or len(cells) > 1):
            raise LineError(number, "a loss mask has one column or one row; remove the others")
        has_a_row |= len(cells) > 1
        for cell in cells:
            if not (value := _VALUE.fullmatch(cell)):
                raise LineError(number, f"{cell[:40]!r} is neither 0 nor 1; omit --packets for other lists")
            digits.append(value[1] or value[2] or "01"[value[3].lower() == "true"])
    if not digits:
        raise LineError(1, "it holds no 0 or 1; omit --packets for other lists")
    return np.frombuffer("".join(digits).encode(), np.uint8) == ord("1")


def is_mask(text: str) -> bool:
    try:
        return len(parse_mask(text)) >= _FEWEST_PACKETS
    except LineError:
        return False
