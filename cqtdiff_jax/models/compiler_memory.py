"""Giving back the gigabyte that compiling one of the paper's networks leaves in glibc's free lists."""

import ctypes
import functools
import sys

import jax

_COMPILED = "/jax/core/compile/backend_compile_duration"
_LONG_SECONDS = 5.0


@functools.cache
def trim_after_long_compiles() -> None:
    """From now on, in this process. The program that was compiled would not reuse that memory."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None

    def listen(event: str, duration_secs: float, **_: str | int) -> None:
        if trim and event == _COMPILED and duration_secs > _LONG_SECONDS:
            trim(0)

    jax.monitoring.register_event_duration_secs_listener(listen)
