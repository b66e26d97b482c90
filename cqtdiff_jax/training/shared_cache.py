"""One cache of compiled programs for all hosts.

JAX writes its cache from the first process alone, so the others gain only if they can read that one's. On
GPUs it is also a matter of ending at all: XLA deals the autotuning of a program out to the hosts and waits
for every part, which a host that found the program in a cache of its own never sends.
"""

import hashlib
import uuid
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax._src import cache_key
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
    if not (shared := seen_by_all(folder)) and hosts.is_first():
        warnings.warn(
            f"not every host can read {folder}, so each start compiles again; put it on shared storage",
            stacklevel=2,
        )
    shared = shared and _agree_on_keys()
    jax.config.update("jax_compilation_cache_dir", str(folder) if shared else None)
    # XLA's own caches cannot be in a bucket, and their path would be part of each program's key.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    compilation_cache.reset_cache()


def seen_by_all(folder: Path) -> bool:
    """Whether every host finds a file that the first one writes there."""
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


def _agree_on_keys() -> bool:
    """Give a program one key on all hosts; False if it would not suit them all.

    A key holds a fingerprint of the devices, which on the CPU differs from process to process. JAX has no
    setting for that, so the fingerprints of all hosts together take the place of each one's own.
    """
    if not hasattr(cache_key, "_hash_accelerator_config"):
        return True  # Another version of JAX, whose keys we leave alone.
    cache_key._hash_accelerator_config(own := hashlib.sha256(), np.array(jax.devices()))
    fingerprints = hosts.gather(own.hexdigest())
    if len(set(fingerprints)) == 1:
        return True
    machine = jax.local_devices()[0].device_kind, np.show_config("dicts").get("SIMD Extensions")
    if len(set(hosts.gather(repr(machine)))) > 1:
        return False

    def hash_all(hash_obj: Any, accelerators: np.ndarray) -> None:
        hash_obj.update(repr((fingerprints, [device.id for device in accelerators.flat])).encode())

    cache_key._hash_accelerator_config = hash_all
    return True
