"""The optimiser and its learning rate: the paper's, any of optax's by name, or a registered one."""

import contextlib
import difflib
import inspect
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PyTree
from ml_collections import ConfigDict

from cqtdiff_jax.errors import InputError

ADAM = {"b1": 0.9, "b2": 0.999, "eps": 1e-8}

# Muon's steps then have the RMS of Adam's, which takes the biases and gains: one learning rate serves both.
_MUON_RMS = 0.2

_OPTIMIZERS: dict[str, Callable[..., optax.GradientTransformation]] = {}
_SCHEDULES: dict[str, Callable[..., optax.Schedule]] = {}


def register_optimizer(name: str, build: Callable[..., optax.GradientTransformation]) -> None:
    """Let `config.optimizer.name = name` select `build(learning_rate, **config.optimizer.options)`."""
    _OPTIMIZERS[_unused(name)] = build


def register_schedule(name: str, build: Callable[..., optax.Schedule]) -> None:
    """Let `config.optimizer.schedule = name` select `build(**config.optimizer.schedule_options)`."""
    _SCHEDULES[_unused(name)] = build


def _unused(name: str) -> str:
    if hasattr(optax, name) or hasattr(optax.contrib, name):
        raise InputError(f"optax already has {name!r}; choose another name")
    return name


def find_optimizer(name: str) -> Callable[..., optax.GradientTransformation]:
    def takes_a_rate(build: Callable[..., Any]) -> bool:
        return bool(_parameters(build)[:1]) and _parameters(build)[0].endswith("learning_rate")

    known = {key: build for key, build in _functions(optax.contrib, optax).items() if takes_a_rate(build)}
    return _find("optimizer.name", name, known | _OPTIMIZERS)


def find_schedule(name: str) -> Callable[..., optax.Schedule]:
    known = {
        key: build
        for key, build in _functions(optax.schedules).items()
        if key.endswith(("_schedule", "_decay"))
    }
    return _find("optimizer.schedule", name, known | _SCHEDULES)


def _functions(*modules: ModuleType) -> dict[str, Any]:
    return {
        key: value for module in modules for key, value in vars(module).items() if inspect.isfunction(value)
    }


def _parameters(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(function).parameters)


def _find(field: str, name: str, known: dict[str, Any]) -> Any:
    short = name.removeprefix("optax.").removeprefix("contrib.").removeprefix("schedules.")
    if short not in known:
        close = difflib.get_close_matches(short, known, 1)
        hint = f"did you mean {close[0]}?" if close else f"choose one of {', '.join(sorted(known))}"
        raise InputError(f"{field} is {name!r}, which optax does not have; {hint}")
    return known[short]


def is_papers_adam(config: ConfigDict) -> bool:
    return config.optimizer.name == "adam" and not config.optimizer.options.to_dict()


def learning_rate(step: Int[Array, "*steps"] | int, config: ConfigDict) -> Float[Array, "*steps"]:
    """A linear warm-up, then a constant rate, a decay to 0 at the last step, or the config's schedule."""
    settings, peak, warmup = config.optimizer, config.optimizer.learning_rate, config.optimizer.warmup_steps
    # Stored runs have a rate above 0 in their first step, which optax's schedules with a warm-up do not.
    ramp = jnp.asarray(optax.linear_schedule(0.0, 1.0, max(warmup, 1))(step + 1))
    if settings.schedule:
        return _scheduled_rate(step, ramp, config)
    span = max(config.steps - warmup, 1)
    decay = {
        "none": optax.constant_schedule(peak),
        "linear": optax.linear_schedule(peak, 0.0, span),
        "cosine": optax.cosine_decay_schedule(peak, span),
    }[settings.decay]
    return ramp * decay(jnp.maximum(step - warmup, 0))


def _scheduled_rate(step: Array | int, ramp: Array, config: ConfigDict) -> Array:
    """The config gives the schedule those arguments that it knows of. The warm-up happens once."""
    settings, build = config.optimizer, find_schedule(config.optimizer.schedule)
    takes, peak = _parameters(build), settings.learning_rate
    known = {"value": peak, "peak_value": peak, "init_value": 0.0 if "peak_value" in takes else peak}
    known |= {"warmup_steps": settings.warmup_steps, "decay_steps": config.steps}
    known |= {"transition_steps": config.steps}
    arguments = {name: value for name, value in known.items() if name in takes}
    with _explained(f"optimizer.schedule={settings.schedule}", "optimizer.schedule_options", build):
        rate = jnp.asarray(build(**arguments | settings.schedule_options.to_dict())(step), jnp.float32)
    return rate * (jnp.ones_like(ramp) if {"warmup_steps", "peak_value"} & set(takes) else ramp)


