"""A training state that is split over all devices of all hosts (`compute.shard_state`).

How an array is split follows from its shape alone, so a weight, its gradient, its EMA and its moments are
split alike. The gradient runs under `shard_map`, since XLA by itself would gather the batch before each FFT.
The update sees whole arrays and XLA divides its work, so a norm or a matrix product in it stays right.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.training.parallel import AXIS, Program, all_devices

SMALLEST_SPLIT = 2**16
"""An array with fewer numbers stays whole: gathering it would cost more than its memory is worth."""
_NOTABLE_SHARE = 0.1
_SMALLEST_BARRED = 2**17  # A barrier costs an operation, which a smaller array does not repay.


class Splitter:
    """How arrays are split over these devices, and the ways between an array and its parts."""

    def __init__(self, devices: Sequence[Any] | None = None) -> None:
        self.devices = devices or all_devices()
        self.mesh = jax.sharding.Mesh(np.array(self.devices), (AXIS,))

    def axis(self, array: Any) -> int | None:
        """The first axis that the devices divide. A vector, or an array without such an axis, stays whole."""
        shape, count = array.shape, len(self.devices)
        if count == 1 or len(shape) < 2 or math.prod(shape) < SMALLEST_SPLIT:
            return None
        return next((axis for axis, size in enumerate(shape) if size % count == 0), None)

    def spec(self, array: Any) -> jax.P:
        axis = self.axis(array)
        return jax.P() if axis is None else jax.P(*[None] * axis, AXIS)

    def sharding(self, array: Any) -> jax.NamedSharding:
        return jax.NamedSharding(self.mesh, self.spec(array))

    def check(self, weights: PyTree, optimizer_state: PyTree, optimizer: str) -> None:
        """Refuse an optimiser whose state cannot be split, and warn if much of the weights is not."""
        arrays, count = jax.tree.leaves(weights), len(self.devices)
        longest = max(SMALLEST_SPLIT, *(array.size for array in arrays))
        for array in jax.tree.leaves(optimizer_state):
            if array.ndim == 1 and array.size > longest:
                raise InputError(
                    f"optimizer.name={optimizer} cannot be sharded: it joins the weights into one vector of "
                    f"{array.size:,} numbers, which every device would need whole; use one that keeps "
                    "its state for each weight apart, or set compute.shard_state=False"
                )
        left = sum(
            array.size for array in arrays if array.size >= SMALLEST_SPLIT and self.axis(array) is None
        )
        if count > 1 and (share := left / sum(array.size for array in arrays)) > _NOTABLE_SHARE:
            warnings.warn(
                f"{share:.0%} of the weights stay whole on every device, since {count} devices divide none "
                f"of their axes; make the network's widths multiples of {count}",
                stacklevel=2,
            )

    def spread(self, tree: PyTree) -> PyTree:
        """Split the first host's NumPy `tree`. The others give only its shapes.

        It goes one array at a time, since a device may have no room for them all.
        """

        def spread(array: np.ndarray) -> Array:
            whole = multihost_utils.broadcast_one_to_all(array) if jax.process_count() > 1 else array
            return self.place(whole)

        return jax.tree.map(spread, tree)

    def place(self, whole: np.ndarray) -> Array:
        """Split an array that every host has."""
        whole = np.asarray(whole)
        return jax.make_array_from_callback(whole.shape, self.sharding(whole), lambda part: whole[part])

    def on_each_device(self, function: Callable[..., PyTree], weights: PyTree, results: PyTree) -> Any:
        """`function(parts, shared, batch, places)` with each device's own parts of the weights and examples.

        `results` says how its results are split.
        """

        def on_device(parts: PyTree, shared: PyTree, *dealt: PyTree) -> PyTree:
            return function(parts, shared, *jax.tree.map(lambda leaf: leaf[0], dealt))

        specs = jax.tree.map(self.spec, weights), jax.P(), jax.P(AXIS), jax.P(AXIS)
        # As under pmap, nothing is summed over the devices unless `function` does it.
        return jax.shard_map(on_device, mesh=self.mesh, in_specs=specs, out_specs=results, check_vma=False)

    def gather(self, parts: PyTree, weights: PyTree) -> PyTree:
        """Within `on_each_device`, arrays like `weights` from their parts.

        Each array has a collective of its own, which XLA can put just before the layer that reads it.
        """

        def gather(part: Array, like: Any) -> Array:
            axis = self.axis(like)
            return part if axis is None else lax.all_gather(part, AXIS, axis=axis, tiled=True)

        return jax.tree.map(gather, parts, weights)

    def sum_into_parts(self, tree: PyTree) -> PyTree:
        """Within `on_each_device`, this device's part of the sum over all devices.

        An array that stays whole is returned as it is, to be summed later with the others of its kind.
        """

        def scatter(whole: Array) -> Array:
            axis = self.axis(whole)
            if axis is None:
                return whole
            part = lax.psum_scatter(whole, AXIS, scatter_dimension=axis, tiled=True)
            if whole.size < _SMALLEST_BARRED:
                return part
            # A TPU may sum the whole array and then slice it. The barrier lets it drop the whole at once, and
            # as a matrix the part takes the weight's layout.
            return lax.optimization_barrier(part.reshape(-1, part.shape[-1])).reshape(part.shape)

        return jax.tree.map(scatter, tree)


class Sharded(Program):
    """`function(shared, batch, places)` on global arrays, of which `shared` is split.

    Its result is whole. With `donate`, it returns the next `shared` and then a whole result.
    """

    def __init__(self, function: Callable[..., PyTree], split: Splitter, donate: bool = False) -> None:
        super().__init__(split.devices)
        self._function, self._split, self._donate = function, split, donate

    def lower(self, shared: PyTree, batch: PyTree, places: PyTree) -> jax.stages.Lowered:
        def of_all_hosts(leaf: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((len(self._split.devices), *leaf.shape[1:]), leaf.dtype)

        parts, whole = (
            jax.tree.map(self._split.sharding, shared),
            jax.NamedSharding(self._split.mesh, jax.P()),
        )
        return jax.jit(
            self._function,
            in_shardings=(parts, self._dealt, self._dealt),
            out_shardings=(parts, whole) if self._donate else whole,
            donate_argnums=(0,) * self._donate,
        ).lower(shared, *jax.tree.map(of_all_hosts, (batch, places)))


def on_first_host(tree: PyTree) -> PyTree | None:
    """A copy of `tree` as whole NumPy arrays, and None on the other hosts. All must call this."""
    first = jax.process_index() == 0

    def fetch(array: Array) -> np.ndarray | None:
        at_hand = array.is_fully_addressable or array.is_fully_replicated
        whole = array if at_hand else multihost_utils.process_allgather(array, tiled=True)
        return np.array(whole) if first else None

    copy = jax.tree.map(fetch, tree)
    return copy if first else None
