"""Keeping a second run out of a workdir: a file lock in a folder, and a lease in a bucket."""

import contextlib
import os
import socket
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import tensorstore

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.storage.buckets import is_url, kvstore_spec, unreachable

LOCK_FILE = "lock"
RENEW_SECONDS = 10.0
LEASE_SECONDS = 60.0


@contextlib.contextmanager
def locked(workdir: Path) -> Iterator[Callable[[], None]]:
    """Keep other runs out. Call what this yields before writing: it raises if another has taken over."""
    if is_url(workdir):
        with contextlib.closing(Lease(kvstore_spec(workdir), workdir)) as lease:
            yield lease.confirm
        return
    workdir.mkdir(parents=True, exist_ok=True)
    # On Unix this is flock on the file that every release has locked, and it ends with the process.
    lock = filelock.FileLock(workdir / LOCK_FILE, fallback_to_soft=False, preserve_lock_file=True)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise _in_use(workdir) from None
    except (OSError, NotImplementedError) as error:
        warnings.warn(f"cannot lock {workdir} ({error}); start no second run in it", stacklevel=2)
    try:
        yield lambda: None
    finally:
        lock.release()


def _in_use(workdir: Path, holder: str = "") -> InputError:
    return InputError(f"another run{holder} is using {workdir}; stop it, or choose another --workdir")


class Lease:
    """An object that its holder keeps rewriting. One that stays as it is for `LEASE_SECONDS` is free.

    A write names the generation it replaces, so of two runs only one succeeds, whatever their clocks.
    """

    def __init__(self, store: Any, workdir: Path) -> None:
        self._workdir, self._renewing, self._closed = workdir, threading.Lock(), threading.Event()
        self._name = f"process {os.getpid()} on {socket.gethostname()}\n{uuid.uuid4()}\n".encode()
        with self._reaching():
            self._store: Any = tensorstore.KvStore.open(store).result()
            if not self._write(self._free_generation()):
                raise _in_use(workdir)
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    def confirm(self) -> None:
        """Renew the lease if that is due, as it also is after this process has been frozen."""
        with self._renewing, self._reaching():
            if time.time() - self._renewed < RENEW_SECONDS or self._write(self._generation):
                return
        raise InputError(f"another run has taken over {self._workdir}, so this one stops without saving")

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        with contextlib.suppress(ValueError, OSError):  # Then it runs out.
            self._store.write(LOCK_FILE, None, if_equal=self._generation).result()

    def _free_generation(self) -> bytes:
        seen = found = self._read()
        holder = f" ({found.value.decode(errors='replace').partition(chr(10))[0]})"
        if found.state == "value":
            warnings.warn(
                f"{self._workdir} is locked{holder}; waiting {LEASE_SECONDS:g} s to see if that run is alive",
                stacklevel=2,
            )
        deadline = time.monotonic() + LEASE_SECONDS
        while seen.state == "value" and time.monotonic() < deadline:
            time.sleep(RENEW_SECONDS / 5)
            seen = self._read()
            if seen.state == "value" and seen.stamp.generation != found.stamp.generation:
                raise _in_use(self._workdir, holder)
        return seen.stamp.generation

    def _write(self, replacing: bytes) -> bool:
        started = time.time()
        generation = self._store.write(LOCK_FILE, self._name, if_equal=replacing).result().generation
        if not generation:  # A write that is sent again, its answer lost, is refused for its own first copy.
            if (found := self._read()).value != self._name:
                return False
            generation = found.stamp.generation
        self._generation, self._renewed = generation, started
        return True

    def _read(self) -> Any:
        return self._store.read(LOCK_FILE).result()

    def _keep(self) -> None:
        while not self._closed.wait(RENEW_SECONDS / 5):
            with contextlib.suppress(InputError):  # The run meets it again before its next write.
                self.confirm()

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (ValueError, OSError) as error:  # as TensorStore reports every failure
            raise unreachable(self._workdir, error) from error
