"""Saving and restoring the training state.

The first host has all of a replicated state, and works alone. Each host saves and loads its own part of a
sharded one. The checkpoint is the same either way.
"""

import collections
import contextlib
import functools
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import serialization
from jaxtyping import PyTree

from cqtdiff_jax.accelerators import is_out_of_memory
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.storage.buckets import cause_of, is_out_of_reach, is_url, locate
from cqtdiff_jax.models.storage.workdir import (
    CHECKPOINTS,
    COMMIT_FILE,
    bit_sum,
    checksum,
    checksum_of,
    read_item,
    read_latest,
    read_unchecked,
    saved_steps,
    stored_checksum,
)
from cqtdiff_jax.training import hosts
from cqtdiff_jax.training.logs import Log
from cqtdiff_jax.training.sharded import Splitter
from cqtdiff_jax.training.step import TrainState
from cqtdiff_jax.training.workdir import check_renames

_UNFINISHED = ".orbax-checkpoint-tmp"
_KEPT = ".keep"
_UPLOAD_SECONDS = 30.0  # between uploads of the log alone


def restore(workdir: Path, template: TrainState, split: Splitter | None = None) -> TrainState:
    """The latest state that is whole. Damaged checkpoints after it move to damaged/.

    With `split`, all hosts must call this, and the state is on their devices.
    """
    read = functools.partial(_read_own_part, split) if split else None
    step, items = read_latest(workdir, ["ema", "training"], read=read)
    stored = items["training"] | {"ema": items["ema"]}
    stored["optimizer"] = stored.pop(_optimizer_key(template), {})
    expected = serialization.to_state_dict(template.optimizer)
    if jax.tree.map(np.shape, stored["optimizer"]) != jax.tree.map(np.shape, expected):
        raise InputError(
            f"the optimiser's state in {workdir} is not that of this config's optimiser; use the optax "
            "version and the code that the run began with, or a new --workdir with --init-from the old one"
        )
    for damaged in (later for later in saved_steps(workdir) if later > step and hosts.is_first()):
        _set_aside(workdir / CHECKPOINTS / str(damaged), workdir / "damaged" / f"{damaged}-{time.time_ns()}")
    return serialization.from_state_dict(template, stored)


def _read_own_part(split: Splitter, folder: Path, name: str) -> PyTree:
    """All hosts fail alike if one does, so that they fall back to the same checkpoint."""

    def sharding_of(stored: Any) -> jax.NamedSharding | None:
        return None if split.axis(stored) is None else split.sharding(stored)

    fault = None
    try:
        tree, expected = read_unchecked(folder, name, sharding_of), stored_checksum(folder, name)
    except Exception as error:  # as in `read_latest`
        fault = cause_of(error), not (is_out_of_reach(error) or is_out_of_memory(error))
    faults = {host: found for host, found in enumerate(hosts.gather(fault)) if found}
    for host, (cause, is_damage) in faults.items():
        if not is_damage:
            raise InputError(
                f"process {host} cannot load its part of {folder} ({cause}); check that it may read there, "
                "and that its devices have room"
            )
    for host, (cause, _) in faults.items():
        raise ValueError(f"process {host} found {cause}")
    if _checksum_over_hosts(tree) != expected:
        raise ValueError(f"the checksum of {name} is wrong")
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else split.place(leaf), tree)


def _checksum_over_hosts(tree: PyTree) -> int:
    """`checksum` of a tree whose JAX arrays are split, and whose NumPy arrays every host has."""

    def own_sum(leaf: Any) -> int:
        if isinstance(leaf, jax.Array):
            return sum(bit_sum(shard.data) for shard in leaf.addressable_shards)
        return bit_sum(leaf) if hosts.is_first() else 0

    by_host = hosts.gather([own_sum(leaf) for leaf in jax.tree.leaves(tree)])
    return checksum_of(map(sum, zip(*by_host, strict=True)))


