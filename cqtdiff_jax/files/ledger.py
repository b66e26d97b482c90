"""Remembers how each output was made, which tells a finished output from a file of the user's."""

import contextlib
import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock

from cqtdiff_jax.atomic import put_in_place, refuse_existing, write_text
from cqtdiff_jax.cache import cache_folder
from cqtdiff_jax.errors import InputError

_VERSION = 1  # It stores the digest of a request under the key "recipe".


class Ledger:
    """One small record for each output: the request that made it, its size and time, and notes on it.

    An output folder keeps its records in `.cqtdiff`, where any host finds them. Records of outputs that
    are named one by one go to the user's cache, and leave nothing beside the file.
    """

    def __init__(self, output_folder: Path | None, overwrite: bool) -> None:
        self._root, self._overwrite = output_folder, overwrite
        self._records = output_folder / ".cqtdiff" if output_folder else cache_folder() / "repairs"

    def finished(self, path: Path, request: object, audio: bool = True) -> dict[str, Any] | None:
        """The notes on `path` if `request` made it, or None if it may be written. All else is refused."""
        record = None if self._overwrite else self._record_of(path)
        if record is None:
            refuse_existing(path, self._overwrite, audio=audio)
            return None
        if record["recipe"] != _digest(request):
            raise InputError(
                f"{path} was made from other input or settings; choose another name, or pass --overwrite"
            )
        return record["notes"]

    def made(self, path: Path, request: object) -> bool:
        """Whether `request` made `path`, and nothing has changed it since."""
        return (record := self._record_of(path)) is not None and record["recipe"] == _digest(request)

    @contextlib.contextmanager
    def writing(
        self, path: Path, request: object, notes: dict[str, Any], audio: bool = True
    ) -> Iterator[Path]:
        """Yield a place to write `path`. It is recorded before it is named, so a kill strands nothing."""
        written = path
        try:
            with _workshop(path) as folder:
                yield (written := folder / path.name)
                if not self._overwrite and self._record_of(path):
                    raise InputError(f"another run has written {path} meanwhile; run the command again")
                refuse_existing(path, self._overwrite, audio=audio)
                record = {"version": _VERSION, "recipe": _digest(request), "notes": notes}
                # A cache that cannot be written only costs the skipping.
                with contextlib.nullcontext() if self._root else contextlib.suppress(OSError):
                    write_text(self._record_path(path), json.dumps({**record, "stamp": stamp(written)}))
                put_in_place(written, path, audio=audio)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror or error}") from error
        except InputError as error:
            raise InputError(str(error).replace(str(written), str(path))) from error

    def _record_path(self, path: Path) -> Path:
        name = os.path.relpath(path, self._root) if self._root else os.path.abspath(path)
        return self._records / f"{_digest(name)}.json"

    def _record_of(self, path: Path) -> dict[str, Any] | None:
        try:
            record = json.loads(self._record_path(path).read_bytes())
            whole = isinstance(record["recipe"], str) and _are_notes(record["notes"])
            return (
                record if whole and (record["version"], record["stamp"]) == (_VERSION, stamp(path)) else None
            )
        except (OSError, ValueError, KeyError, TypeError):
            return None


@contextlib.contextmanager
def _workshop(path: Path) -> Iterator[Path]:
    """Yield an empty hidden folder beside `path`, and refuse if another run is writing the same output."""
    shared = path.with_name(f".{_digest(path.name)}.partial")
    own, lock = shared / os.urandom(4).hex(), filelock.FileLock(shared / "lock", fallback_to_soft=False)
    with contextlib.ExitStack() as stack:
        stack.callback(_quietly, os.rmdir, shared)
        shared.mkdir(parents=True, exist_ok=True)
        try:
            stack.enter_context(lock.acquire(blocking=False))
        except (filelock.Timeout, FileNotFoundError):
            raise InputError(f"another run is writing {path}; wait for it, or choose another name") from None
        except (OSError, NotImplementedError):
            pass  # Where nothing can be locked, each run still has a folder of its own.
        else:
            for left in set(shared.iterdir()) - {shared / "lock"}:  # What a killed run left.
                _quietly(shutil.rmtree if left.is_dir() else os.unlink, left)
        stack.callback(_quietly, os.unlink, shared / "lock")
        stack.callback(_quietly, shutil.rmtree, own)
        own.mkdir(parents=True)
        yield own


def _are_notes(notes: dict[str, Any]) -> bool:
    """Whether a record's notes are those of a picture, which has none, or of a repair."""
    kinds = {"sample_rate": int, "gaps": list, "warnings": list, "clipped_samples": int, "left": list}
    whole = notes == {} or {"left", *notes} == set(kinds)
    return whole and all(isinstance(notes[name], kinds[name]) for name in notes)


def _quietly(remove: Callable[[Path], None], path: Path) -> None:
    with contextlib.suppress(OSError):
        remove(path)


def stamp(path: Path) -> list[int]:
    """Changes when a file does, or when a folder or one of its sub-folders gains an entry."""
    if path.is_dir():
        return [max(entry.lstat().st_mtime_ns for entry in [path, *path.iterdir()])]
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]
