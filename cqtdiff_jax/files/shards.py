"""`--shard`: splitting a batch of files, and the devices, between tasks that do not talk to each other."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from cqtdiff_jax.errors import InputError

_LAUNCHER_VARIABLES = [
    # In a Slurm job, mpirun's tasks also inherit the numbers of the srun that started its daemons.
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("SLURM_ARRAY_TASK_ID", "SLURM_ARRAY_TASK_COUNT"),
]
_DEVICE_FILES = Path("/dev")
# Each host of a TPU slice that spans several has four chips. These make them a slice of their own.
_OWN_SLICE = {"TPU_PROCESS_BOUNDS": "1,1,1", "TPU_CHIPS_PER_PROCESS_BOUNDS": "2,2,1"}
_CHIPS_OF_A_HOST = 4


class Shard(NamedTuple):
    """Host `number`, counted from 0, of `hosts`."""

    number: int = 0
    hosts: int = 1


def parse_shard(text: str) -> Shard:
    """Read "I/N", or "auto" for the numbers that Slurm or Open MPI gave this process."""
    if text == "auto":
        found = [[os.environ.get(name) for name in names] for names in _LAUNCHER_VARIABLES]
        pairs = [(number, hosts) for number, hosts in found if number and hosts]
        if not pairs:
            raise InputError("--shard auto works under srun, mpirun or a Slurm job array; give --shard I/N")
        text = "/".join(max(pairs, key=lambda pair: pair[1] != "1"))
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if match is None or int(match[1]) >= int(match[2]):
        raise InputError(f"the shard must be I/N with I from 0 to N-1, as in --shard 0/4, not {text!r}")
    return Shard(int(match[1]), int(match[2]))


def take_own_cards() -> None:
    """Deal a node's GPUs out to the tasks that srun or mpirun started on it. Call this before JAX starts.

    JAX does so only for hosts that join each other. Else each task takes most of the memory of every card.
    """
    task, tasks = _place_on_node()
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible is None:
        visible = ",".join(str(number) for number, _ in enumerate(_DEVICE_FILES.glob("nvidia[0-9]*")))
    cards = [card for card in visible.split(",") if card]
    if tasks < 2 or not cards or _slurm_binds_cards():
        return
    os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(cards[task % len(cards) :: tasks])
    if tasks > len(cards):
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def take_own_chips() -> None:
    """Keep a host of a TPU pod to its own chips, unless the user chose some. Call this before JAX starts.

    Otherwise JAX waits for every host of the slice, though some may have no work, or run nothing at all.
    """
    chips = [*_DEVICE_FILES.glob("accel[0-9]*")] or [*_DEVICE_FILES.glob("vfio/[0-9]*")]
    chosen = any(name in os.environ for name in (*_OWN_SLICE, "TPU_VISIBLE_CHIPS", "TPU_VISIBLE_DEVICES"))
    if len(chips) == _CHIPS_OF_A_HOST and not chosen:
        os.environ.update(_OWN_SLICE)


def _place_on_node() -> tuple[int, int]:
    """This task's number on its node, and how many the node has."""
    names = os.environ
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in names:
        return int(names["OMPI_COMM_WORLD_LOCAL_RANK"]), int(names["OMPI_COMM_WORLD_LOCAL_SIZE"])
    # "8(x2),4" is eight tasks on each of two nodes, and four on a third.
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", names.get("SLURM_STEP_TASKS_PER_NODE", "1"))
    on_each_node = [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
    node = min(int(names.get("SLURM_NODEID", 0)), len(on_each_node) - 1)
    return int(names.get("SLURM_LOCALID", 0)), on_each_node[node]


def _slurm_binds_cards() -> bool:
    """Whether the cards that a task sees are already its own."""
    binding = os.environ.get("SLURM_GPU_BIND") or os.environ.get("SLURM_TRES_BIND")
    if binding:
        return not binding.endswith("none")
    return "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in os.environ.get("SLURM_TRES_PER_TASK", "")
