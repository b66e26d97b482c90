"""Settings for a process that repairs recordings. They are global, so only a command may choose them."""

import ctypes
import os
import platform
import sys

from cqtdiff_jax.cores import CORES

# The options of glibc's `mallopt`.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_MOST_CORES_FOR_ONE_ARENA = 4  # More threads than this would wait for its lock.


def suit_repairs() -> None:
    """A user's own settings stand, and a program that has loaded NumPy before calling us is left alone."""
    if "numpy" in sys.modules:
        return
    # Each core has a window of its own, so more threads within a product would only spin.
    if "OMP_NUM_THREADS" not in os.environ:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        _keep_freed_memory()


def _keep_freed_memory() -> None:
    """glibc gives large arrays back to the system at once, and the next ones then fault in every page."""
    if any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ):
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_MMAP_THRESHOLD, 32 << 20)  # The most that it takes.
    mallopt(_TRIM_THRESHOLD, 128 << 20)
    if CORES <= _MOST_CORES_FOR_ONE_ARENA:
        mallopt(_ARENA_MAX, 1)
