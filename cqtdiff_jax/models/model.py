"""The model: a network between a CQT and its inverse, preconditioned to be a denoiser."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from cqtdiff_jax.accelerators import resolve_dtype
from cqtdiff_jax.diffusion.edm import Sigmas, Signals
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.config import ModelConfig
from cqtdiff_jax.models.hinted.parametrisation import Hinted
from cqtdiff_jax.models.networks import build_network
from cqtdiff_jax.models.paper import Paper
from cqtdiff_jax.models.parametrisation import Parametrisation
from cqtdiff_jax.network import initial_weights, options
from cqtdiff_jax.network.tuned.convolution import FORMULATIONS

NO_NETWORK = "no network"
"""The network's name in the config of a control."""

_STATIC = {"static": True}


def _formulation(name: str, setting: str) -> str:
    if name != "auto" and name not in FORMULATIONS:
        raise InputError(f"{setting} must be one of auto, {', '.join(FORMULATIONS)}; got {name!r}")
    return name


def _formulation_of_the_environment() -> str:
    return _formulation(os.environ.get("CQTDIFF_CONVOLUTION") or "auto", "CQTDIFF_CONVOLUTION")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A pytree whose leaves are the weights, so it can be an argument of `jax.jit`."""

    params: dict[str, Any] = dataclasses.field(repr=False)
    config: ModelConfig = dataclasses.field(metadata=_STATIC)
    dtype: str = dataclasses.field(default="float32", metadata=_STATIC)
    remat: bool = dataclasses.field(default=False, metadata=_STATIC)
    tuned: bool = dataclasses.field(default=True, metadata=_STATIC)
    convolution: str = dataclasses.field(default_factory=_formulation_of_the_environment, metadata=_STATIC)

    @property
    def length(self) -> int:
        return self.config.length

    @property
    def sample_rate(self) -> int:
        return self.config.sample_rate

    @property
    def parametrisation(self) -> Parametrisation:
        return parametrisation_of(self.config)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def with_options(
        self,
        dtype: str | None = None,
        remat: bool | None = None,
        tuned: bool | None = None,
        convolution: str | None = None,
    ) -> Self:
        """The same model, computed in another way. What is None stays as it is.

        Args:
            dtype: The network's arithmetic: "float32", "bfloat16", or "auto" for bfloat16 on an accelerator
                that has it. Weights, FFTs, σ, norms and the loss stay in float32.
            remat: Whether a gradient computes each layer again, in place of keeping its values.
            tuned: False gives the plain network of `network.ops`, which is slower but has a forward mode.
            convolution: The tuned network's formulation: "auto" for the device's own, "direct", "winograd",
                "folded" or "by_frames". A model starts with $CQTDIFF_CONVOLUTION, if that is set.
        """
        changes = {
            "dtype": None if dtype is None else resolve_dtype(dtype),
            "remat": remat,
            "tuned": tuned,
            "convolution": None if convolution is None else _formulation(convolution, "convolution"),
        }
        return self.replace(**{name: value for name, value in changes.items() if value is not None})

    def without_network(self) -> Self:
        """The control to score this model beside: its recipe and sampling, with the denoiser D = 0."""
        return self.replace(params={}, config=dataclasses.replace(self.config, network=NO_NETWORK))

    def denoise(self, x: Signals, sigma: Sigmas, hints: Mapping[str, Array] | None = None) -> Signals:
        """D(x, σ), H_post included. Only a hinted model takes `hints`; see `models.hinted.hints`."""
        x, sigma = jnp.asarray(x, jnp.float32), jnp.asarray(sigma, jnp.float32)
        if x.ndim != 2 or x.shape[1] != self.length or sigma.shape not in ((), x.shape[:1]):
            raise InputError(
                f"denoise takes x[batch, {self.length}] and sigma[batch]; got x{list(x.shape)} "
                f"and sigma{list(sigma.shape)}"
            )
        if hints is not None and self.parametrisation.defaults.without_hints is None:
            raise InputError("this model was not trained with hints; leave them out")
        if self.config.network == NO_NETWORK:
            return jnp.zeros_like(x)
        return _denoise(self, x, jnp.broadcast_to(sigma, x.shape[:1]), hints)

    def loss(self, batch: Mapping[str, Array], sigma: Sigmas, noise: Signals) -> Sigmas:
        """Each example's training loss. `batch["audio"]` is the clean signal, and the rest are hints."""
        with self._computing("float32"):
            return self.parametrisation.loss(self._on_octaves, batch, sigma, noise)

    @contextlib.contextmanager
    def _computing(self, dtype: str) -> Iterator[None]:
        # Left alone, accelerators round float32 products to bfloat16 or TF32.
        precision = jax.default_matmul_precision("highest" if dtype == "float32" else "default")
        with precision, options.using(options.Options(self.tuned, self.convolution, self.remat)):
            yield

    def _on_octaves(self, octaves: Sequence[Array], c_noise: Sigmas) -> list[Array]:
        outputs = self.parametrisation.outputs
        network = build_network(self.config, outputs, self.remat)
        with self._computing(self.dtype):
            results: Any = network.apply(
                {"params": self.params}, [c.astype(self.dtype) for c in octaves], c_noise
            )
        expected, given = [(*c.shape[:-1], outputs) for c in octaves], jax.tree.map(jnp.shape, results)
        if not isinstance(given, list | tuple) or list(given) != expected:
            raise InputError(f"network {self.config.network!r} must return octaves {expected}; got {given}")
        return [y.astype(jnp.float32) for y in results]


@jax.jit
def _denoise(model: Model, x: Signals, sigma: Sigmas, hints: Mapping[str, Array] | None) -> Signals:
    with model._computing("float32"):
        return model.parametrisation.denoise(model._on_octaves, x, sigma, hints)


def parametrisation_of(config: ModelConfig) -> Parametrisation:
    return (Hinted if config.hinted else Paper)(config)


def _initialiser(config: ModelConfig) -> Callable[[Array], dict[str, Any]]:
    kind = parametrisation_of(config)
    network = build_network(config, kind.outputs, remat=False)

    def initialise(key: Array) -> dict[str, Any]:
        levels = [jnp.zeros((1, *shape, kind.inputs)) for shape in kind.levels()]
        return dict(network.init(key, levels, jnp.zeros(1))["params"])

    return initialise


def init_model(config: ModelConfig, key: Array) -> Model:
    """An untrained model."""
    return Model(initial_weights.initialise(_initialiser(config), key), config)


@functools.lru_cache(maxsize=8)
def parameter_shapes(config: ModelConfig) -> dict[str, Any]:
    """The tree of `Model.params` with a `ShapeDtypeStruct` for each weight; nothing is computed."""
    return jax.eval_shape(_initialiser(config), jax.ShapeDtypeStruct((2,), jnp.uint32))
