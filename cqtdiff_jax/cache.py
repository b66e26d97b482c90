"""Where downloads, converted models and compiled programs are kept between runs."""

import contextlib
import hashlib
import os
from pathlib import Path

from cqtdiff_jax.atomic import atomic_path

_CHECKSUM_BYTES = 32


def cache_folder() -> Path:
    """$CQTDIFF_CACHE, or `cqtdiff` in the user's cache folder. It may not exist yet."""
    if folder := os.environ.get("CQTDIFF_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cqtdiff"


def writable_cache(name: str) -> Path | None:
    """The cache's sub-folder `name`, made private to this user; None where nothing can be written."""
    folder = cache_folder() / name
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


def write_entry(path: Path, content: bytes) -> None:
    """Store `content` behind its checksum. A full disk only costs time, so it is no error."""
    with contextlib.suppress(OSError):
        path.unlink(missing_ok=True)  # Damage may look like a recording, which `atomic_path` would keep.
        with atomic_path(path) as partial:
            partial.write_bytes(hashlib.sha256(content).digest() + content)


def read_entry(path: Path) -> bytes | None:
    """What `write_entry` stored, or None if the file is missing, cut or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(content).digest() == checksum else None


def enable_compilation_cache() -> None:
    """Turn on JAX's persistent compilation cache, unless the user has set up their own."""
    import jax
    from jax._src import compilation_cache

    if jax.config.values["jax_compilation_cache_dir"] is not None or not (folder := writable_cache("xla")):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # XLA's own caches for GPUs would go there too. Process 0 alone may write them, but every shard is one.
    if "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES" not in os.environ:
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    # JAX offers no public way to choose the store. Its own remains for other folders, and to evict entries.
    open_store = getattr(compilation_cache, "get_file_cache", None)
    if open_store is not None and jax.config.values["jax_compilation_cache_max_size"] < 0:
        vars(compilation_cache)["get_file_cache"] = lambda path: (
            (_CompiledPrograms(folder), path) if path == str(folder) else open_store(path)
        )


class _CompiledPrograms:
    """JAX's store writes in place, and warns of a damaged entry in every run without ever replacing it."""

    def __init__(self, folder: Path) -> None:
        self._path = folder

    def get(self, key: str) -> bytes | None:
        return read_entry(self._path / f"{key}-checked-cache")

    def put(self, key: str, value: bytes) -> None:
        write_entry(self._path / f"{key}-checked-cache", value)
