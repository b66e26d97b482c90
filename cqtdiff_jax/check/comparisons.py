"""The CQT, the network, its gradients and an all-reduce on the devices, against a CPU's results."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from cqtdiff_jax import cqt
from cqtdiff_jax.accelerators import compiler_options
from cqtdiff_jax.cqt.transform import h_post_on_host
from cqtdiff_jax.models import Model, ModelConfig
from cqtdiff_jax.models.model import parameter_shapes
from cqtdiff_jax.training import hosts
from cqtdiff_jax.training.parallel import AXIS, Pmapped, all_devices

Errors = dict[str, float]
"""Relative errors in the 2-norm, each on the worst of this host's devices."""

TRANSFORM = ModelConfig()
# Small, but with every kind of layer, and wide enough for each formulation's main path.
NETWORK = ModelConfig(
    length=16384,
    octaves=2,
    bins_per_octave=12,
    widths=(32, 32),
    layers=(0, 2),
    attention=(False, False, True),
    heads=2,
    embedding_size=16,
)
_SIGMA = np.ones(1, np.float32)  # Far above σ_data, so that the denoiser's output is the network's.
_REDUCED_VALUES = 1 << 20


def transform() -> Errors:
    """At the paper's length, against NumPy in float64."""
    frame, x = TRANSFORM.frame, _noise(0, TRANSFORM.length)

    def there_and_back(x: Array) -> tuple[list[Array], Array]:
        octaves = cqt.forward(frame, x)
        return octaves, cqt.inverse(frame, octaves)

    octaves, back = _on_each_device(there_and_back, x)
    spectrum = np.fft.fft(x.astype(float))
    expected = [np.fft.ifft(spectrum[position] * window) for position, window in frame.analysis]
    return {
        "CQT": _worst(octaves, expected),
        "Inverse CQT": _worst(back, h_post_on_host(frame, x.astype(float))),
    }


def network(dtype: str) -> Errors:
    """Against the plain network in float32 on the CPU. Of the weights, the worst one's gradient counts."""
    model, x, dy = _example(NETWORK)
    results = _on_each_device(_with_gradients, model.with_options(dtype=dtype), x, dy)
    names = "Denoiser", "Input gradient", "Weight gradients"
    return dict(zip(names, map(_worst, results, _reference(NETWORK)), strict=True))


def all_reduce() -> Errors:
    """Over all devices of all hosts, as the training step does it. Each device adds values of its own."""
    devices = all_devices()
    parts = [_noise(i, _REDUCED_VALUES) for i, d in enumerate(devices) if d in jax.local_devices()]
    reduce = Pmapped(lambda _, part, __: jax.lax.psum(part, AXIS))
    total = reduce(hosts.replicate(np.float32(0)), np.stack(parts), np.zeros(len(parts), np.float32))
    copies = np.stack([shard.data for shard in total.addressable_shards])
    expected = sum(_noise(i, _REDUCED_VALUES).astype(float) for i in range(len(devices)))
    return {"All-reduce": _worst(copies, expected)}


def _example(config: ModelConfig) -> tuple[Model, np.ndarray, np.ndarray]:
    """A model whose gates are open, unlike a new one's; a signal; and a gradient of the output."""
    rng = np.random.default_rng(0)

    def draw(like: jax.ShapeDtypeStruct) -> np.ndarray:
        bound = np.sqrt(3 / np.prod(like.shape[:-1])) if like.ndim > 1 else 1
        return rng.uniform(-bound, bound, like.shape).astype(np.float32)

    model = Model(jax.tree.map(draw, parameter_shapes(config)), config)
    return model, _noise(1, config.length)[None], _noise(2, config.length)[None]


def _with_gradients(model: Model, x: Array, dy: Array) -> tuple[Array, Array, PyTree]:
    y, pull_back = jax.vjp(lambda x, model: model.denoise(x, _SIGMA), x, model)
    dx, gradients = pull_back(dy)
    return y, dx, gradients.params


@functools.cache
def _reference(config: ModelConfig) -> tuple[Array, Array, PyTree]:
    model, x, dy = _example(config)
    arguments = jax.device_put((model.with_options(tuned=False), x, dy), jax.local_devices(backend="cpu")[0])
    return jax.device_get(jax.jit(_with_gradients)(*arguments))


def _on_each_device(function: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """The results of this host's devices for the same arguments, along a new first axis."""
    devices = jax.local_devices()
    mesh = jax.sharding.Mesh(np.array(devices), (AXIS,))

    def with_axis(*arguments: Any) -> PyTree:
        return jax.tree.map(lambda result: result[None], function(*arguments))

    each = jax.shard_map(with_axis, mesh=mesh, in_specs=jax.P(), out_specs=jax.P(AXIS), check_vma=False)
    arguments = jax.device_put(arguments, jax.NamedSharding(mesh, jax.P()))
    return jax.device_get(jax.jit(each, compiler_options=compiler_options(devices[0]))(*arguments))


def _worst(by_device: PyTree, expected: PyTree) -> float:
    """The largest error of any array on any device; NaN if there is one."""
    errors = [
        np.linalg.norm(copy - wanted) / (np.linalg.norm(wanted) or 1)
        for copies, wanted in zip(jax.tree.leaves(by_device), jax.tree.leaves(expected), strict=True)
        for copy in copies
    ]
    return float(np.max(errors))


def _noise(seed: int, length: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(length, np.float32)
