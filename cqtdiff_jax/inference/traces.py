"""Keeping traced programs on disk. JAX's cache saves only the compile, and tracing takes seconds."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from cqtdiff_jax.atomic import atomic_path
from cqtdiff_jax.cache import writable_cache


def traced_once(
    function: Callable[..., Any], identity: str, *example: Any, compiler_options: dict[str, Any] | None = None
) -> Callable[..., list[jax.Array]]:
    """`function`, jitted, for arguments like `example`. It returns the leaves of its result.

    `identity` must tell it from other functions. The arguments' shapes and our source are added to it.
    """
    leaves, structure = jax.tree.flatten(example)

    def flat(*leaves: Any) -> list[jax.Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    call: Callable[..., Any] = flat
    if folder := writable_cache("traces"):
        shapes = [(leaf.shape, leaf.dtype.name) for leaf in leaves]
        settings = [jax.config.values[name] for name in _SETTINGS]
        key = repr((identity, shapes, settings, jax.default_backend(), _fingerprint()))
        path = folder / hashlib.sha256(key.encode()).hexdigest()
        program = _read(path)
        if program is None:
            program = bytes(jax.export.export(jax.jit(flat))(*leaves).serialize())
            with contextlib.suppress(OSError), atomic_path(path) as partial:  # A full disk only costs time.
                partial.write_bytes(hashlib.sha256(program).digest() + program)
        call = jax.export.deserialize(bytearray(program)).call
    jitted = jax.jit(call, compiler_options=compiler_options)
    return lambda *arguments: jitted(*jax.tree.leaves(arguments))


_SETTINGS = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
)


def _read(path: Path) -> bytes | None:
    """The stored program, if there is one and it matches its checksum."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[32:] if hashlib.sha256(stored[32:]).digest() == stored[:32] else None


@functools.cache
def _fingerprint(package: Path = Path(__file__).parents[1]) -> str:
    """Of all our source, so that no edit or move can leave a stale program in use."""
    digest = hashlib.sha256(f"{jax.__version__} {metadata.version('flax')}".encode())
    for source in sorted(package.rglob("*.py")):
        digest.update(f"{source.relative_to(package).as_posix()}\0".encode() + source.read_bytes())
    return digest.hexdigest()
