"""The model: a network between a CQT and its inverse, preconditioned to be a denoiser."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from cqtdiff_jax.accelerators import resolve_dtype
from cqtdiff_jax.diffusion.checks import same_shape
from cqtdiff_jax.diffusion.edm import Sigmas, Signals
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models import networks
from cqtdiff_jax.models.binding import BoundNetwork, initial_params
from cqtdiff_jax.models.config import ModelConfig
from cqtdiff_jax.models.recipe import Recipe
from cqtdiff_jax.models.recipes import BUILT_IN, recipe_of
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
    def recipe(self) -> Recipe:
        return recipe_of(self.config)

    parametrisation = recipe  # Its earlier name.

    @property
    def is_built_in(self) -> bool:
        """Whether the model runs no code of a user's."""
        name = self.config.network
        ours = name in (*networks.BUILT_IN_NETWORKS, NO_NETWORK) and networks.builder_of(name) is None
        return ours and self.config.recipe in BUILT_IN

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
        """D(x, σ), H_post included. `hints` are those of the recipe's `encode`, if it makes any."""
        x, sigma = jnp.asarray(x, jnp.float32), jnp.asarray(sigma, jnp.float32)
        if x.ndim != 2 or x.shape[1] != self.length or sigma.shape not in ((), x.shape[:1]):
            raise InputError(
                f"denoise takes x[batch, {self.length}] and sigma[batch]; got x{list(x.shape)} "
                f"and sigma{list(sigma.shape)}"
            )
        if hints is not None and self.recipe.defaults.without_hints is None:
            raise InputError("this model was not trained with hints; leave them out")
        if self.config.network == NO_NETWORK:
            return jnp.zeros_like(x)
        return _denoise(self, x, jnp.broadcast_to(sigma, x.shape[:1]), hints)

    def loss(self, batch: Mapping[str, Array], sigma: Sigmas, noise: Signals) -> Sigmas:
        """Each example's loss, with dropout off. `batch` stacks examples; its "audio" is the clean signal."""
        return self.training_loss(batch, sigma, noise, None)[0]

    def training_loss(
        self, batch: Mapping[str, Array], sigma: Sigmas, noise: Signals, keys: Array | None
    ) -> tuple[Sigmas, dict[str, Any]]:
        """`loss` with a random key for each example's dropout, and the network's variables after it."""
        network = BoundNetwork(self, keys)
        with self._computing("float32"):
            losses = self.recipe.loss(network, batch, sigma, noise)
        if jnp.shape(losses) != jnp.shape(sigma):
            raise InputError(
                f"the loss of recipe {self.config.recipe!r} must have one number for each example, "
                f"{list(jnp.shape(sigma))}; got {list(jnp.shape(losses))}"
            )
        return losses, network.variables

    @contextlib.contextmanager
    def _computing(self, dtype: str) -> Iterator[None]:
        # Left alone, accelerators round float32 products to bfloat16 or TF32.
        precision = jax.default_matmul_precision("highest" if dtype == "float32" else "default")
        with precision, options.using(options.Options(self.tuned, self.convolution, self.remat)):
            yield

    @property
    def _on_octaves(self) -> BoundNetwork:
        return BoundNetwork(self)


@jax.jit
def _denoise(model: Model, x: Signals, sigma: Sigmas, hints: Mapping[str, Array] | None) -> Signals:
    with model._computing("float32"):
        denoised = model.recipe.denoise(model._on_octaves, x, sigma, None if hints is None else dict(hints))
    return same_shape(denoised, x, f"the denoiser of recipe {model.config.recipe!r}")


def init_model(config: ModelConfig, key: Array) -> Model:
    """An untrained model."""
    return Model(initial_weights.initialise(functools.partial(initial_params, config), key), config)


def parameter_shapes(config: ModelConfig) -> dict[str, Any]:
    """The tree of `Model.params` with a `ShapeDtypeStruct` for each weight; nothing is computed."""
    return _shapes(config, type(recipe_of(config)), networks.builder_of(config.network))


@functools.lru_cache(maxsize=8)
def _shapes(config: ModelConfig, *_registered: object) -> dict[str, Any]:
    """A name may be registered again for other code, so that code is part of the cache's key."""
    return jax.eval_shape(functools.partial(initial_params, config), jax.ShapeDtypeStruct((2,), jnp.uint32))
