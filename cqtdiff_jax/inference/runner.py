"""Running a variant on many windows: batches of one size over all local devices, with one compile."""

import contextlib
import functools
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike
from jaxtyping import Float

from cqtdiff_jax.accelerators import compiler_options, is_out_of_memory
from cqtdiff_jax.cache import enable_compilation_cache
from cqtdiff_jax.diffusion import samplers
from cqtdiff_jax.diffusion.degradations import Degradation
from cqtdiff_jax.diffusion.samplers import State
from cqtdiff_jax.diffusion.variant import Variant
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.inference.traces import runs_our_source, traced_once
from cqtdiff_jax.models.model import Model

_LARGE_MODEL = 10_000_000  # weights
_BY_EXAMPLE, _SHARED = PartitionSpec("batch"), PartitionSpec()
_STATE = State(_BY_EXAMPLE, _BY_EXAMPLE, _SHARED)  # type: ignore[arg-type]


class Problem(NamedTuple):
    """A window or a batch in the model's own domain. In one run, all have the same fields and shapes."""

    seed: np.uint32
    y: np.ndarray | None = None
    """The observation; None draws from the prior."""
    damage: tuple[Any, ...] = ()
    """The arguments that make this window's degradation."""
    start: Float[np.ndarray, "*batch length"] | None = None
    """What the first noise is added to."""
    hints: dict[str, np.ndarray] | None = None


class Runner:
    """A model's weights on the devices, and the programs that sample it."""

    def __init__(self, model: Model, batch_size: int | None = None) -> None:
        enable_compilation_cache()
        devices = jax.local_devices()
        large = sum(w.size for w in jax.tree.leaves(model)) > _LARGE_MODEL
        if batch_size is None:
            batch_size = len(devices) * (1 if large or devices[0].platform == "cpu" else 8)
        devices = devices[:batch_size]
        self.batch_size = batch_size - batch_size % len(devices)
        self._mesh = Mesh(np.array(devices), ("batch",))
        with _if_memory_runs_out("for the model's weights; free the device, or choose a smaller model"):
            self._model = jax.device_put(model, NamedSharding(self._mesh, _SHARED))
        # Progress is reported between chunks of steps: a callback would keep the program out of JAX's cache.
        self._chunk = 2 if large and devices[0].platform == "cpu" else 8

    def run(
        self,
        variant: Variant,
        degradation: Callable[..., Degradation] | None,
        problems: Iterable[Problem],
        progress: Callable[[float], None] | None = None,
    ) -> Iterator[Float[np.ndarray, " length"]]:
        """Yield each problem's sample, in order. `progress` is told of each fraction of a window done.

        `degradation(*problem.damage)`, with the batch as their first axis, says how windows were observed.
        """
        problems = iter(problems)
        while batch := list(itertools.islice(problems, self.batch_size)):
            with _if_memory_runs_out(
                f"with {self.batch_size} windows at once; pass a smaller --batch-size "
                "(batch_size= in Python), or on an accelerator --dtype bfloat16"
            ):
                samples = self._run_batch(variant, degradation, batch, progress or (lambda _: None))
            yield from samples

    def _run_batch(
        self,
        variant: Variant,
        degradation: Callable[..., Degradation] | None,
        batch: list[Problem],
        progress: Callable[[float], None],
    ) -> np.ndarray:
        padded = batch + batch[:1] * (self.batch_size - len(batch))
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
        zeros = np.zeros((self.batch_size, self._model.length), np.float32)
        stacked, x = jax.device_put((stacked, zeros), NamedSharding(self._mesh, _BY_EXAMPLE))
        state = State(x, x, jax.device_put(np.float32(0), NamedSharding(self._mesh, _SHARED)))

        steps = len(variant.sigmas) - 1
        sigmas = np.pad(np.asarray(variant.sigmas, np.float32), (0, self._chunk))
        numbers = jax.tree.map(np.float32, variant)
        for first in range(0, steps, self._chunk):
            chunk = numbers.replace(sigmas=sigmas[first : first + self._chunk + 1])
            arguments = self._model, chunk, np.int32(first), np.int32(steps), stacked, state
            state = State(*_cached_program(self._mesh, degradation, arguments)(*arguments))
            state.x.block_until_ready()
            progress(len(batch) * min(self._chunk, steps - first) / steps)
        return np.asarray(state.x, np.float64)[: len(batch)]


