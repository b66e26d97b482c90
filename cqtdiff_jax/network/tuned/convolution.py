"""The 5×3 convolution, which is nearly all of the network's work: its gradients, and which way to take."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cqtdiff_jax.network import ops, options
from cqtdiff_jax.network.ops import ByChannel, Inputs, Kernel, Outputs
from cqtdiff_jax.network.ops import Features as Features
from cqtdiff_jax.network.tuned import cpu, gpu, tpu
from cqtdiff_jax.network.tuned.fusion import after, computed_once
from cqtdiff_jax.network.tuned.twins import precision_of, twin_of

Convolve = Callable[[Array, Array, int], Array]


class Formulation(NamedTuple):
    convolve: Convolve
    """Of x, the kernel and the dilation. With the kernel flipped, it also gives the gradient of x."""
    kernel_gradient: Convolve
    """Of x, the output's gradient and the dilation."""


def _transposed(convolve: Convolve) -> Convolve:
    def kernel_gradient(x: Inputs, dy: Outputs, dilation: int) -> Kernel:
        like = jnp.zeros_like(x, shape=(5, 3, x.shape[3], dy.shape[3]))
        return jax.linear_transpose(lambda kernel: convolve(x, kernel, dilation), like)(dy)[0]

    return kernel_gradient


FORMULATIONS = {
    "direct": Formulation(ops.convolve, _transposed(ops.convolve)),
    "winograd": Formulation(cpu.convolve, cpu.kernel_gradient),
    "folded": Formulation(ops.convolve, gpu.kernel_gradient),
    "by_frames": Formulation(tpu.convolve, _transposed(tpu.convolve)),
}
DEFAULTS = {"cpu": "winograd", "gpu": "folded", "tpu": "by_frames"}
"""What "auto" means on each platform. Any other platform gets the GPU's."""


@twin_of(ops.convolve)
def convolve(x: Inputs, kernel: Kernel, dilation: int) -> Outputs:
    return _with_gradients(x, kernel, dilation, options.current().convolution)


@twin_of(lambda gate: (1.0, gate))
def split_gate(gate: ByChannel) -> tuple[Array | float, ByChannel]:
    """A layer's gate as two factors: one for its kernel's outputs, and one for the convolution's result."""
    if len(gate) > 1:
        return 1.0, gate
    return _split(gate)


@jax.jit
def _split(gate: ByChannel) -> tuple[ByChannel, ByChannel]:
    # XLA drops a product with ones, and the gradient of the ones.
    return lax.platform_dependent(gate, tpu=tpu.gate_in_kernel, default=lambda g: (jnp.ones_like(g), g))


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _with_gradients(x: Inputs, kernel: Kernel, dilation: int, name: str) -> Outputs:
    return _run("convolve", x, kernel, dilation, name)


def _forward(x: Any, kernel: Any, dilation: int, name: str) -> tuple[Array, tuple[Array | None, Array]]:
    # Guidance wants only the input's gradient, which does not need the input.
    saved = x.value if kernel.perturbed else None, kernel.value
    return _run("convolve", x.value, kernel.value, dilation, name), saved


def _backward(
    dilation: int, name: str, saved: tuple[Inputs | None, Kernel], dy: Outputs
) -> tuple[Inputs, Kernel | None]:
    x, kernel = saved
    dy = dy if x is None else computed_once(dy)
    # XLA's own input gradient is 30 times slower on a CPU inside a scan than this forward convolution.
    dx = _run("convolve", dy, _flipped(after(dy, kernel)), dilation, name)
    return dx, None if x is None else _run("kernel_gradient", x, dy, dilation, name)


_with_gradients.defvjp(_forward, _backward, symbolic_zeros=True)


@jax.jit
def _flipped(kernel: Array) -> Array:
    return kernel[::-1, ::-1].swapaxes(2, 3)


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def _run(step: str, x: Array, other: Array, dilation: int, name: str) -> Array:
    """One step of the formulation `name`."""

    def by(name: str) -> Callable[[Array, Array], Array]:
        return lambda x, other: getattr(FORMULATIONS[name], step)(x, other, dilation)

    with precision_of(x):
        if name != "auto":
            return by(name)(x, other)
        return lax.platform_dependent(
            x, other, cpu=by(DEFAULTS["cpu"]), tpu=by(DEFAULTS["tpu"]), default=by(DEFAULTS["gpu"])
        )
