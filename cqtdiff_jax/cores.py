"""Work on the host's cores. NumPy and our Numba kernels release the GIL, so threads will do."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

Result = TypeVar("Result")


def on_all_cores(function: Callable[..., Result], *arguments: Iterable[object]) -> Iterator[Result]:
    """As `map`."""
    pool = ThreadPoolExecutor(CORES)
    try:
        yield from pool.map(function, *arguments)
    finally:
        pool.shutdown(cancel_futures=True)
