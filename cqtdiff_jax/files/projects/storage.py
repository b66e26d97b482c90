"""The project file: JSON with `"format": "cqtdiff-project"`, a `version` and the keys below.

Spots and repairs are numbered from 0, by their places in their lists.

- `recording` has the rate, channels, frames and track, and the SHA-256 `digest` of all samples. A lossy file
  also has a `sketch`, which allows for a decoder's rounding.
- `spots` has every gap or box that there has been: `start` and `stop` in frames, `channel`, `label`, `band`.
- `repairs` has every job that has run: its `settings`, `seed` and `take`, the `spots` that it filled, the
  ranges of spots that were `damaged`, a `sketch` of its result, its `warnings`, `donors` and `confidences`,
  and whether it was `remade`. `samples` is the SHA-256 that names its `.npy` file, which holds the spots'
  frames in turn, by channels, in float64.
- `gaps` has the spots that are gaps now. `keep` is a repair's number, "original", or null if not repaired.
- `saved` has the size and time of the last output, and a digest of its choices.
"""

import dataclasses
import json
import math
import re
from pathlib import Path
from typing import Any

from cqtdiff_jax.atomic import write_text
from cqtdiff_jax.audio.recording import unreadable
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.projects.project import Identity, Project, Repair, SpotDonor, from_ranges
from cqtdiff_jax.files.projects.version1 import explicit_choices

_FORMAT, _VERSION = "cqtdiff-project", 2
_LARGEST_BYTES = 200_000_000


def write_project(path: Path, project: Project) -> None:
    """One line for each spot, repair and gap, so that two versions compare well."""
    tables: dict[str, list[Any]] = {
        "gaps": [{"spot": spot, "keep": choice} for spot, choice in project.gaps.items()],
        "spots": [spot._asdict() for spot in project.spots],
        "repairs": [_row_of(repair) for repair in project.repairs],
    }
    header = {"format": _FORMAT, "version": _VERSION, "recording": project.recording._asdict()}
    entries = [f'"{name}": {json.dumps(value)}' for name, value in {**header, "saved": project.saved}.items()]
    for name, rows in tables.items():
        entries.append(f'"{name}": [' + ",".join(f"\n  {json.dumps(row)}" for row in rows) + "\n ]")
    write_text(path, "{\n " + ",\n ".join(entries) + "\n}\n")


def _row_of(repair: Repair) -> dict[str, Any]:
    row = {each.name: getattr(repair, each.name) for each in dataclasses.fields(repair)}
    return row | {"donors": [*map(SpotDonor._asdict, repair.donors)]}


def read_project(path: Path) -> Project:
    """Raises InputError unless `path` is a whole project, of this version or an earlier one."""
    try:
        with open(path, "rb") as file:
            stored = json.loads(file.read(_LARGEST_BYTES))
    except OSError as error:
        raise unreadable(path, error) from None
    except (ValueError, RecursionError):
        stored = None
    if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
        raise InputError(f"{path} is not a project of `cqtdiff edit`; name another file with --project")
    if stored.get("version") not in range(1, _VERSION + 1):
        raise InputError(
            f"{path} is a project of version {stored.get('version')!r:.20}, and this cqtdiff reads "
            f"versions 1 to {_VERSION}; upgrade cqtdiff"
        )
    try:
        return _parse(stored)
    except (InputError, KeyError, TypeError, ValueError, ArithmeticError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged ({cause}); restore it, or name another with --project") from None


def _parse(stored: dict[str, Any]) -> Project:
    told, is_old = stored["recording"], stored["version"] == 1
    rate, channels, frames, track = (_number(told[n]) for n in ("sample_rate", "channels", "frames", "track"))
    sketch = tuple(map(float, told["levels" if is_old else "sketch"]))
    identity = Identity(rate, channels, frames, track, "" if is_old else _digest(told["digest"]), sketch)
    spots = [identity.spot(**row) for row in stored["spots"]]
    repairs = [_repair(row, len(spots)) for row in stored["repairs"]]
    gaps = {
        _number(row["spot"], len(spots)): (
            row["keep"] if row["keep"] in (None, "original") else _number(row["keep"], len(repairs))
        )
        for row in stored["gaps"]
    }
    project = Project(identity, spots, repairs, gaps, dict(stored["saved"]))
    if is_old:
        project.gaps = explicit_choices(project)
    takes = project.takes()
    if any(isinstance(keep, int) and keep not in takes[spot] for spot, keep in project.gaps.items()):
        raise ValueError("a gap keeps a take of another")
    return project


def _repair(row: dict[str, Any], spots: int) -> Repair:
    repair = Repair(
        settings={**row["settings"], "method": str(row["settings"]["method"])},
        seed=_number(row["seed"]),
        take=_number(row["take"]),
        spots=tuple(_number(number, spots) for number in row["spots"]),
        damaged=tuple((_number(first, spots), _number(last, spots + 1)) for first, last in row["damaged"]),
        sketch=tuple(map(float, row["sketch"])),
        warnings=tuple(map(str, row["warnings"])),
        donors=tuple(_donor(each, spots) for each in row["donors"]),
        confidences=tuple(None if each is None else float(each) for each in row.get("confidences", ())),
        samples=_digest(row["samples"]) if row.get("samples") else "",
        remade="alike" if row.get("remade") == "alike" else "different" if row.get("remade") else None,
    )
    edges = [edge for pair in repair.damaged for edge in pair]
    if (
        edges != sorted(edges)
        or not repair.spots
        or not set(repair.spots) <= set(from_ranges(repair.damaged))
    ):
        raise ValueError("a repair fills a spot that was not damaged")
    if not all(0 <= value <= 1 for value in repair.confidence_of.values()):
        raise ValueError("a confidence is not from 0 to 1")
    return repair


def _donor(row: dict[str, Any], spots: int) -> SpotDonor:
    seconds, fit = float(row["seconds"]), float(row["fit"])
    if not math.isfinite(seconds + fit):
        raise ValueError("a donor's time or fit is not finite")
    return SpotDonor(_number(row["spot"], spots), seconds, row["file"] and str(row["file"]), fit)


def _digest(value: Any) -> str:
    """A take's digest becomes a file's name, so nothing else may pass."""
    if not re.fullmatch("[0-9a-f]{64}", value):
        raise ValueError(f"{value!r:.20} is not a digest")
    return value


def _number(value: Any, count: float = float("inf")) -> int:
    if type(value) is not int or not 0 <= value < count:
        raise ValueError(f"{value!r:.20} is out of range")
    return value
