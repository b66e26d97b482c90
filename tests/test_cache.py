"""A damaged file in any cache is made again, without a word."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import cqtdiff_jax
from cqtdiff_jax.cache import read_entry, write_entry
from cqtdiff_jax.dsp.kernels import kernel

DAMAGE = {
    "empty": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "overwritten": lambda data: data[:-200] + bytes(100) + data[-100:],
    "like a recording": lambda data: b"RIFF\0\0\0\0WAVE" + data,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_missing_and_can_be_replaced(damage, tmp_path):
    path, content = tmp_path / "entry", bytes(range(256))
    write_entry(path, content)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert read_entry(path) is None
    write_entry(path, content)
    assert read_entry(path) == content


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_kernel_is_compiled_and_stored_again(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def double(x):
        return 2 * x

    def was_cached():
        fresh = kernel(double)
        assert fresh(2) == 4
        return bool(fresh.compiled.stats.cache_hits)

    assert [was_cached(), was_cached()] == [False, True]
    (path,) = tmp_path.rglob(f"*.{suffix}")
    for damage in ("empty", "cut", "overwritten"):
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
        assert [was_cached(), was_cached()] == [False, True]


def test_a_damaged_program_is_compiled_and_stored_again(tmp_path):
    """In another process, since JAX chooses its cache once."""
    program = """
import jax
from cqtdiff_jax.cache import cache_folder, enable_compilation_cache

enable_compilation_cache()
assert jax.config.values["jax_persistent_cache_enable_xla_caches"] == "none"
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))

def was_cached():
    events.clear()
    assert float(jax.jit(lambda x: 2 * x)(2.0)) == 4
    return "/jax/compilation_cache/cache_hits" in events

assert [was_cached(), was_cached()] == [False, True]
for size in (0, 500):
    for path in (cache_folder() / "xla").iterdir():
        path.write_bytes(path.read_bytes()[:size])
    assert [was_cached(), was_cached()] == [False, True]
"""
    root = Path(cqtdiff_jax.__file__).parents[1]
    environment = os.environ | {"CQTDIFF_CACHE": str(tmp_path), "PYTHONPATH": str(root)}
    result = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
