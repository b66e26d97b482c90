"""Programs for all devices of all hosts, with the compiler options of those devices."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cqtdiff_jax.accelerators import compiler_options

AXIS = "devices"


def all_devices() -> list[Any]:
    """Host by host, which is the order in which a batch is dealt out."""
    return [device for host in range(jax.process_count()) for device in jax.local_devices(host)]


class Program(abc.ABC):
    """A function of `(shared, batch, places)`, for arguments of one shape.

    `batch` and `places` lead with an axis of this host's devices. pmap takes no compiler options, so a
    program is compiled ahead of its first call.
    """

    def __init__(self, devices: Sequence[Any]) -> None:
        self._options = compiler_options(devices[0])
        self._dealt = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), (AXIS,)), jax.P(AXIS))
        self._compiled: Any = None

    @abc.abstractmethod
    def lower(self, shared: PyTree, batch: PyTree, places: PyTree) -> jax.stages.Lowered: ...

    def compile(self, shared: PyTree, batch: PyTree, places: PyTree) -> None:
        if self._compiled is None:
            self._compiled = self.lower(shared, batch, places).compile(self._options)

    def __call__(self, shared: PyTree, batch: PyTree, places: PyTree) -> PyTree:
        self.compile(shared, batch, places)
        dealt = jax.tree.map(
            lambda x: jax.make_array_from_process_local_data(self._dealt, x), (batch, places)
        )
        return self._compiled(shared, *dealt)


class Pmapped(Program):
    """`jax.pmap` of `function(shared, batch, places)`, whose result is the same on all devices.

    `shared` is whole on each device; on several hosts it comes from `hosts.replicate` or an earlier call.
    """

    def __init__(
        self, function: Callable[..., PyTree], devices: Sequence[Any] | None = None, donate: bool = False
    ) -> None:
        devices = devices or all_devices()
        super().__init__(devices)
        self._pmapped: Any = jax.pmap(
            function, AXIS, in_axes=(None, 0, 0), out_axes=None, donate_argnums=(0,) * donate, devices=devices
        )

    def lower(self, shared: PyTree, batch: PyTree, places: PyTree) -> jax.stages.Lowered:
        return self._pmapped.lower(shared, batch, places)

    def __call__(self, shared: PyTree, batch: PyTree, places: PyTree) -> PyTree:
        if isinstance(places, jax.core.Tracer):  # Whoever traces this also compiles it.
            return self._pmapped(shared, batch, places)
        return super().__call__(shared, batch, places)
