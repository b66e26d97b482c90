"""What lets our functions run inside a user's `shard_map`, and on a batch that the user has sharded."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

Tree = TypeVar("Tree")


def varying_together(tree: Tree) -> Tree:
    """The same values. Within `shard_map`, each array is marked as varying over all axes that any does.

    JAX does that for its own operations, but not for a hand-written gradient or for a loop's carry.
    """
    axes = frozenset().union(*map(_varying, jax.tree.leaves(tree)))

    def widen(leaf: Any) -> Any:
        lacking = axes - _varying(leaf) if hasattr(leaf, "dtype") else ()
        return lax.pcast(leaf, tuple(sorted(lacking, key=str)), to="varying") if lacking else leaf

    return jax.tree.map(widen, tree) if axes else tree


def _varying(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying if isinstance(leaf, jax.core.Tracer) else frozenset()


def by_example(function: Callable[[Any, Any], Array], shared: Any, batch: tuple[Array, ...]) -> Array:
    """`function(shared, batch)`, in which each device of the batch's mesh works on its own rows alone.

    Left to itself, XLA would gather the whole batch on every device before each FFT.
    """
    shardings = [jax.typeof(array).sharding for array in batch]
    mesh = next((s.mesh for s in shardings if not s.mesh.empty), jax.sharding.get_abstract_mesh())
    free = [axis for axis in mesh.axis_names if axis not in mesh.manual_axes]
    if not free:
        return function(shared, batch)
    # Only explicit axes show in a type. A batch is spread over the automatic ones that divide it.
    explicit = next((s.spec[0] for s in shardings if s.spec[0] is not None), ())
    axes = [explicit] if isinstance(explicit, str) else list(explicit)
    for axis in mesh.auto_axes:
        if len(batch[0]) % math.prod(mesh.shape[each] for each in (*axes, axis)) == 0:
            axes.append(axis)
    rows = PartitionSpec(tuple(axes))
    if mesh.explicit_axes:
        shared = jax.reshard(shared, NamedSharding(mesh, PartitionSpec()))
        batch = jax.reshard(batch, NamedSharding(mesh, PartitionSpec(explicit)))
    specs = PartitionSpec(), rows
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=rows, axis_names=set(free))(
        shared, batch
    )
