"""Timing the formulations of the convolution on this host's first device."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cqtdiff_jax.accelerators import compiler_options
from cqtdiff_jax.network import options, tuned

# Rows, frames, channels and dilation, from the top, the middle and the bottom of the `musicnet` U-Net.
LAYERS = ((128, 1024, 64, 2), (320, 128, 128, 8), (448, 32, 256, 32))
_CPU_SHRINKS_BY = 8  # It takes that much fewer frames.
_LEAST_RUNS, _LEAST_SECONDS = 3, 0.3


def time_convolution(formulation: str, dtype: str) -> float:
    """The shortest time in seconds of those layers' convolutions, forward and both gradients."""
    device, rng = jax.local_devices()[0], np.random.default_rng(0)
    shrink = _CPU_SHRINKS_BY if device.platform == "cpu" else 1

    def normal(*shape: int) -> Array:
        return jax.device_put(rng.standard_normal(shape, np.float32).astype(jnp.dtype(dtype)), device)

    def with_gradients(x: Array, kernel: Array, dilation: int) -> tuple[Array, ...]:
        with options.using(options.Options(convolution=formulation)):
            y, pull_back = jax.vjp(lambda x, kernel: tuned.convolve(x, kernel, dilation), x, kernel)
        return pull_back(y)

    def all_layers(arguments: list[tuple[Array, Array]]) -> list[tuple[Array, ...]]:
        return [with_gradients(*pair, layer[3]) for pair, layer in zip(arguments, LAYERS, strict=True)]

    arguments = [(normal(1, rows, frames // shrink, c), normal(5, 3, c, c)) for rows, frames, c, _ in LAYERS]
    run = jax.jit(all_layers, compiler_options=compiler_options(device))
    jax.block_until_ready(run(arguments))
    times: list[float] = []
    while len(times) < _LEAST_RUNS or sum(times) < _LEAST_SECONDS:
        started = time.perf_counter()
        jax.block_until_ready(run(arguments))
        times.append(time.perf_counter() - started)
    return min(times)
