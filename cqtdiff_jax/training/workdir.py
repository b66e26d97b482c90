"""Writing a training workdir: its lock, its config, and asynchronous checkpoints."""

import contextlib
import fcntl
import json
import shutil
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import orbax.checkpoint as ocp
from flax import serialization
from ml_collections import ConfigDict

from cqtdiff_jax.atomic import write_text
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models import ModelConfig
from cqtdiff_jax.models.storage.workdir import (
    CHECKPOINTS,
    RUN_FILE,
    VERSION,
    checksum,
    read_latest,
    read_run,
    saved_steps,
)
from cqtdiff_jax.training.config import flatten
from cqtdiff_jax.training.step import TrainState

# These may change when a run resumes. A change in any other field makes it another run.
_FREE_FIELDS = (
    *("steps", "log_every", "max_skipped_steps", "checkpoint.", "evaluate.", "compute."),
    *("data.threads", "data.held_out"),
)


@contextlib.contextmanager
def locked(workdir: Path) -> Iterator[None]:
    """Keep other runs out. The system lets go of the lock when the process ends, however it ends."""
    if workdir.exists() and not workdir.is_dir():
        raise InputError(f"{workdir} is a file; give a folder as --workdir")
    for name in (CHECKPOINTS, "metrics.jsonl"):
        if (workdir / name).exists() and not (workdir / RUN_FILE).exists():
            raise InputError(f"{workdir} has {name} but no {RUN_FILE}; choose another --workdir")
    workdir.mkdir(parents=True, exist_ok=True)
    with open(workdir / "lock", "a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another run is using {workdir}; stop it, or choose another --workdir"
            ) from None
        except OSError as error:
            warnings.warn(
                f"cannot lock {workdir} ({error.strerror}); start no second run in it", stacklevel=2
            )
        yield


def check_fit(workdir: Path, config: ConfigDict) -> None:
    """Refuse a config that would not continue the run in `workdir`."""

    def fields(values: dict) -> dict:
        model = ModelConfig.from_dict(values["model"]).to_dict()  # fills in fields that came later
        return flatten(json.loads(json.dumps(values | {"model": model})))

    before, now = fields(read_run(workdir)["config"]), fields(config.to_dict())
    for key in before:
        if key in now and before[key] != now[key] and not key.startswith(_FREE_FIELDS):
            raise InputError(
                f"the config does not fit {workdir}, which has {key}={before[key]!r}, not {now[key]!r}; "
                "change it back, or use a new --workdir with --init-from the old one"
            )


def record_run(workdir: Path, config: ConfigDict, fingerprint: int) -> None:
    if saved_steps(workdir) and read_run(workdir).get("data") != fingerprint:
        warnings.warn("the audio files have changed since this run last trained", stacklevel=2)
    run = {"version": VERSION, "config": config.to_dict(), "data": fingerprint}
    write_text(workdir / RUN_FILE, json.dumps(run, indent=2) + "\n")


def restore(workdir: Path, template: TrainState) -> TrainState:
    """The latest state that is whole. Damaged checkpoints after it move to damaged/."""
    step, items = read_latest(workdir, ["ema", "training"])
    for damaged in (later for later in saved_steps(workdir) if later > step):
        (workdir / "damaged").mkdir(exist_ok=True)
        (workdir / CHECKPOINTS / str(damaged)).rename(workdir / "damaged" / f"{damaged}-{time.time_ns()}")
    return serialization.from_state_dict(template, items["training"] | {"ema": items["ema"]})


class Saver:
    """Saves from one host, in the background. The state is replicated, so that host has all of it."""

    def __init__(self, workdir: Path, keep: int) -> None:
        folder = workdir.absolute() / CHECKPOINTS
        folder.mkdir(exist_ok=True)
        for unfinished in folder.glob("*.orbax-checkpoint-tmp*"):
            shutil.rmtree(unfinished)
        alone = ocp.options.MultiprocessingOptions(jax.process_index(), {jax.process_index()}, "save")
        options = ocp.CheckpointManagerOptions(
            max_to_keep=keep,
            create=False,
            lightweight_initialize=True,
            save_root_metadata=False,
            multiprocessing_options=alone,
        )
        self._manager = ocp.CheckpointManager(folder, options=options)

    def save(self, state: TrainState) -> None:
        """Returns once the state is copied off the device."""
        training = serialization.to_state_dict(jax.device_get(state))
        items = {"ema": training.pop("ema"), "training": training}
        checksums = ocp.args.JsonSave({name: checksum(tree) for name, tree in items.items()})
        trees = {name: ocp.args.PyTreeSave(tree) for name, tree in items.items()}
        self._manager.save(int(training["step"]), args=ocp.args.Composite(checksums=checksums, **trees))

    def close(self) -> None:
        """Wait for the last save."""
        self._manager.close()
