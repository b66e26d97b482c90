"""A variant: one choice of sampler, conditioning, schedule and numbers, from a preset or a config file."""

import dataclasses
import difflib
import functools
import numbers
import os
import runpy
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from cqtdiff_jax.diffusion import edm
from cqtdiff_jax.diffusion.checks import check_arguments
from cqtdiff_jax.diffusion.conditioning import CONDITIONINGS, Conditioning, pigdm
from cqtdiff_jax.diffusion.samplers import SAMPLERS, Sampler
from cqtdiff_jax.errors import InputError


@dataclasses.dataclass(frozen=True)
class Sampling:
    """A variant by names and numbers, as a model file stores its own. The defaults are the paper's."""

    sampler: str = "heun"
    conditioning: str = "guidance"
    steps: int = 70
    sigma_max: float = 1.0
    sigma_min: float = 1e-4
    rho: float = 13.0
    churn: float = 10.0
    xi: float = 0.25
    hints: bool = True
    """Whether a hinted model gets its hints. Without them it is a prior, and conditioning does the work."""
    warm_start: bool = False
    """Whether sampling starts from Janssen's fill plus noise, and not from noise alone."""
    temperature: float = 1.0
    """Scales the starting noise."""


class Defaults(NamedTuple):
    """All that a variant takes from a model."""

    sampling: Sampling
    sigma_data: float
    without_hints: Mapping[str, Any] | None = None
    """What changes in `sampling` when the hints are left out. None if the model takes none."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Variant:
    """A pytree: its numbers are leaves, so they change without a recompile and `jax.vmap` sweeps them."""

    sampler: Sampler = dataclasses.field(metadata={"static": True})
    conditioning: Conditioning = dataclasses.field(metadata={"static": True})
    degradation: Callable[..., Any] | None = dataclasses.field(metadata={"static": True})
    """What `cqtdiff evaluate` damages excerpts with, in place of gaps."""
    hints: bool = dataclasses.field(metadata={"static": True})
    warm_start: bool = dataclasses.field(metadata={"static": True})
    sigmas: Float[np.ndarray, "*sweep steps_plus_1"]
    churn: float
    xi: float
    temperature: float

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


# The gap SDR and MOS of the paper's settings on `piano`, in 24 evaluations for their 139 (docs/results.md).
_LEAN = Sampling(sampler="euler", steps=24, sigma_max=0.18, sigma_min=4e-4, rho=4.0, xi=0.55, hints=False)

# The first σ stays the model's own.
_KRIGING = {
    "conditioning": "kriging",
    "sampler": "ancestral",
    "steps": 8,
    "sigma_min": 3e-4,
    "rho": 5.0,
    "churn": 0.0,
    "hints": False,
    "warm_start": True,
}

# What each preset changes in a model's own settings.
PRESETS: dict[str, Callable[[Sampling], dict[str, Any]]] = {
    "default": lambda own: {},
    # Guidance needs the churn, whose noise a multistep method amplifies.
    "fast": lambda own: {"sampler": "euler" if own.churn else "dpmpp_2m", "steps": (own.steps + 1) // 2},
    "thorough": lambda own: {"steps": 2 * own.steps},
    "paper": lambda own: {**dataclasses.asdict(Sampling()), "hints": False},
    "lean": lambda own: dataclasses.asdict(_LEAN),
    "kriging": lambda own: dict(_KRIGING),
    "similarity": lambda own: {"conditioning": "similarity"},
}

_STRENGTHS = ("churn", "xi", "temperature")  # These may be 0.
_DROWNING_NOISE = 15  # times σ_data

VariantLike = Variant | Mapping[str, Any] | str | os.PathLike[str] | None


def load_variant(variant: VariantLike, model: Any, steps: int | None = None) -> Variant:
    """A preset's name, a config file or a dictionary of settings, applied over the model's own settings."""
    run_file(variant)
    return make_variant(variant, model.recipe.defaults, steps, {})


def run_file(variant: VariantLike) -> None:
    """If `variant` is a config file, run it. It may register the model's recipe."""
    if isinstance(variant, str | os.PathLike):
        _changes(variant, Sampling())


