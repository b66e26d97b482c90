"""Running any Flax module on a model's weights: with dropout, variables besides `params`, and extra inputs.

`Model.params` is one tree of float32 arrays, so that files, checkpoints and the EMA need to know no more.
It has the network's `params` at its top, and two further branches where there is anything to put in them.
"""

import functools
import inspect
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cqtdiff_jax.diffusion.edm import Sigmas
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.config import ModelConfig
from cqtdiff_jax.models.networks import build_network
from cqtdiff_jax.models.recipes import recipe_of

if TYPE_CHECKING:
    from cqtdiff_jax.models.model import Model

RECIPE = "_recipe"
"""The branch with the recipe's own weights."""
VARIABLES = "_variables"
"""The branch with the network's other collections, such as `batch_stats`. No gradient changes them."""

# The arguments by which Flax modules are usually told that they are being trained, and their values then.
_TRAINING = {"train": True, "training": True, "deterministic": False}


class BoundNetwork:
    """A model's network as its recipe calls it. It is in training mode if each example has a random key."""

    def __init__(self, model: "Model", keys: Array | None = None) -> None:
        self._model, self._keys, self._outputs = model, keys, model.recipe.outputs
        self._module: Any = build_network(model.config, self._outputs, model.remat, model.dtype)
        self.weights = model.params.get(RECIPE, {})
        self.variables = model.params.get(VARIABLES, {})

    def __call__(self, octaves: Sequence[Array], c_noise: Sigmas, /, **extra: Array) -> list[Array]:
        model, keys = self._model, self._keys
        inputs = [c.astype(model.dtype) for c in octaves], c_noise, extra
        with model._computing(model.dtype):
            if keys is None or not (self.variables or _mode(self._module, True)):
                results = self._apply(inputs, None)
            elif self.variables or len(keys) != len(c_noise):  # Statistics need the examples together.
                results = self._apply(inputs, keys[0])
            else:  # An example's dropout then depends on no other example, nor on the number of devices.
                alone = jax.vmap(self._apply)(jax.tree.map(lambda x: x[:, None], inputs), keys)
                results = jax.tree.map(lambda y: y[:, 0], alone)
        expected, given = [(*c.shape[:-1], self._outputs) for c in octaves], jax.tree.map(jnp.shape, results)
        if not isinstance(given, list | tuple) or list(given) != expected:
            raise InputError(f"network {model.config.network!r} must return octaves {expected}; got {given}")
        return [y.astype(jnp.float32) for y in results]

    def _apply(self, inputs: tuple[list[Array], Array, dict[str, Array]], key: Array | None) -> Any:
        octaves, c_noise, extra = inputs
        params = {name: w for name, w in self._model.params.items() if name not in (RECIPE, VARIABLES)}
        apply = functools.partial(
            self._module.apply,
            {"params": params, **self._in_their_own_dtypes()},
            octaves,
            c_noise,
            **extra,
            **_mode(self._module, key is not None),
        )
        if key is None:
            return apply()
        # Flax draws from the stream `params` for every stream that it is not given.
        results, changed = apply(rngs={"params": key}, mutable=list(self.variables))
        self.variables = _as_float32(changed)
        return results

    def _in_their_own_dtypes(self) -> dict[str, Any]:
        if not self.variables:
            return {}

        def restore(value: Array, like: Any) -> Array:
            return (value if jnp.issubdtype(like.dtype, jnp.floating) else value.round()).astype(like.dtype)

        shapes = jax.eval_shape(functools.partial(_collections, self._model.config), jax.random.key(0))
        return jax.tree.map(
            restore, lax.stop_gradient(self.variables), {c: shapes[c] for c in self.variables}
        )


def initial_params(config: ModelConfig, key: Array) -> dict[str, Any]:
    """`Model.params` before any training."""
    collections = _collections(config, key)
    params = dict(collections.pop("params", {}))
    own = recipe_of(config).initial_weights(jax.random.fold_in(key, 1))
    further = {RECIPE: own, VARIABLES: _as_float32(collections)}
    return params | {name: tree for name, tree in further.items() if tree}


def _collections(config: ModelConfig, key: Array) -> dict[str, Any]:
    recipe = recipe_of(config)
    module: Any = build_network(config, recipe.outputs, remat=False)
    extra = recipe.extra_inputs()
    levels = [jnp.zeros((1, *shape, recipe.inputs)) for shape in recipe.levels()]
    try:
        inspect.signature(module.__call__).bind(levels, None, **extra, **_mode(module, False))
    except TypeError as error:
        given = ", ".join(["octaves", "c_noise", *extra])
        raise InputError(
            f"the recipe {config.recipe!r} calls the network with ({given}), "
            f"which {config.network!r} does not take: {error}"
        ) from None
    collections = module.init(key, levels, jnp.zeros(1), **extra, **_mode(module, False))

    def is_sown(tree: Any) -> bool:  # `Module.sow` collects tuples, which are no state to keep.
        return any(isinstance(x, tuple) for x in jax.tree.leaves(tree, lambda x: isinstance(x, tuple)))

    return {name: tree for name, tree in collections.items() if name == "params" or not is_sown(tree)}


def _mode(module: Any, training: bool) -> dict[str, bool]:
    arguments = inspect.signature(module.__call__).parameters
    return {name: value == training for name, value in _TRAINING.items() if name in arguments}


def _as_float32(collections: Any) -> dict[str, Any]:
    return jax.tree.map(lambda value: jnp.asarray(value, jnp.float32), dict(collections))
