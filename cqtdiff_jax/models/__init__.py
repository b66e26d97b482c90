"""A model is a config and weights: making, saving and loading them."""

from cqtdiff_jax.models.config import ModelConfig
from cqtdiff_jax.models.model import Model, init_model
from cqtdiff_jax.models.networks import register_network
from cqtdiff_jax.models.recipe import Recipe
from cqtdiff_jax.models.recipes import register_recipe
from cqtdiff_jax.models.storage.loading import load_model
from cqtdiff_jax.models.storage.native import save_model

__all__ = [
    "Model",
    "ModelConfig",
    "Recipe",
    "init_model",
    "load_model",
    "register_network",
    "register_recipe",
    "save_model",
]