@contextlib.contextmanager
def _explained(choice: str, options: str, build: Callable[..., Any]) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, KeyError, AssertionError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise InputError(
            f"cannot use {choice} ({cause}); check {options}. It takes {', '.join(_parameters(build))}"
        ) from error


class Optimizer:
    """The config's optimiser for weights of these shapes, with a state of plain arrays that Orbax can save.

    The learning rate is an argument of each step, so it follows the run's steps, skipped ones included.
    """

    def __init__(self, config: ConfigDict, weights: PyTree) -> None:
        self._config, self._plain = config, is_papers_adam(config)
        self._build = find_optimizer(config.optimizer.name)
        self._shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), weights)
        with self._explained():
            self._template = jax.eval_shape(self._at(config.optimizer.learning_rate).init, self._shapes)

    def state_shapes(self) -> PyTree:
        return jax.eval_shape(self._pack, self._template)

    def init(self, params: PyTree) -> PyTree:
        """The first state, as NumPy arrays."""
        init = self._at(self._config.optimizer.learning_rate).init
        return jax.tree.map(np.array, jax.jit(lambda weights: self._pack(init(weights)))(params))

    def check(self) -> None:
        """Refuse now what would fail when the training step is traced."""
        rate = jax.eval_shape(lambda: learning_rate(jnp.int32(0), self._config))
        if not self._plain:
            with self._explained():
                jax.eval_shape(self.step, self._shapes, self.state_shapes(), self._shapes, rate, rate)

    def step(
        self, params: PyTree, state: PyTree, grads: PyTree, rate: Float[Array, ""], loss: Float[Array, ""]
    ) -> tuple[PyTree, PyTree]:
        """The next weights and state."""
        updates, after = self._at(rate).update(grads, self._unpack(state), params, value=loss)
        if not self._plain:  # Weight decay must leave alone what is not trained: the embedding's frequencies.
            updates = jax.tree.map(lambda update, grad: update * jnp.any(grad != 0), updates, grads)
        after = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), self._pack(after), state)
        return optax.apply_updates(params, updates), after

    def _at(self, rate: Array | float) -> optax.GradientTransformationExtraArgs:
        settings, takes = self._config.optimizer, _parameters(self._build)
        # Adam's defaults are not those of others that call theirs by the same names.
        changed = {name: settings[name] for name, default in ADAM.items() if settings[name] != default}
        known = changed | {f"adam_{name}": value for name, value in changed.items()}
        if self._build is optax.contrib.muon:
            known |= {"muon_weight_dimension_numbers": _kernels_as_matrices, "consistent_rms": _MUON_RMS}
        arguments = {name: value for name, value in known.items() if name in takes}
        return optax.with_extra_args_support(self._build(rate, **arguments | settings.options.to_dict()))

    def _pack(self, state: PyTree) -> PyTree:
        if self._plain:
            return state[0]  # Adam's count and moments; the rest of optax's chain holds nothing.
        leaves = jax.tree.leaves_with_path(state)
        return {_name(path): jax.random.key_data(leaf) if _is_key(leaf) else leaf for path, leaf in leaves}

    def _unpack(self, packed: PyTree) -> PyTree:
        def unpack(path: tuple[Any, ...], like: Any) -> Array:
            return jax.random.wrap_key_data(packed[_name(path)]) if _is_key(like) else packed[_name(path)]

        return (
            (packed, *self._template[1:]) if self._plain else jax.tree.map_with_path(unpack, self._template)
        )

    def _explained(self) -> contextlib.AbstractContextManager[None]:
        return _explained(f"optimizer.name={self._config.optimizer.name}", "optimizer.options", self._build)


def _kernels_as_matrices(params: PyTree) -> PyTree:
    """Left to itself, Muon would hand every convolution to Adam, and take only the kernels of two axes."""

    def axes(leaf: Array) -> optax.contrib.MuonDimensionNumbers | None:
        last = leaf.ndim - 1
        return optax.contrib.MuonDimensionNumbers(tuple(range(last)), last) if last > 0 else None

    return jax.tree.map(axes, params)


def _name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="-") or "state"


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)
