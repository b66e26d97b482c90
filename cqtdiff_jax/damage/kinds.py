"""The kinds of damage, as labels and reports name them, and those that are searched for only on request."""

from collections.abc import Iterable

from cqtdiff_jax.errors import InputError

NOT_FINITE = "not a number"
HOLE = "lost packets"
SILENCE = "silence"
HELD = "held value"
NEAR_SILENCE = "near silence"
FADED = "faded silence"
ZEROS = "zeros"
REPEAT = "repeat"
DIP = "dip"
SPLICE = "splice"
CLICK = "click"

KINDS = (NOT_FINITE, HOLE, FADED, SILENCE, HELD, NEAR_SILENCE, ZEROS, REPEAT, DIP, SPLICE, CLICK)
"""Findings that overlap take the kind that comes first here."""

FINDABLE = {"clicks": CLICK, "repeats": REPEAT, "splices": SPLICE, "dips": DIP}
"""What `find` may name, and the label of each."""

Find = str | Iterable[str] | None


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
