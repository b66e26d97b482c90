"""Keeping traced programs on disk. JAX's cache saves only the compile, and tracing takes seconds."""

import hashlib
import operator
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from cqtdiff_jax import loaded_code
from cqtdiff_jax.cache import read_entry, writable_cache, write_entry

_LAST_SEEN: dict[str, list[object]] = {}


def runs_our_source() -> bool:
    """Whether nothing of ours has been replaced in this process, as a notebook may do.

    JAX keeps its traces by function, whatever that function now calls. So each change also drops those.
    """
    changes, before = loaded_code.changes(), _LAST_SEEN.get("changes", [])
    if len(changes) != len(before) or not all(map(operator.is_, changes, before)):
        jax.clear_caches()
        _LAST_SEEN["changes"] = changes
    return not changes


def traced_once(
    function: Callable[..., Any], identity: str, *example: Any, compiler_options: dict[str, Any] | None = None
) -> Callable[..., list[jax.Array]]:
    """`function`, jitted, for arguments like `example`. It returns the leaves of its result.

    `identity` must tell it from other functions. The arguments' shapes and our source are added to it.
    A process whose code differs from that source neither reads nor stores a trace.
    """
    leaves, structure = jax.tree.flatten(example)

    def flat(*leaves: Any) -> list[jax.Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    call: Callable[..., Any] = flat
    if _matches_the_disk() and (folder := writable_cache("traces")):
        shapes = [(leaf.shape, leaf.dtype.name) for leaf in leaves]
        settings = [jax.config.values[name] for name in _SETTINGS]
        source = _fingerprint()
        key = repr((identity, shapes, settings, jax.default_backend(), source))
        path = folder / hashlib.sha256(key.encode()).hexdigest()
        program = read_entry(path)
        if program is None:
            program = bytes(jax.export.export(jax.jit(flat))(*leaves).serialize())
            if _matches_the_disk() and source == _fingerprint():  # Tracing imports further modules.
                write_entry(path, program)
        call = jax.export.deserialize(bytearray(program)).call
    jitted = jax.jit(call, compiler_options=compiler_options)
    return lambda *arguments: jitted(*jax.tree.leaves(arguments))


_SETTINGS = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
)


def _matches_the_disk() -> bool:
    return runs_our_source() and loaded_code.is_on_disk()


def _fingerprint(package: Path = Path(__file__).parents[1]) -> str:
    """Of all our source, so that no edit or move can leave a stale program in use."""
    digest = hashlib.sha256(f"{jax.__version__} {metadata.version('flax')}".encode())
    for source in sorted(package.rglob("*.py")):
        digest.update(f"{source.relative_to(package).as_posix()}\0".encode() + source.read_bytes())
    return digest.hexdigest()
