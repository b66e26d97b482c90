"""Remembers how each output was made, which tells a finished output from a file of the user's."""

import contextlib
import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cqtdiff_jax.atomic import refuse_existing, write_text
from cqtdiff_jax.cache import cache_folder
from cqtdiff_jax.errors import InputError

_VERSION = 1


class Ledger:
    """One small record for each output: the recipe that made it, its size and time, and notes on it.

    An output folder keeps its records in `.cqtdiff`, where any host finds them. Records of outputs that
    are named one by one go to the user's cache, and leave nothing beside the file.
    """

    def __init__(self, output_folder: Path | None, overwrite: bool) -> None:
        self._root, self._overwrite = output_folder, overwrite
        self._records = output_folder / ".cqtdiff" if output_folder else cache_folder() / "repairs"

    def finished(self, path: Path, recipe: object) -> dict[str, Any] | None:
        """The notes on `path` if `recipe` made it, or None if it may be written. Anything else is refused."""
        record = None if self._overwrite else self._record_of(path)
        if record is None:
            refuse_existing(path, self._overwrite)
            return None
        if record["recipe"] != _digest(recipe):
            raise InputError(
                f"{path} was made from other input or settings; choose another name, or pass --overwrite"
            )
        return record["notes"]

    @contextlib.contextmanager
    def writing(self, path: Path, recipe: object, notes: dict[str, Any]) -> Iterator[Path]:
        """Yield a place to write `path`. It is recorded before it is named, so a kill strands nothing."""
        workshop = path.with_name(f".{_digest(path.name)}.partial")
        shutil.rmtree(workshop, ignore_errors=True)  # What a killed run left.
        try:
            workshop.mkdir(parents=True)
            yield workshop / path.name
            refuse_existing(path, self._overwrite)
            record = {"version": _VERSION, "recipe": _digest(recipe), "notes": notes}
            # A cache that cannot be written only costs the skipping.
            with contextlib.nullcontext() if self._root else contextlib.suppress(OSError):
                text = json.dumps({**record, "stamp": stamp(workshop / path.name)})
                write_text(self._record_path(path), text)
            os.replace(workshop / path.name, path)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror or error}") from error
        except InputError as error:
            raise InputError(str(error).replace(str(workshop / path.name), str(path))) from error
        finally:
            shutil.rmtree(workshop, ignore_errors=True)

    def _record_path(self, path: Path) -> Path:
        name = os.path.relpath(path, self._root) if self._root else os.path.abspath(path)
        return self._records / f"{_digest(name)}.json"

    def _record_of(self, path: Path) -> dict[str, Any] | None:
        try:
            record = json.loads(self._record_path(path).read_bytes())
            return record if record["version"] == _VERSION and record["stamp"] == stamp(path) else None
        except (OSError, ValueError, KeyError, TypeError):
            return None


def stamp(path: Path) -> list[int]:
    """Changes when a file does, or when a folder or one of its sub-folders gains an entry."""
    if path.is_dir():
        return [max(entry.lstat().st_mtime_ns for entry in [path, *path.iterdir()])]
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]
