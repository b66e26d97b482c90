"""The paper's initial weights. They are Flax initialisers that can also draw on the host, at once: as a JAX
program, drawing the weights of one of the paper's networks takes minutes to compile.
"""

import contextvars
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True)
class Draw:
    """`scale` times a uniform value in ±1/√fan_in, a standard normal one, or 1."""

    kind: str
    scale: float

    def __call__(self, key: Array, shape: Sequence[int], dtype: Any = jnp.float32, *_: Any) -> Array:
        weight = self._values(
            shape, lambda: jax.random.uniform(key, shape, dtype), lambda: jax.random.normal(key, shape, dtype)
        )
        weight = jnp.asarray(weight, dtype)
        if (drawn := _DRAWN.get()) is not None:
            drawn.append((weight, self))
        return weight

    def on_host(self, rng: np.random.Generator, shape: Sequence[int]) -> np.ndarray:
        return self._values(
            shape, lambda: rng.random(shape, np.float32), lambda: rng.standard_normal(shape, np.float32)
        )

    def _values(self, shape: Sequence[int], uniform: Callable[[], Any], normal: Callable[[], Any]) -> Any:
        if self.kind == "uniform":
            return (2 * uniform() - 1) * (self.scale / math.sqrt(math.prod(shape[:-1])))
        return self.scale * normal() if self.kind == "normal" else np.full(shape, self.scale, np.float32)


KERNEL = Draw("uniform", 1.0)
GATE = Draw("uniform", 1e-7 * math.sqrt(3))  # The gates start almost shut.
FREQUENCIES = Draw("normal", 16.0)
ZEROS, ONES = Draw("constant", 0.0), Draw("constant", 1.0)

_DRAWN: contextvars.ContextVar[list[tuple[Array, Draw]] | None] = contextvars.ContextVar(
    "drawn", default=None
)


def initialise(flax_init: Callable[[Array], dict[str, Any]], key: Array) -> dict[str, Any]:
    """Weights like those of `flax_init(key)`. It computes only those that no `Draw` makes."""
    draws: list[Draw | None] = []

    def noting_draws(key: Array) -> dict[str, Any]:
        drawn: list[tuple[Array, Draw]] = []
        token = _DRAWN.set(drawn)
        try:
            params = flax_init(key)
        finally:
            _DRAWN.reset(token)
        by_identity = {id(weight): draw for weight, draw in drawn}
        draws.extend(by_identity.get(id(weight)) for weight in jax.tree.leaves(params))
        return params

    def the_others(key: Array) -> list[Array]:
        return [w for w, draw in zip(jax.tree.leaves(flax_init(key)), draws, strict=True) if draw is None]

    shapes, structure = jax.tree.flatten(jax.eval_shape(noting_draws, key))
    others = iter(jax.jit(the_others)(key) if None in draws else ())
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    weights = [
        draw.on_host(rng, like.shape).astype(like.dtype, copy=False) if draw else next(others)
        for draw, like in zip(draws, shapes, strict=True)
    ]
    return jax.device_put(jax.tree.unflatten(structure, weights))


def draw_weights(shapes: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    """Values for the U-Net's tree of shapes, by the weights' names."""
    by_name = {"kernel": KERNEL, "frequencies": FREQUENCIES, "gamma": ONES, "bias": ZEROS}

    def draw(path: tuple[Any, ...], like: jax.ShapeDtypeStruct) -> np.ndarray:
        module, name = path[-2].key, path[-1].key
        return (GATE if (module, name) == ("gate", "kernel") else by_name[name]).on_host(rng, like.shape)

    return jax.tree.map_with_path(draw, shapes)
