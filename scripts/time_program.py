"""One row of measure_accelerator.py: a program of accelerator_programs.py, run on random weights and audio.

python scripts/time_program.py device|step|guided|kriging CONFIG [FIELD=VALUE ...]

It prints a line of JSON after each timed run, so that the last one stands if it is stopped.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import accelerator_programs as programs
import jax
import numpy as np
from ml_collections import ConfigDict

from cqtdiff_jax import diffusion
from cqtdiff_jax.accelerators import compiler_options, resolve_dtype
from cqtdiff_jax.cache import enable_compilation_cache
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.shards import take_own_chips
from cqtdiff_jax.network.tuned.convolution import DEFAULTS, FORMULATIONS
from cqtdiff_jax.training.config import load_config
from cqtdiff_jax.training.examples import make_example
from cqtdiff_jax.training.speed import example_flops, peak_flops
from cqtdiff_jax.training.start import weightless_model

_LEAST_RUNS, _LEAST_SECONDS = 3, 1.0
_GAP_SHARE = 0.05


class Work(NamedTuple):
    program: jax.stages.Compiled
    run: Callable[[], jax.Array]
    """One call of the program. It gives the loss or the audio."""
    units: int
    """The examples, evaluations or windows in a call."""
    passes: int
    """The network's passes in each unit. The gradients of the input and of the weights each count as one."""


def step(config: ConfigDict) -> Work:
    function, (state, batch, places) = programs.training_step(config, jax.local_devices()[:1])
    program = _compiled(function, (state, batch, places))
    weights = _weights(state.params)
    state = _zeros(state)._replace(params=weights, ema=weights)
    batch = {key: np.broadcast_to(value, batch[key].shape) for key, value in _example(config).items()}
    places = np.arange(places.size, dtype=places.dtype).reshape(places.shape)

    def run() -> jax.Array:
        nonlocal state
        state, loss = program(state, batch, places)
        return loss

    return Work(program, run, places.size, 3)


def guided(config: ConfigDict) -> Work:
    function, shapes = programs.guided_sampler(config, jax.local_devices()[:1])
    model, chunk, _, _, problem, state = shapes
    paper = jax.tree.map(np.float32, diffusion.load_variant("paper", model))
    chunk, steps = paper.replace(sigmas=paper.sigmas[: chunk.sigmas.size]), np.int32(len(paper.sigmas) - 1)
    audio, known = _window(model.length)
    problem = _zeros(problem)._replace(y=audio, damage=(known.astype(np.float32),))
    arguments = _placed((_weights(model), chunk, np.int32(0), steps, problem, _zeros(state)), shapes)
    program = _compiled(function, shapes)
    return Work(
        program, lambda: program(*arguments).x, 2 * (len(chunk.sigmas) - 1), 2
    )  # Heun has two stages.


def kriging(config: ConfigDict) -> Work:
    function, shapes = programs.kriging_window(config, jax.local_devices()[:1])
    model, _, _, seeds, _ = shapes
    variant = jax.tree.map(np.float32, diffusion.load_variant("kriging", model))
    arguments = _placed((_weights(model), *_window(model.length), _zeros(seeds), variant), shapes)
    program = _compiled(function, shapes)
    return Work(program, lambda: program(*arguments), 1, len(variant.sigmas) - 1)


def _compiled(function: Any, shapes: tuple[Any, ...]) -> jax.stages.Compiled:
    return function.lower(*shapes).compile(compiler_options(jax.local_devices()[0]))


def _weights(shapes: Any) -> Any:
    """None is zero, unlike a new model's gates: a chip draws less power on zeros, and may then run faster."""
    rng = np.random.default_rng(0)

    def draw(like: jax.ShapeDtypeStruct) -> np.ndarray:
        scale = np.prod(like.shape[:-1]) ** -0.5
        return (scale * rng.standard_normal(like.shape, np.float32)).astype(like.dtype)

    return jax.tree.map(draw, shapes)


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)


def _placed(arguments: Any, shapes: Any) -> Any:
    return jax.tree.map(lambda value, like: jax.device_put(value, like.sharding), arguments, shapes)


def _window(length: int) -> tuple[np.ndarray, np.ndarray]:
    """Noise with a gap in its middle, and which samples are known."""
    known = np.abs(np.linspace(-1, 1, length))[None] > _GAP_SHARE
    return 0.1 * known.astype(np.float32) * np.random.default_rng(1).standard_normal(
        length, np.float32
    ), known


def _example(config: ConfigDict) -> dict[str, np.ndarray]:
    model, rng = weightless_model(config), np.random.default_rng(1)
    return make_example(rng.normal(0, 0.1, model.length), model.config, config.augment.to_dict(), rng)


def describe_device(config: ConfigDict) -> None:
    device = jax.local_devices()[0]
    compiler_options(device)  # It refuses a card that cannot run.
    default = DEFAULTS.get(device.platform, DEFAULTS["gpu"])
    peak = 1e12 * config.compute.peak_tflops or peak_flops(device)
    words = (
        f"in {resolve_dtype(config.compute.dtype)} on one {device.device_kind}, with jax {jax.__version__}"
    )
    words += (
        f" and a peak of {peak / 1e12:g} TFLOP/s" if peak else " (set `compute.peak_tflops` for its peak)"
    )
    print(
        json.dumps({"words": words, "peak": peak, "convolutions": [*dict.fromkeys([default, *FORMULATIONS])]})
    )


def time_work(work: Work, config: ConfigDict) -> None:
    batch = {key: np.asarray(value)[None, None, None] for key, value in _example(config).items()}
    flops = work.passes * example_flops(weightless_model(config), batch) / 3
    memory: Any = work.program.memory_analysis()
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    size += memory.temp_size_in_bytes + memory.generated_code_size_in_bytes
    if not np.isfinite(work.run()).all():  # This first run also loads the program.
        sys.exit("the result is not finite; run `cqtdiff check`")
    times: list[float] = []
    while len(times) < _LEAST_RUNS or sum(times) < _LEAST_SECONDS:
        started = time.perf_counter()
        work.run().block_until_ready()
        times.append(time.perf_counter() - started)
        print(
            json.dumps({"seconds": np.median(times) / work.units, "bytes": size, "flops": flops}), flush=True
        )


def main(name: str, config_name: str, *overrides: str) -> None:
    take_own_chips()
    enable_compilation_cache()
    config = load_config(config_name, overrides)
    if name == "device":
        describe_device(config)
    else:
        time_work({"step": step, "guided": guided, "kriging": kriging}[name](config), config)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except InputError as error:
        sys.exit(str(error))
