"""Memory that the compiler has freed goes back to the system."""

import platform
from pathlib import Path

import jax
import pytest

from cqtdiff_jax import load_model
from cqtdiff_jax.models import compiler_memory


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has malloc_trim")
def test_a_long_compile_is_followed_by_a_trim(monkeypatch):
    load_model("small")
    monkeypatch.setattr(compiler_memory, "_LONG_SECONDS", 0.0)
    blocks = [b"x" * 50_000 + bytes(1) for _ in range(4000)]
    blocks = blocks[::20]  # Those that stay keep the heap from shrinking by itself.
    before = resident_megabytes()
    jax.jit(lambda x: x + len(blocks))(1.0)
    assert resident_megabytes() < before - 100
