"""The kinds of damage, as labels and reports name them, and those that are searched for only on request."""

import numbers
from collections.abc import Iterable

from cqtdiff_jax.errors import InputError

NOT_FINITE = "not a number"
WILD = "wild value"
STATIC = "static"
HOLE = "lost packets"
SILENCE = "silence"
HELD = "held value"
NEAR_SILENCE = "near silence"
FADED = "faded silence"
ZEROS = "zeros"
CONSTANT = "scattered constant"
REPEAT = "repeat"
DIP = "dip"
SPLICE = "splice"
CLICK = "click"

KINDS = (
    NOT_FINITE,
    WILD,
    STATIC,
    HOLE,
    FADED,
    SILENCE,
    HELD,
    NEAR_SILENCE,
    ZEROS,
    CONSTANT,
    REPEAT,
    DIP,
    SPLICE,
    CLICK,
)
"""Findings that overlap take the kind that comes first here."""

FINDABLE = {"clicks": CLICK, "repeats": REPEAT, "splices": SPLICE, "dips": DIP}
"""What `find` may name, and the label of each."""

Find = str | Iterable[str] | None

SENSITIVITY, MAX_SENSITIVITY = 5.0, 10.0
"""The default sensitivity of the search for clicks, and the highest. The lowest is 0."""


def parse_find(find: Find) -> tuple[str, ...]:
    """Names from `FINDABLE`, in its order, from a list of them, a string with commas, or "all"."""
    items = (
        [] if find is None else find if isinstance(find, Iterable) and not isinstance(find, str) else [find]
    )
    chosen: set[str] = set()
    for item in items:
        for name in str(item).lower().replace(",", " ").split():
            if not {name, name + "s"} & {"all", *FINDABLE}:
                raise InputError(
                    f"cannot find {name!r:.40}; choose from {', '.join(FINDABLE)} or all, with commas "
                    "between them (dropouts are always found)"
                )
            chosen |= {name, name + "s"}
    return tuple(name for name in FINDABLE if chosen & {name, "all"})


def check_sensitivity(sensitivity: object, find: Find) -> float:
    """The sensitivity as a float, if it is in range and `find` gives it something to act on."""
    if not isinstance(sensitivity, numbers.Real) or not 0 <= float(sensitivity) <= MAX_SENSITIVITY:
        raise InputError(
            f"the sensitivity must be a number from 0 to {MAX_SENSITIVITY:g}, not {sensitivity!r:.40}; "
            f"the default is {SENSITIVITY:g}, and a higher one finds fainter clicks"
        )
    if sensitivity != SENSITIVITY and "clicks" not in parse_find(find):
        raise InputError(
            "the sensitivity is that of the search for clicks; add --find clicks, or leave it out"
        )
    return float(sensitivity)
