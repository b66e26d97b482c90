"""Reading a training workdir, which is a folder or a gs:// URL.

    run.json                the format's version, the config, and a fingerprint of the data
    checkpoints/STEP/       an Orbax checkpoint with the items `ema`, `training` and `checksums`
    checkpoints/STEP.keep   if it exists, the run never deletes that checkpoint

An array keeps its whole shape even if several hosts wrote it, so any number of devices can read it.

Version 1 is a run with the paper's Adam, whose state is `adam` in the item `training`. Version 2 is one with
another optimiser or schedule, which a release that knows only version 1 must not continue. Version 3 has a
recipe or options that came later still, or has run with a sharded state.
"""

import json
import os
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.config import ModelConfig
from cqtdiff_jax.models.model import Model
from cqtdiff_jax.models.storage.buckets import cause_of, is_out_of_reach, is_url, locate, reaching

VERSION = 3
RUN_FILE = "run.json"
CHECKPOINTS = "checkpoints"
COMMIT_FILE = "commit_success.txt"


def read_workdir(path: str | os.PathLike[str]) -> Model:
    """The model with the EMA weights of WORKDIR/checkpoints/STEP, or of a workdir's latest that is whole."""
    workdir, step = locate(path), None
    with reaching(workdir):
        if is_checkpoint(workdir):
            workdir, step = workdir.parent.parent, int(workdir.name)
        config = ModelConfig.from_dict(read_run(workdir)["config"]["model"])
        _, items = read_latest(workdir, ["ema"], step)
    return Model(params=jax.tree.map(jax.numpy.asarray, items["ema"]), config=config)


def is_checkpoint(path: Path) -> bool:
    """Whether `path` is where a workdir has, had or will have a checkpoint."""
    return (
        path.name.isdecimal() and path.parent.name == CHECKPOINTS and (path.parent.parent / RUN_FILE).exists()
    )


def read_run(workdir: Path) -> dict[str, Any]:
    path = workdir / RUN_FILE
    if not path.exists():
        raise InputError(f"{workdir} has no {RUN_FILE}; give the --workdir of a training run")
    content = path.read_bytes()
    try:
        run = json.loads(content)
        if run["version"] > VERSION:
            raise InputError(f"{workdir} was written by a later release; upgrade cqtdiff-jax")
        run["config"]["model"].keys()
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error}); put back a copy of it") from error
    return run


def saved_steps(workdir: Path) -> list[int]:
    """The steps of the finished checkpoints, in order.

    Orbax finishes one by renaming its folder to the step. A bucket cannot do that, and gets a last file.
    """
    folder = workdir / CHECKPOINTS
    named = [path for path in folder.iterdir() if path.name.isdecimal()] if folder.exists() else []
    return sorted(int(path.name) for path in named if not is_url(path) or (path / COMMIT_FILE).exists())


def read_latest(
    workdir: Path,
    names: Sequence[str],
    only: int | None = None,
    read: Callable[[Path, str], PyTree] | None = None,
) -> tuple[int, dict[str, PyTree]]:
    """The step and the named items, as NumPy arrays, of the latest checkpoint in which they are whole.

    With `only`, no other step will do. `read` takes the place of `read_item`.
    """
    steps = saved_steps(workdir)
    if not steps:
        raise InputError(f"{workdir} has no checkpoint yet; let training run until it saves one")
    if only is not None and only not in steps:
        raise InputError(f"{workdir} has no checkpoint {only}; it has {', '.join(map(str, steps))}")
    jax.process_index()  # This starts the back end, and a failure of that is no damage.
    for step in reversed(steps) if only is None else [only]:
        folder = workdir / CHECKPOINTS / str(step)
        try:
            return step, {name: (read or read_item)(folder, name) for name in names}
        except (InputError, MemoryError):
            raise
        except Exception as error:  # damage surfaces as almost any exception of Orbax or TensorStore
            if is_url(workdir) and is_out_of_reach(error):
                raise
            if only is not None:
                raise InputError(f"{folder} is damaged ({cause_of(error)}); use another step") from error
            further = "; falling back to the one before" if step != steps[0] else ""
            warnings.warn(f"the checkpoint {folder} is damaged ({cause_of(error)}){further}", stacklevel=2)
    raise InputError(f"every checkpoint in {workdir} is damaged; put back a copy, or use a new workdir")


def checksum(tree: PyTree) -> int:
    """Of a tree of arrays. The storage format does not notice changed bytes in them."""
    return checksum_of(map(bit_sum, jax.tree.leaves(tree)))


def bit_sum(array: Any) -> int:
    """The sum of an array's numbers, read as unsigned integers. The sums of its parts add up to it."""
    array = np.asarray(array)
    return int(array.view(f"u{array.itemsize}").sum(dtype=np.uint64))


def checksum_of(bit_sums: Iterable[int]) -> int:
    return zlib.crc32(np.array([total % 2**64 for total in bit_sums], "<u8").tobytes())


def stored_checksum(folder: Path, name: str) -> int:
    return json.loads((folder / "checksums" / "metadata").read_bytes())[name]


def read_item(folder: Path, name: str) -> PyTree:
    tree = read_unchecked(folder, name)
    if checksum(tree) != stored_checksum(folder, name):
        raise ValueError(f"the checksum of {name} is wrong")
    return tree


def read_unchecked(folder: Path, name: str, sharding_of: Callable[[Any], Any] = lambda _: None) -> PyTree:
    """An item as NumPy arrays. Where `sharding_of` gives an array a sharding, this host reads its part."""
    import orbax.checkpoint as ocp

    def how(stored: Any) -> ocp.RestoreArgs:
        sharding = sharding_of(stored)
        return ocp.RestoreArgs(np.ndarray) if sharding is None else ocp.ArrayRestoreArgs(sharding=sharding)

    alone = ocp.options.MultiprocessingOptions(jax.process_index(), {jax.process_index()}, "read")
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
        place = (folder if is_url(folder) else folder.absolute()) / name
        stored = handler.metadata(place).tree  # The checkpointer's own would hide why a read failed.
        return checkpointer.restore(place, restore_args=jax.tree.map(how, stored))
