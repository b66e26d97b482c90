"""Networks by name. A model file holds only the name, so that loading one never runs code."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.config import ModelConfig

if TYPE_CHECKING:
    import flax.linen as nn


def _unet(config: ModelConfig, outputs: int) -> "nn.Module":
    from cqtdiff_jax.network.unet import UNet

    return UNet(config.widths, config.layers, config.attention, config.heads, config.embedding_size, outputs)


def _transformer(config: ModelConfig, outputs: int) -> "nn.Module":
    from cqtdiff_jax.network.transformer import OPTIONS, Transformer

    if unknown := sorted(config.network_options.keys() - OPTIONS):
        raise InputError(f"the transformer has no option {unknown[0]!r}; expected {', '.join(OPTIONS)}")
    return Transformer(**config.network_options, embedding_size=config.embedding_size, outputs=outputs)


BUILT_IN_NETWORKS = {"unet": _unet, "transformer": _transformer}
_BUILDERS: dict[str, Callable[[ModelConfig], "nn.Module"]] = {}


def register_network(name: str, build: Callable[[ModelConfig], "nn.Module"]) -> None:
    """Let `config.model.network = name` select the Flax module that `build(config)` returns.

    The module is called as `module(octaves, c_noise)`. The octaves run from low to high, each
    [batch, bins, frames, `Recipe.inputs`], and it returns a list of the same shapes with `Recipe.outputs`
    channels. In the paper's recipe both are 2, for the real and imaginary parts. Its own settings are
    `config.network_options`, and an argument `train`, `training` or `deterministic` tells it of training.

    Whatever in it is built of `network.blocks` starts with the paper's weights and obeys `with_options`. If
    the module has a field `remat` or `dtype`, that follows the option too.
    """
    if name == "unet":
        raise InputError("'unet' is the built-in network; choose another name")
    _BUILDERS[name] = build


def builder_of(name: str) -> Callable[[ModelConfig], "nn.Module"] | None:
    """What a user registered under this name. It comes before a network that was built in later."""
    return _BUILDERS.get(name)


def build_network(config: ModelConfig, outputs: int, remat: bool, dtype: str = "float32") -> "nn.Module":
    name = config.network
    if name not in _BUILDERS and name not in BUILT_IN_NETWORKS:
        raise InputError(
            f"unknown network {name!r} (known: {', '.join([*BUILT_IN_NETWORKS, *_BUILDERS])}); call "
            "register_network first, or name the file that does with --variant"
        )
    try:
        network = _BUILDERS[name](config) if name in _BUILDERS else BUILT_IN_NETWORKS[name](config, outputs)
    except (TypeError, KeyError) as error:
        options = dict(config.network_options)
        raise InputError(f"network {name!r} cannot be built with the options {options}: {error!r}") from error
    if remat and getattr(network, "remat", None) is False:
        network = network.clone(remat=True)
    if dtype != "float32" and "dtype" in getattr(network, "__dataclass_fields__", ()):
        network = network.clone(dtype=jnp.dtype(dtype))
    return network
