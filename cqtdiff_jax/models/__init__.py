"""A model is a config and weights: making, saving and loading them."""

from cqtdiff_jax.models.config import ModelConfig
from cqtdiff_jax.models.model import Model, init_model
from cqtdiff_jax.models.networks import register_network
from cqtdiff_jax.models.storage.loading import load_model
from cqtdiff_jax.models.storage.native import save_model

__all__ = ["Model", "ModelConfig", "init_model", "load_model", "register_network", "save_model"]
