"""One cache of compiled programs for all hosts.

JAX writes its cache from the first process alone, so the others gain only if they can read that one's. On
GPUs it is also a matter of ending at all: XLA deals the autotuning of a program out to the hosts and waits
for every part, which a host that found the program in a cache of its own never sends.
"""

import uuid
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from cqtdiff_jax.models.storage.buckets import is_url, locate, reaching
from cqtdiff_jax.training import hosts

COMPILED = "compiled"


def share_compilation_cache(workdir: Path) -> None:
    """Use the cache that the user has set up, or else the workdir's; or none, unless all hosts see it."""
    if hosts.count() == 1:
        return
    own = hosts.gather(jax.config.values["jax_compilation_cache_dir"])[0]
    folder = locate(own) if own else workdir / COMPILED
    folder = folder if is_url(folder) else folder.absolute()
    if not (shared := _seen_by_all(folder)) and hosts.is_first():
        warnings.warn(
            f"not every host can read {folder}, so each start compiles again; put it on shared storage",
            stacklevel=2,
        )
    jax.config.update("jax_compilation_cache_dir", str(folder) if shared else None)
    # XLA's own caches cannot be in a bucket, and their path would be part of each program's key.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    compilation_cache.reset_cache()


def _seen_by_all(folder: Path) -> bool:
    mark = folder / hosts.gather(f"mark-{uuid.uuid4().hex}")[0]
    with hosts.failing_together(), reaching(folder):
        if hosts.is_first():
            folder.mkdir(parents=True, exist_ok=True)
            mark.write_bytes(b"")
    try:
        seen = mark.exists()
    except Exception:  # This host may not be allowed there, and the run does not need it to be.
        seen = False
    everywhere = all(hosts.gather(seen))
    if hosts.is_first():
        mark.unlink()
    return everywhere