def _off_the_devices(state: TrainState) -> TrainState:
    """A copy in the host's memory, which the next step cannot overwrite. A split array stays split."""

    def is_split(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and not leaf.is_fully_replicated

    def start_copy(leaf: Any) -> Any:
        if not is_split(leaf):
            return jax.copy_to_host_async(leaf)
        return jax.device_put(leaf, leaf.sharding.with_memory_kind("pinned_host"), may_alias=False)

    copies = jax.tree.map(start_copy, state)
    return jax.tree.map(lambda leaf: leaf.block_until_ready() if is_split(leaf) else np.array(leaf), copies)


class Saver:
    """Writes the workdir in a background thread, so that the devices wait only for the copy of their state.

    `confirm` raises if the workdir is no longer this run's. A checkpoint is never ahead of the stored log.
    With a sharded state every host has a saver. Those without the log write their parts and nothing else.
    """

    def __init__(
        self, workdir: Path, keep: int, log: Log | None, confirm: Callable[[], None], sharded: bool = False
    ) -> None:
        self._workdir, self._keep, self._log, self._confirm = workdir, keep, log, confirm
        self._sharded = sharded
        self._thread, self._uploaded = ThreadPoolExecutor(1), time.monotonic()
        self._pending: collections.deque[Future[None]] = collections.deque()
        if log is None:
            return
        folder, finished = workdir / CHECKPOINTS, set(map(str, saved_steps(workdir)))
        for path in list(folder.iterdir()) if folder.exists() else []:
            if _UNFINISHED in path.name or (path.name.isdecimal() and path.name not in finished):
                _remove(path)

    def save(self, state: TrainState, for_good: bool = False) -> None:
        """Returns once the save before is done and this state is copied off the device."""
        self.wait()
        training = serialization.to_state_dict(_off_the_devices(state))
        if optimizer := training.pop("optimizer"):
            training[_optimizer_key(state)] = optimizer
        items = {"ema": training.pop("ema"), "training": training}
        # Hosts can talk through their devices from this thread only.
        checksums = (
            {name: _checksum_over_hosts(tree) for name, tree in items.items()} if self._sharded else None
        )
        self._pending.append(self._thread.submit(self._write, items, checksums, for_good))

    def sync_log(self, now: bool = False) -> None:
        """Upload the log, if it is time. A save that has failed since is raised here."""
        while self._pending and self._pending[0].done():
            self._pending.popleft().result()
        if now or (not self._pending and time.monotonic() - self._uploaded > _UPLOAD_SECONDS):
            self._pending.append(self._thread.submit(self._write, None))

    def wait(self) -> None:
        while self._pending:
            self._pending.popleft().result()

    def close(self) -> None:
        with self._thread:
            self.wait()
            self._write(None)

    def _write(
        self, items: dict[str, PyTree] | None, checksums: dict[str, int] | None = None, for_good: bool = False
    ) -> None:
        self._confirm()
        with _saving(self._workdir):
            if self._log:
                self._log.upload()
            self._uploaded = time.monotonic()
            if not items:
                return
            folder, step = self._workdir / CHECKPOINTS, str(items["training"]["step"])
            if for_good and self._log:  # Noted first, so that no kill can leave the checkpoint without it.
                if not is_url(folder):
                    folder.mkdir(exist_ok=True)
                (folder / f"{step}{_KEPT}").write_bytes(
                    b"Remove this file to let the run delete that checkpoint.\n"
                )
            _write_checkpoint(folder / step, items, checksums)
            self._confirm()
            for old in saved_steps(self._workdir)[: -self._keep] if self._log else []:
                if not (folder / f"{old}{_KEPT}").exists():
                    _remove(folder / str(old))


def try_save(workdir: str) -> float:
    """Save, read back and remove a small checkpoint beside whatever `workdir` holds. Returns the seconds."""
    place, started = locate(workdir), time.perf_counter()
    trial = place / f"trial-{uuid.uuid4().hex[:8]}"
    with _saving(place):
        if not is_url(place):
            check_renames(place)
        _write_checkpoint(trial, {"ema": {"weights": np.arange(1000, dtype=np.float32)}})
        try:
            read_item(trial, "ema")  # which compares the checksum
        finally:
            _remove(trial)
    return time.perf_counter() - started


def _optimizer_key(state: TrainState) -> str:
    return "adam" if isinstance(state.optimizer, optax.ScaleByAdamState) else "optimizer"


def _write_checkpoint(
    folder: Path, items: dict[str, PyTree], checksums: dict[str, int] | None = None
) -> None:
    """This host writes alone, unless all hosts have worked out the `checksums` of their parts together."""
    # Given the writers by number, Orbax waits for them without the devices, which are busy training.
    writers = set(range(jax.process_count())) if checksums else {jax.process_index()}
    options = ocp.options.MultiprocessingOptions(min(writers), writers, f"save-{folder.name}")
    registry = ocp.handlers.DefaultCheckpointHandlerRegistry()
    registry.add("checksums", ocp.args.JsonSave, ocp.JsonCheckpointHandler(multiprocessing_options=options))
    for name in items:
        registry.add(name, ocp.args.PyTreeSave, ocp.PyTreeCheckpointHandler(multiprocessing_options=options))
    handler = ocp.CompositeCheckpointHandler(
        handler_registry=registry, composite_options=ocp.CompositeOptions(options)
    )
    sums = ocp.args.JsonSave(checksums or {name: checksum(tree) for name, tree in items.items()})
    trees = {name: ocp.args.PyTreeSave(tree) for name, tree in items.items()}
    with ocp.Checkpointer(handler, multiprocessing_options=options) as checkpointer:
        place = folder if is_url(folder) else folder.absolute()
        checkpointer.save(place, args=ocp.args.Composite(checksums=sums, **trees))


def _remove(checkpoint: Path) -> None:
    """First make it look unfinished, so that a kill leaves no half of one that seems whole."""
    if is_url(checkpoint):
        (checkpoint / COMMIT_FILE).unlink(missing_ok=True)
        checkpoint.rmtree(missing_ok=True)  # type: ignore[attr-defined]
    else:
        shutil.rmtree(checkpoint.rename(checkpoint.with_name(checkpoint.name + _UNFINISHED)))


def _set_aside(checkpoint: Path, target: Path) -> None:
    if is_url(checkpoint):  # etils moves only into a folder that exists, which here takes an object.
        (target.parent / "README").write_bytes(b"Checkpoints that could not be read. They may be deleted.\n")
    else:
        target.parent.mkdir(exist_ok=True)
    checkpoint.rename(target)


@contextlib.contextmanager
def _saving(workdir: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Orbax, TensorStore and gcsfs each have their own
        raise InputError(
            f"cannot save in {workdir} ({cause_of(error)}); check that it can be written, and has room"
        ) from error
