"""Networks by name. A model file holds only the name, so that loading one never runs code."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.config import ModelConfig

if TYPE_CHECKING:
    import flax.linen as nn

_BUILDERS: dict[str, Callable[[ModelConfig], "nn.Module"]] = {}


def register_network(name: str, build: Callable[[ModelConfig], "nn.Module"]) -> None:
    """Let `config.model.network = name` select the Flax module that `build(config)` returns.

    The module is called as `module(octaves, c_noise)`. The octaves run from low to high, each
    [batch, bins, frames, 2] for the real and imaginary parts, and it returns a list of the same shapes.
    In a hinted model it gets `hinted.INPUTS` channels for each level, and returns `hinted.OUTPUTS`.

    Whatever in it is built of `network.blocks` starts with the paper's weights and obeys `with_options`. If
    the module has a field `remat`, that follows the option too.
    """
    if name == "unet":
        raise InputError("'unet' is the built-in network; choose another name")
    _BUILDERS[name] = build


def build_network(config: ModelConfig, outputs: int, remat: bool) -> "nn.Module":
    if config.network == "unet":
        from cqtdiff_jax.network.unet import UNet

        return UNet(
            config.widths,
            config.layers,
            config.attention,
            config.heads,
            config.embedding_size,
            outputs,
            remat,
        )
    if config.network not in _BUILDERS:
        raise InputError(
            f"unknown network {config.network!r} (known: {', '.join(['unet', *_BUILDERS])}); call "
            "register_network first, or name the file that does with --variant"
        )
    network = _BUILDERS[config.network](config)
    return network.clone(remat=True) if remat and getattr(network, "remat", None) is False else network
