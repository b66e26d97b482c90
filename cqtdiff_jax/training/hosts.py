"""Several hosts: joining them, sharing what the first one has read, and stopping together."""

import contextlib
import functools
import json
import math
import os
import re
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.training import lost_contact
from cqtdiff_jax.training.parallel import AXIS, Pmapped, all_devices

# How long a host that has failed waits for the others, before JAX ends them all.
_SHUTDOWN_SECONDS = 30
_JOIN_SECONDS = 1800
_MPI_RANK = "OMPI_COMM_WORLD_RANK"
_GATHER_BYTES = 256  # Texts are padded to a multiple of this, since each size is a program to compile.


def join(coordinator: str | None = None, processes: int | None = None, process_id: int | None = None) -> None:
    """Join the other hosts. With no arguments JAX finds them, on a TPU pod or under Slurm or Open MPI 4.

    Under any Open MPI, the coordinator alone is enough.
    """
    patience: Any = {"initialization_timeout": _JOIN_SECONDS, "shutdown_timeout_seconds": _SHUTDOWN_SECONDS}
    under_mpi, cards = _MPI_RANK in os.environ, None
    if under_mpi and coordinator is not None and processes is None and process_id is None:
        processes, process_id = int(os.environ["OMPI_COMM_WORLD_SIZE"]), int(os.environ[_MPI_RANK])
        if not os.environ.get(
            "JAX_LOCAL_DEVICE_IDS"
        ):  # As JAX does where it finds the hosts: a GPU for each.
            cards = [int(os.environ["OMPI_COMM_WORLD_LOCAL_RANK"])]
    if coordinator is None and processes is None and process_id is None:
        lost_contact.explain_aborts()
        try:
            jax.distributed.initialize(**patience)
        except ValueError as error:
            if under_mpi:
                raise InputError(
                    "this Open MPI does not tell JAX where process 0 is; give --coordinator HOST:PORT"
                ) from error
            raise InputError("found no cluster; give --coordinator, --processes and --process-id") from error
        connect()
        return
    if coordinator is None or processes is None or process_id is None:
        raise InputError("--coordinator, --processes and --process-id go together; give all three")
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"--coordinator is {coordinator}; give HOST:PORT of process 0")
    if not 0 <= process_id < processes:
        raise InputError(f"--process-id is {process_id}; it must be from 0 to --processes less 1")
    lost_contact.explain_aborts()
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cards,
        cluster_detection_method="deactivate",
        coordinator_bind_address=f"127.0.0.1:{port}" if host in ("127.0.0.1", "localhost") else None,
        **patience,
    )
    connect()


@functools.cache
def connect() -> None:
    """Open every connection that a run will use, while the hosts are still in step.

    Gloo gives a host 30 seconds to come to a new connection, but 30 minutes to one that is open.
    """
    if count() == 1:
        return
    counts = [len(jax.local_devices(host)) for host in range(count())]
    if len(set(counts)) > 1:
        raise InputError(f"the processes have {counts} devices; give each the same number")
    gather(None)
    zero, zeros = replicate(np.float32(0)), np.zeros(counts[0], np.float32)
    Pmapped(lambda a, b, c: jax.lax.psum(a + b + c, AXIS))(zero, zeros, zeros).block_until_ready()


@contextlib.contextmanager
def watching() -> Iterator[None]:
    """For commands: if another host dies, end this process with one line, and wait for no other."""
    try:
        yield
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        if lost_contact.is_lost_connection(error):
            lost_contact.leave(error)
        if re.search("NCCL operation .*system ?error", str(error)):
            raise InputError(
                f"{' '.join(str(error).split())}; the usual causes are a small /dev/shm (give Docker "
                "--shm-size) and a lost host, and NCCL_DEBUG=WARN tells which"
            ) from error
        raise


def count() -> int:
    return jax.process_count()


def is_first() -> bool:
    """The first host alone writes the workdir."""
    return jax.process_index() == 0


def gather(value: Any) -> list[Any]:
    """Every host's `value`, which must fit JSON."""
    if jax.process_count() == 1:
        return [value]
    text = json.dumps(value).encode()
    longest = multihost_utils.process_allgather(np.int32(len(text))).max()
    size = math.ceil(longest / _GATHER_BYTES) * _GATHER_BYTES
    texts = multihost_utils.process_allgather(np.frombuffer(text.ljust(size), np.uint8))
    return [json.loads(row.tobytes()) for row in texts]


def require_same(what: str, value: Any) -> None:
    values = gather(json.dumps(value, sort_keys=True))
    for host, other in enumerate(values):
        if other != values[0]:
            raise InputError(f"processes 0 and {host} differ in their {what}; give every host the same")


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """Bad input on one host stops them all with its message, so that none is left waiting."""
    try:
        yield
    except (InputError, OSError) as error:
        gather(str(error))
        raise
    for host, message in enumerate(gather(None)):
        if message is not None:
            raise InputError(f"process {host}: {message}")


def replicate(tree: PyTree) -> PyTree:
    """Put the first host's NumPy `tree` on all devices of all hosts. The others give only its shapes."""
    if jax.process_count() > 1:
        tree = multihost_utils.broadcast_one_to_all(tree)
    everywhere = jax.NamedSharding(jax.sharding.Mesh(np.array(all_devices()), (AXIS,)), jax.P())
    return jax.tree.map(
        lambda leaf: jax.make_array_from_process_local_data(everywhere, np.asarray(leaf)), tree
    )


@contextlib.contextmanager
def stop_requests() -> Iterator[Callable[[int], int]]:
    """Yield a function to call after every step: the signal that asks all hosts to stop there, or 0."""
    if jax.distributed.is_initialized():
        # JAX's runtime catches SIGTERM on any host, and picks a step that none has passed.
        yield lambda step: signal.SIGTERM if multihost_utils.reached_preemption_sync_point(step) else 0
        return
    received = [0]

    def note(number: int, _: object) -> None:
        received[0] = number
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a second Ctrl-C does not wait

    numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield lambda step: received[0]
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
