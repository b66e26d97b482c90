"""Saving and restoring the training state, from one host. It is replicated, so that host has all of it."""

import collections
import contextlib
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import serialization
from jaxtyping import PyTree

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.storage.buckets import cause_of, is_url, locate
from cqtdiff_jax.models.storage.workdir import (
    CHECKPOINTS,
    COMMIT_FILE,
    checksum,
    read_item,
    read_latest,
    saved_steps,
)
from cqtdiff_jax.training.logs import Log
from cqtdiff_jax.training.step import TrainState
from cqtdiff_jax.training.workdir import check_renames

_UNFINISHED = ".orbax-checkpoint-tmp"
_KEPT = ".keep"
_UPLOAD_SECONDS = 30.0  # between uploads of the log alone


def restore(workdir: Path, template: TrainState) -> TrainState:
    """The latest state that is whole. Damaged checkpoints after it move to damaged/."""
    step, items = read_latest(workdir, ["ema", "training"])
    stored = items["training"] | {"ema": items["ema"]}
    stored["optimizer"] = stored.pop(_optimizer_key(template), {})
    expected = serialization.to_state_dict(template.optimizer)
    if jax.tree.map(np.shape, stored["optimizer"]) != jax.tree.map(np.shape, expected):
        raise InputError(
            f"the optimiser's state in {workdir} is not that of this config's optimiser; use the optax "
            "version and the code that the run began with, or a new --workdir with --init-from the old one"
        )
    for damaged in (later for later in saved_steps(workdir) if later > step):
        _set_aside(workdir / CHECKPOINTS / str(damaged), workdir / "damaged" / f"{damaged}-{time.time_ns()}")
    return serialization.from_state_dict(template, stored)


class Saver:
    """Writes the workdir in a background thread, so that the devices wait only for the copy of their state.

    `confirm` raises if the workdir is no longer this run's. A checkpoint is never ahead of the stored log.
    """

    def __init__(self, workdir: Path, keep: int, log: Log, confirm: Callable[[], None]) -> None:
        self._workdir, self._keep, self._log, self._confirm = workdir, keep, log, confirm
        self._thread, self._uploaded = ThreadPoolExecutor(1), time.monotonic()
        self._pending: collections.deque[Future[None]] = collections.deque()
        folder, finished = workdir / CHECKPOINTS, set(map(str, saved_steps(workdir)))
        for path in list(folder.iterdir()) if folder.exists() else []:
            if _UNFINISHED in path.name or (path.name.isdecimal() and path.name not in finished):
                _remove(path)

    def save(self, state: TrainState, for_good: bool = False) -> None:
        """Returns once the save before is done and this state is copied off the device."""
        self.wait()
        training = serialization.to_state_dict(jax.tree.map(np.array, jax.device_get(state)))
        if optimizer := training.pop("optimizer"):
            training[_optimizer_key(state)] = optimizer
        self._pending.append(
            self._thread.submit(self._write, {"ema": training.pop("ema"), "training": training}, for_good)
        )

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

    def _write(self, items: dict[str, PyTree] | None, for_good: bool = False) -> None:
        self._confirm()
        with _saving(self._workdir):
            self._log.upload()
            self._uploaded = time.monotonic()
            if items:
                folder, step = self._workdir / CHECKPOINTS, str(items["training"]["step"])
                if for_good:  # Noted first, so that no kill can leave the checkpoint without it.
                    if not is_url(folder):
                        folder.mkdir(exist_ok=True)
                    (folder / f"{step}{_KEPT}").write_bytes(
                        b"Remove this file to let the run delete that checkpoint.\n"
                    )
                _write_checkpoint(folder / step, items)
                self._confirm()
                for old in saved_steps(self._workdir)[: -self._keep]:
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


def _write_checkpoint(folder: Path, items: dict[str, PyTree]) -> None:
    alone = ocp.options.MultiprocessingOptions(jax.process_index(), {jax.process_index()}, "save")
    registry = ocp.handlers.DefaultCheckpointHandlerRegistry()
    registry.add("checksums", ocp.args.JsonSave, ocp.JsonCheckpointHandler(multiprocessing_options=alone))
    for name in items:
        registry.add(name, ocp.args.PyTreeSave, ocp.PyTreeCheckpointHandler(multiprocessing_options=alone))
    handler = ocp.CompositeCheckpointHandler(
        handler_registry=registry, composite_options=ocp.CompositeOptions(alone)
    )
    checksums = ocp.args.JsonSave({name: checksum(tree) for name, tree in items.items()})
    trees = {name: ocp.args.PyTreeSave(tree) for name, tree in items.items()}
    with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
        place = folder if is_url(folder) else folder.absolute()
        checkpointer.save(place, args=ocp.args.Composite(checksums=checksums, **trees))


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
