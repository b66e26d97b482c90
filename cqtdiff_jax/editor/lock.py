"""Keeping a second editor out of a project."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from cqtdiff_jax.atomic import refuse_existing
from cqtdiff_jax.errors import InputError


@contextlib.contextmanager
def sole_editor(project: Path) -> Iterator[None]:
    """The lock ends with the process, however that ends."""
    if project.exists() and not project.is_file():
        refuse_existing(project)  # It names what is there.
    real = Path(os.path.realpath(project))
    path = real.with_name(f".{real.name[:200]}.lock")
    lock = filelock.FileLock(path, fallback_to_soft=False, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"another editor has {project} open; use the address that it printed, or stop it with Ctrl-C"
        ) from None
    except (OSError, NotImplementedError):
        pass  # The folder is read-only or has no locks. Each write still refuses to replace another's.
    try:
        yield
    finally:
        if lock.is_locked:
            with contextlib.suppress(OSError):
                path.unlink()
            lock.release()
