"""Everything about a model but its weights."""

import dataclasses
import difflib
import json
from collections.abc import Mapping
from typing import Any, Self

from cqtdiff_jax.cqt.frame import Frame, design_frame
from cqtdiff_jax.diffusion.variant import Sampling
from cqtdiff_jax.errors import InputError

LATER_FIELDS = ("recipe", "recipe_options", "network_options")
"""The fields that came after version 1 of the model format."""


class FrozenOptions(dict[str, Any]):
    """Settings by name. They can be hashed, as all of a config must be for `jax.jit`."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


@dataclasses.dataclass(frozen=True)
class ModelConfig:
    """The defaults are the paper's `musicnet` model. Lists go by level, top octave first."""

    sample_rate: int = 44100
    length: int = 184184
    octaves: int = 8
    bins_per_octave: int = 64
    kaiser_beta: float = 1.0
    network: str = "unet"
    """"unet", "transformer", or a name given to `register_network`."""
    widths: tuple[int, ...] = (64, 64, 96, 96, 128, 128, 256, 256)
    layers: tuple[int, ...] = (2, 3, 4, 5, 6, 7, 8, 8)
    attention: tuple[bool, ...] = (False,) * 5 + (True,) * 4
    """A flag for each level, and then one for the bottleneck."""
    heads: int = 8
    embedding_size: int = 256
    sigma_data: float = 0.063
    hinted: bool = False
    """An older way to say `recipe="hinted"`."""
    sampling: Sampling = Sampling()  # noqa: RUF009 (it is frozen)
    """How the model is sampled unless a variant says otherwise."""
    recipe: str = "paper"
    """A built-in recipe, or a name given to `register_recipe`."""
    recipe_options: Mapping[str, Any] = FrozenOptions()
    network_options: Mapping[str, Any] = FrozenOptions()
    """The recipe's and the network's own settings: numbers, text, lists and dictionaries."""

    def __post_init__(self) -> None:
        if self.hinted and self.recipe not in ("paper", "hinted"):
            raise InputError(f"model.hinted chooses a recipe too; set it to False to use {self.recipe!r}")
        if self.hinted or self.recipe == "hinted":
            vars(self).update(hinted=True, recipe="hinted")
        for name in ("recipe_options", "network_options"):
            vars(self)[name] = _options(getattr(self, name), f"model.{name}")
        frames = self.frame.frames
        if not self.sigma_data > 0:
            raise InputError(f"model.sigma_data must be positive, not {self.sigma_data}")
        if self.network != "unet":
            return
        if self.network_options:
            raise InputError("the U-Net takes no model.network_options; set model.widths, layers and so on")
        for name, count in (("widths", 0), ("layers", 0), ("attention", 1)):
            if len(values := getattr(self, name)) != self.levels + count:
                need = f"{self.levels} levels" if self.levels < self.octaves else f"{self.octaves} octaves"
                raise InputError(f"model.{name} has {len(values)} entries; {need} need {self.levels + count}")
        if any(width <= 0 or width % 8 for width in self.widths):
            raise InputError(f"model.widths must be multiples of the norm's 8 groups; got {self.widths}")
        if min(self.layers) < 0 or min(self.heads, self.embedding_size) < 1:
            raise InputError(
                "model.layers must not be negative, and heads and embedding_size must be positive"
            )
        if frames != tuple(frames[0] << octave for octave in range(self.octaves)):
            raise InputError(
                f"the U-Net needs each octave to have twice the frames of the one below, but this CQT has "
                f"{list(frames)}; change model.length or bins_per_octave, or use fewer octaves"
            )

    @property
    def levels(self) -> int:
        """One for each octave. With fewer widths, the top octaves share a level if the recipe allows it."""
        from cqtdiff_jax.models.recipes import RECIPES

        # A stored model may be opened before its recipe is registered.
        joined = self.recipe not in RECIPES or RECIPES[self.recipe].joins_top_octaves
        return min(max(len(self.widths), 1), self.octaves) if joined else self.octaves

    @property
    def frame(self) -> Frame:
        return design_frame(
            self.sample_rate, self.length, self.octaves, self.bins_per_octave, self.kaiser_beta
        )

    def to_dict(self, every_field: bool = False) -> dict[str, Any]:
        """For JSON. Newer fields are left out where they add nothing, so stored results keep their keys."""
        values = dataclasses.asdict(self)
        implied = {"recipe": "hinted" if self.hinted else "paper"}
        for name in LATER_FIELDS:
            if not every_field and values[name] == implied.get(name, {}):
                del values[name]
            elif name != "recipe":
                values[name] = json.loads(json.dumps(values[name]))
        return values

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """From JSON or a `ConfigDict`. What is left out keeps its default."""
        return _parse(cls, values, "model")


def _options(values: Any, path: str) -> FrozenOptions:
    def frozen(value: Any, path: str) -> Any:
        if isinstance(value, list | tuple):
            return tuple(frozen(item, path) for item in value)
        if isinstance(value, str | int | float | None):
            return value
        if not hasattr(value, "items"):
            raise InputError(f"{path} must be a number, text, a list or a dictionary, not {value!r}")
        return _options(value, path)

    if not hasattr(values, "items"):
        raise InputError(f"{path} must be a dictionary, not {values!r}")
    return FrozenOptions({str(name): frozen(value, f"{path}.{name}") for name, value in values.items()})


def _parse(kind: type, values: Any, path: str) -> Any:
    if not hasattr(values, "items"):
        raise InputError(f"{path} must be a dictionary, not {values!r}")
    defaults = {field.name: field.default for field in dataclasses.fields(kind)}
    for name in values:
        if name not in defaults:
            close = difflib.get_close_matches(name, defaults, 1) or list(defaults)
            raise InputError(f"{path} has no field {name!r}; expected {', '.join(close)}")
    return kind(**{name: _like(defaults[name], value, f"{path}.{name}") for name, value in values.items()})


def _like(default: Any, value: Any, path: str) -> Any:
    """`value` in the type of `default`, if that loses nothing."""
    if dataclasses.is_dataclass(default):
        return _parse(type(default), value, path)
    if isinstance(default, FrozenOptions):
        return value
    if isinstance(default, tuple) and isinstance(value, list | tuple):
        return tuple(_like(default[0], item, path) for item in value)
    try:
        if (converted := type(default)(value)) == value:
            return converted
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{path} must be of type {type(default).__name__}, not {value!r}")
