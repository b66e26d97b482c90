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
    # Only explicit axes show in a type. A batch is spread over the automatic ones that divide it.
    explicit = next((s.spec[0] for s in shardings if s.spec[0] is not None), ())
    axes = [explicit] if isinstance(explicit, str) else list(explicit)
    for axis in mesh.auto_axes:
        if len(batch[0]) % math.prod(mesh.shape[each] for each in (*axes, axis)) == 0:
            axes.append(axis)
    if not axes:
        return function(shared, batch)
    rows, free = PartitionSpec(tuple(axes)), {*mesh.explicit_axes, *mesh.auto_axes}
    if mesh.explicit_axes:
        shared = jax.reshard(shared, NamedSharding(mesh, PartitionSpec()))
        batch = jax.reshard(batch, NamedSharding(mesh, PartitionSpec(explicit)))
    # JAX cannot `vmap` all of our operations under the check of what varies.
    return jax.shard_map(
        function,
        mesh=mesh,
        in_specs=(PartitionSpec(), rows),
        out_specs=rows,
        axis_names=free,
        check_vma=False,
    )(shared, batch)
