"""Recipes by name. A model file holds only the name, so that loading one never runs code."""

import inspect

import jax

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.config import ModelConfig
from cqtdiff_jax.models.hinted.recipe import Hinted
from cqtdiff_jax.models.recipe import Recipe
from cqtdiff_jax.models.recipes.conditional import Conditional
from cqtdiff_jax.models.recipes.edm2 import Edm2
from cqtdiff_jax.models.recipes.flow import Flow
from cqtdiff_jax.models.recipes.paper import Paper

BUILT_IN: dict[str, type[Recipe]] = {
    "paper": Paper,
    "hinted": Hinted,
    "edm2": Edm2,
    "flow": Flow,
    "conditional": Conditional,
}
RECIPES = dict(BUILT_IN)


def register_recipe(name: str, recipe: type[Recipe]) -> None:
    """Let `config.model.recipe = name` select this subclass of `Recipe`."""
    if name in BUILT_IN:
        raise InputError(f"{name!r} is a built-in recipe; choose another name")
    if not (isinstance(recipe, type) and issubclass(recipe, Recipe)):
        raise InputError(f"register_recipe takes a name and a subclass of Recipe, not {recipe!r}")
    if inspect.isabstract(recipe):
        raise InputError(
            f"the recipe {name!r} must define {' and '.join(sorted(recipe.__abstractmethods__))}"
        )
    if RECIPES.get(name, recipe) is not recipe:
        jax.clear_caches()  # Programs are remembered by the name, and would still run the earlier class.
    RECIPES[name] = recipe


def recipe_of(config: ModelConfig) -> Recipe:
    if config.recipe not in RECIPES:
        raise InputError(
            f"unknown recipe {config.recipe!r} (known: {', '.join(RECIPES)}); call register_recipe first, "
            "or name the file that does with --variant"
        )
    return RECIPES[config.recipe](config)
