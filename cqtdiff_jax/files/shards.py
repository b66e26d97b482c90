"""Splitting a batch between hosts. Each takes every N-th file, so they need not talk to each other."""

import os
import re
from typing import NamedTuple

from cqtdiff_jax.errors import InputError

_LAUNCHER_VARIABLES = [
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("SLURM_ARRAY_TASK_ID", "SLURM_ARRAY_TASK_COUNT"),
]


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
