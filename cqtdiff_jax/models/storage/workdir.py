"""Reading a training workdir.

    run.json             the format's version, the config, and a fingerprint of the data
    checkpoints/STEP/    an Orbax checkpoint with the items `ema`, `training` and `checksums`

Arrays are stored whole and with no device in mind, so any number of devices can read them.
"""

import json
import os
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.config import ModelConfig
from cqtdiff_jax.models.model import Model

VERSION = 1
RUN_FILE = "run.json"
CHECKPOINTS = "checkpoints"


def read_workdir(path: str | os.PathLike[str]) -> Model:
    """The model with the EMA weights of the latest checkpoint that is whole."""
    config = ModelConfig.from_dict(read_run(Path(path))["config"]["model"])
    _, items = read_latest(Path(path), ["ema"])
    return Model(params=jax.tree.map(jax.numpy.asarray, items["ema"]), config=config)


def read_run(workdir: Path) -> dict[str, Any]:
    path = workdir / RUN_FILE
    if not path.is_file():
        raise InputError(f"{workdir} has no {RUN_FILE}; give the --workdir of a training run")
    try:
        run = json.loads(path.read_bytes())
        if run["version"] > VERSION:
            raise InputError(f"{workdir} was written by a later release; upgrade cqtdiff-jax")
        run["config"]["model"].keys()
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error}); put back a copy of it") from error
    return run


def saved_steps(workdir: Path) -> list[int]:
    """The steps of the finished checkpoints, in order. Orbax names a folder so only when it is complete."""
    return sorted(int(path.name) for path in (workdir / CHECKPOINTS).glob("*") if path.name.isdecimal())


def read_latest(workdir: Path, names: Sequence[str]) -> tuple[int, dict[str, PyTree]]:
    """The step and the named items, as NumPy arrays, of the latest checkpoint in which they are whole."""
    steps = saved_steps(workdir)
    if not steps:
        raise InputError(f"{workdir} has no checkpoint yet; let training run until it saves one")
    for step in reversed(steps):
        folder = workdir.absolute() / CHECKPOINTS / str(step)
        try:
            return step, {name: _read_item(folder, name) for name in names}
        except MemoryError:
            raise
        except Exception as error:  # damage surfaces as almost any exception of Orbax or TensorStore
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:100]}"
            further = "; falling back to the one before" if step != steps[0] else ""
            warnings.warn(f"the checkpoint {folder} is damaged ({cause}){further}", stacklevel=2)
    raise InputError(f"every checkpoint in {workdir} is damaged; put back a copy, or use a new workdir")


def checksum(tree: PyTree) -> int:
    """Of a tree of 32-bit arrays. The storage format does not notice changed bytes in the arrays."""
    sums = [np.asarray(leaf).view(np.uint32).sum(dtype=np.uint64) for leaf in jax.tree.leaves(tree)]
    return zlib.crc32(np.array(sums, "<u8").tobytes())


def _read_item(folder: Path, name: str) -> PyTree:
    import orbax.checkpoint as ocp

    alone = ocp.options.MultiprocessingOptions(jax.process_index(), {jax.process_index()}, "read")
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
        tree = checkpointer.restore(folder / name)
    if checksum(tree) != json.loads((folder / "checksums" / "metadata").read_bytes())[name]:
        raise ValueError(f"the checksum of {name} is wrong")
    return tree