def make_variant(
    variant: VariantLike, defaults: Defaults, steps: int | None, task: Mapping[str, Any]
) -> Variant:
    """As `load_variant`, with a task's settings between the model's and the variant's."""
    if steps is not None:
        _check_number("steps", steps)
    if isinstance(variant, Variant):
        return variant if steps is None else variant.replace(sigmas=_stretch(variant.sigmas, steps))
    own, without_hints = defaults.sampling, defaults.without_hints
    asked = {**task, **_changes(variant, own)}
    if without_hints and own.hints and (not asked.get("hints", True) or asked.get("degradation")):
        own = dataclasses.replace(own, hints=False, **without_hints)
    own = dataclasses.replace(own, **task)
    settings: dict[str, Any] = {**dataclasses.asdict(own), "sigmas": None, "degradation": None}
    for name, value in _changes(variant, own).items():
        if name not in settings:
            raise InputError(_unknown("setting", name, settings))
        settings[name] = value
    for name in ("steps", "sigma_max", "sigma_min", "rho", *_STRENGTHS):
        _check_number(name, settings[name])
    for name in ("hints", "warm_start"):
        if not isinstance(settings[name], bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {settings[name]!r}")
    if settings["degradation"] is not None:
        check_arguments("degradation", settings["degradation"])

    conditioning = _function("conditioning", settings["conditioning"], CONDITIONINGS)
    return Variant(
        sampler=_function("sampler", settings["sampler"], SAMPLERS),
        conditioning=_pigdm_for(defaults.sigma_data) if conditioning is pigdm else conditioning,
        degradation=settings["degradation"],
        hints=bool(settings["hints"]) and without_hints is not None,
        warm_start=bool(settings["warm_start"]),
        sigmas=_schedule(settings, steps),
        **{name: float(settings[name]) for name in _STRENGTHS},
    )


def shortened(variant: Variant, defaults: Defaults) -> Variant:
    """A hinted model's own variant without the steps that cannot reach its result. Any other is left alone.

    If even the last evaluation's noise drowns x, that evaluation takes its fill from the hints, whatever the
    earlier ones found. Leaving them out moves the bundled model's fills by about −55 dB.
    """
    if not variant.hints or defaults.sampling.sigma_min < _DROWNING_NOISE * defaults.sigma_data:
        return variant
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(variant)):
        return variant

    def identity(of: Variant) -> tuple[object, object]:
        leaves, structure = jax.tree.flatten(of)
        return structure, [np.asarray(leaf, np.float32).tolist() for leaf in leaves]

    is_own = identity(variant) == identity(make_variant(None, defaults, None, {}))
    return variant.replace(sigmas=np.asarray(variant.sigmas)[-2:]) if is_own else variant


def _changes(variant: Any, own: Sampling) -> Mapping[str, Any]:
    if variant is None:
        return {}
    if isinstance(variant, str) and variant in PRESETS:
        return PRESETS[variant](own)
    if isinstance(variant, str | os.PathLike):
        path = Path(variant)
        if not path.is_file():
            raise InputError(_unknown("variant", str(variant), PRESETS) + ", or the path of a config file")
        return _read_config(path.resolve(), path.read_bytes())
    if not hasattr(variant, "items"):
        raise InputError(
            f"a variant is a preset's name, a config file or a dictionary; got {type(variant).__name__}"
        )
    return dict(variant.items())


@functools.cache
def _read_config(path: Path, _source: bytes) -> dict[str, Any]:
    """Runs once for each version of a file, so that its functions stay the same objects for `jax.jit`."""
    try:
        names = runpy.run_path(str(path))
        get_config = names.get("get_variant", names.get("get_config"))
        config = get_config() if callable(get_config) else None
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} failed to run: {type(error).__name__}: {error}") from error
    if config is None or not hasattr(config, "items"):
        raise InputError(f"{path} must define get_config(), returning a dictionary or ConfigDict of settings")
    # A training config with no get_variant() is named only for the network or recipe that it registers.
    return {} if "model" in config and "optimizer" in config else dict(config.items())


def _schedule(settings: Mapping[str, Any], steps: int | None) -> np.ndarray:
    if settings["sigmas"] is None:
        ends = settings["sigma_max"], settings["sigma_min"]
        if ends[0] <= ends[1]:
            raise InputError(f"sigma_max must be above sigma_min; got {ends[0]} and {ends[1]}")
        return edm.schedule(steps or settings["steps"], *ends, settings["rho"])
    try:
        sigmas = np.asarray_chkfinite(settings["sigmas"], np.float32)
    except (TypeError, ValueError):
        sigmas = np.zeros(0, np.float32)
    if sigmas.ndim != 1 or len(sigmas) < 2 or sigmas[-1] != 0 or not (np.diff(sigmas) < 0).all():
        raise InputError("sigmas must be one falling array that ends in 0, as `schedule` returns")
    return sigmas if steps is None else _stretch(sigmas, steps)


def _stretch(sigmas: np.ndarray, steps: int) -> np.ndarray:
    """The same curve of ln σ in another number of steps."""
    curve = np.interp(np.linspace(0, 1, steps), np.linspace(0, 1, len(sigmas) - 1), np.log(sigmas[:-1]))
    return np.append(np.exp(curve), 0).astype(np.float32)


@functools.cache
def _pigdm_for(sigma_data: float) -> Conditioning:
    return functools.partial(pigdm, sigma_data=sigma_data)


def _function(kind: str, value: Any, known: Mapping[str, Any]) -> Any:
    if callable(value):
        check_arguments(kind, value)
        return value
    if not isinstance(value, str) or value not in known:
        raise InputError(_unknown(kind, value, known) + ", or a function")
    return known[value]


def _check_number(name: str, value: Any) -> None:
    if name == "steps":
        if not isinstance(value, numbers.Integral) or not 1 <= int(value) <= 100_000:
            raise InputError(f"steps must be a whole number from 1 to 100000, not {value!r}")
        return
    may_be_zero = name in _STRENGTHS
    number = float(value) if isinstance(value, numbers.Real) else np.nan
    if not (number > 0 or (may_be_zero and number == 0)) or (number == np.inf and name != "rho"):
        raise InputError(
            f"{name} must be a number {'of 0 or more' if may_be_zero else 'above 0'}, not {value!r}"
        )


def _unknown(kind: str, name: Any, known: Mapping[str, Any]) -> str:
    close = difflib.get_close_matches(str(name), known, 1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    return f"unknown {kind} {name!r}{hint}; expected one of {', '.join(known)}"