@contextlib.contextmanager
def _if_memory_runs_out(advice: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(f"memory ran out {advice}") from error


_TRACED: dict[str, Callable[..., Any]] = {}


def _cached_program(
    mesh: Mesh, degradation: Callable[..., Degradation] | None, arguments: Any
) -> Callable[..., Any]:
    """The program; from a trace on disk where none of it is a user's code, whose changes we could not see."""
    model, variant, *_, batch, state = arguments
    names = [_own_name(function) for function in (degradation, variant.sampler, variant.conditioning)]
    if None in names or not model.is_built_in or jax.process_count() > 1 or not runs_our_source():
        return sampling_program(mesh, degradation)
    # The structure holds the model's config and its options, such as the dtype and the formulation.
    structure = str(jax.tree.structure((model, batch)))
    identity = repr((names, structure, jax.tree.map(np.shape, (variant.sigmas, batch, state)), mesh.size))
    if identity not in _TRACED:
        options = compiler_options(mesh.devices[0])
        _TRACED[identity] = traced_once(
            _advance(mesh, degradation), identity, *arguments, compiler_options=options
        )
    return _TRACED[identity]


def _own_name(function: Any) -> str | None:
    """The name of a top-level function of this package; None for anything else."""
    if function is None:
        return ""
    module, name = getattr(function, "__module__", None) or "", getattr(function, "__qualname__", "")
    own = module.startswith("cqtdiff_jax.") and getattr(sys.modules[module], name, None) is function
    return f"{module}.{name}" if own else None


@functools.cache
def sampling_program(mesh: Mesh, degradation: Callable[..., Degradation] | None) -> Any:
    """`(model, variant, first, steps, batch, state) -> state`: the steps of `variant.sigmas`, jitted."""
    return jax.jit(_advance(mesh, degradation), compiler_options=compiler_options(mesh.devices[0]))


def _advance(mesh: Mesh, degradation: Callable[..., Degradation] | None) -> Callable[..., State]:
    # Not `jit` alone, which would gather the whole batch on every device before each FFT.
    specs, steps = (_SHARED,) * 4 + (_BY_EXAMPLE, _STATE), functools.partial(take_steps, degradation)
    return jax.shard_map(steps, mesh=mesh, in_specs=specs, out_specs=_STATE, check_vma=False)


def take_steps(
    degradation: Callable[..., Degradation] | None,
    model: Model,
    variant: Variant,
    first: ArrayLike,
    steps: ArrayLike,
    batch: Any,
    state: State,
) -> State:
    """The steps of `variant.sigmas` for a batch of problems. They begin at step `first` of `steps` in all."""
    noise = samplers.gaussian_noise(batch.seed, model.length)
    x = variant.sigmas[0] * variant.temperature * noise(-1, 0)
    if batch.start is not None:
        x += batch.start
    state = state._replace(x=jnp.where(first == 0, x, state.x))

    denoiser: Any = functools.partial(model.denoise, hints=batch.hints)
    if degradation is not None:
        denoiser = variant.conditioning(denoiser, degradation(*batch.damage), batch.y, variant.xi)
        if not callable(denoiser):
            raise InputError("a conditioning must return a denoiser, a function of (x, sigma)")
    # A gradient through the sampler then keeps each evaluation's input, and not all its layers.
    denoiser = jax.checkpoint(denoiser, prevent_cse=False)
    gamma = samplers.churn_factor(variant.churn, steps)
    return samplers.advance(variant.sampler, denoiser, state, variant.sigmas, noise, gamma, first)[0]
