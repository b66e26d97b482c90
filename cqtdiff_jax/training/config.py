"""Training configs: the paper's recipe, config files, overrides and their checks."""

import ast
import copy
import difflib
import json
import math
import runpy
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from cqtdiff_jax.accelerators import DTYPES
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.config import LATER_FIELDS, ModelConfig
from cqtdiff_jax.models.networks import build_network
from cqtdiff_jax.models.recipes import recipe_of
from cqtdiff_jax.training.examples import DEFAULT_AUGMENT
from cqtdiff_jax.training.optimizers import ADAM, find_optimizer, find_schedule

FOURIER_SCALE = 16.0  # The spread of the frequencies in the paper's embedding of σ.
# These hold the arguments of an optax function, a recipe or a network, so their names are not ours to know.
OPEN_FIELDS = (
    "optimizer.options.",
    "optimizer.schedule_options.",
    "model.recipe_options.",
    "model.network_options.",
)
# A config from before these fields meant what their defaults mean.
_LATER_FIELDS = {
    "init": ("fourier_scale",),
    "model": LATER_FIELDS,
    "optimizer": ("name", "options", "schedule", "schedule_options"),
    "checkpoint": ("keep_every",),
    "compute": ("peak_tflops", "shard_state"),
    "profile": ("first_step", "steps"),
}


def default_config() -> ConfigDict:
    """The paper's recipe on any folder of audio. docs/training.md explains each field."""
    return ConfigDict(
        {
            "seed": 0,
            "steps": 500_000,
            "batch_size": 4,  # over all devices and hosts
            "init_from": "",
            "init_weights_only": False,
            "init": {"fourier_scale": FOURIER_SCALE},
            "model": ModelConfig().to_dict(every_field=True),
            "augment": dict(DEFAULT_AUGMENT),
            "noise": {"sigma_min": 1e-5, "sigma_max": 10.0, "rho": 10.0},
            "optimizer": {
                "name": "adam",
                "options": {},
                "learning_rate": 2e-4,
                "warmup_steps": 10_000,
                "decay": "none",
                "schedule": "",
                "schedule_options": {},
                **ADAM,
                "clip_norm": 1.0,
            },
            "ema": {"rate": 0.9999, "rampup_examples": 10_000},
            "data": {
                "layout": "folder",
                "held_out": "",
                "weights": (),  # pairs of (sub-folder, share)
                "duration_power": 1.0,
                "speed_range": (1.0, 1.0),
                "silence_db": -70.0,
                "echo": 1,
                "echo_spacing": 64,
                "threads": 8,
            },
            "compute": {
                "dtype": "auto",
                "remat": False,
                "accumulate": 1,
                "shard_state": False,
                "peak_tflops": 0.0,
            },
            "log_every": 100,
            "max_skipped_steps": 20,
            "checkpoint": {"every": 1000, "keep": 3, "keep_every": 0},
            "evaluate": {"every": 5000, "examples": 64, "audio": 2, "gap_seconds": 0.2, "sampler_steps": 35},
            "profile": {"first_step": 0, "steps": 3},
        }
    )


def load_config(name_or_path: str, overrides: Iterable[str] = ()) -> ConfigDict:
    """Run a config file's `get_config()`, then apply overrides such as "optimizer.b2=0.99"."""
    path = _find(name_or_path)
    try:
        config = runpy.run_path(str(path))["get_config"]()
    except Exception as error:
        raise InputError(f"{path} gives no config through get_config(): {error!r}") from error
    if not isinstance(config, ConfigDict):
        raise InputError(f"get_config() in {path} must return default_config(), adjusted")
    config = with_later_fields(config)
    model = config.get("model", ConfigDict()).to_dict()
    for override in overrides:
        _override(config, override)
    check_config(config)
    if config.init_from and not config.init_weights_only and config.model.to_dict() != model:
        raise InputError(
            "init_from brings its own model settings; to change them, set init_weights_only=True"
        )
    return config


def with_later_fields(config: ConfigDict) -> ConfigDict:
    """A copy of a config that an earlier release may have stored, with the fields that came since."""
    config, defaults = copy.deepcopy(config), default_config()
    with config.unlocked():
        for group, names in _LATER_FIELDS.items():
            if group not in config:
                config[group] = {}
            config[group].update({name: defaults[group][name] for name in names if name not in config[group]})
    return config


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested fields by their dotted names."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def _find(name_or_path: str) -> Path:
    if Path(name_or_path).is_file():
        return Path(name_or_path)
    package = Path(__file__).parents[1]
    folder = package / "_configs" if (package / "_configs").is_dir() else package.parent / "configs"
    named = {path.stem: path for path in sorted(folder.glob("[!_]*.py"))}
    # "configs/small.py" also works away from a checkout.
    if path := named.get(name_or_path.removeprefix("configs/").removesuffix(".py")):
        return path
    raise InputError(f"no config {name_or_path}; give a Python file or one of: {', '.join(named)}")


def _override(config: ConfigDict, override: str) -> None:
    key, equals, text = override.partition("=")
    if not equals:
        raise InputError(f"cannot read the override {override!r}; write FIELD=VALUE, as in batch_size=8")
    if key.startswith(OPEN_FIELDS):
        part, group, name = key.split(".", 2)
        if "." in name:
            raise InputError(f"cannot set {key}; give the whole of {name.partition('.')[0]} as a dictionary")
        config[part][group] = ConfigDict(config[part][group].to_dict() | {name: _literal(text)})
        return
    fields = flatten(config.to_dict())
    if f"{key}." in OPEN_FIELDS:
        raise InputError(f"set each of {key} by its name, as in {key}.NAME=VALUE")
    if key not in fields:
        raise InputError(_unknown_field(key, fields))
    old, new = fields[key], text if isinstance(fields[key], str) else _literal(text)
    if type(old) is float and type(new) is int:
        new = float(new)
    elif type(old) is int and type(new) is float and new.is_integer():
        new = int(new)
    elif isinstance(old, list | tuple) and isinstance(new, list | tuple):
        new = type(old)(new)
    if old is not None and type(new) is not type(old):
        raise InputError(f"{key} takes a value like {old!r}, not {text}")
    if key in ("model.recipe", "model.hinted"):  # Either says all, and replaces what the other said.
        config.model.recipe, config.model.hinted = "paper", False
    config.update_from_flattened_dict({key: new})


def _literal(text: str) -> Any:
    for parse in (ast.literal_eval, json.loads, float):
        try:
            return parse(text)
        except (ValueError, SyntaxError):
            continue
    return text


def _unknown_field(key: str, fields: Iterable[str]) -> str:
    close = [name for name in fields if name.endswith(f".{key}")] or difflib.get_close_matches(key, fields, 1)
    return f"the config has no field {key}; " + (
        f"did you mean {close[0]}?" if close else "see docs/training.md"
    )


_CHOICES = {
    "optimizer.decay": ("none", "cosine", "linear"),
    "data.layout": ("folder", "musicnet", "maestro"),
    "compute.dtype": DTYPES,
}
_POSITIVE = """init.fourier_scale steps batch_size log_every max_skipped_steps noise.sigma_min noise.sigma_max
    optimizer.learning_rate optimizer.eps data.echo data.echo_spacing data.threads checkpoint.every
    evaluate.examples evaluate.gap_seconds profile.steps"""
_NOT_NEGATIVE = """seed optimizer.warmup_steps ema.rampup_examples data.duration_power evaluate.every
    evaluate.audio compute.accumulate compute.peak_tflops profile.first_step checkpoint.keep_every"""


def check_config(config: ConfigDict) -> None:
    """Refuse misspelt, missing and senseless fields."""
    fields, known = flatten(config.to_dict()), flatten(default_config().to_dict())
    for key in sorted(fields.keys() ^ known.keys()):
        if key.startswith(("model.", *OPEN_FIELDS)):
            continue
        missing = f"the config lacks {key}; start from cqtdiff_jax.training.config.default_config()"
        raise InputError(missing if key in known else _unknown_field(key, known))

    def require(key: str, holds: bool, rule: str) -> None:
        if not holds:
            raise InputError(f"{key} is {fields[key]!r}; it must be {rule}")

    def positive(value: Any) -> bool:
        return isinstance(value, int | float) and 0 < value < math.inf

    for key, choices in _CHOICES.items():
        require(key, fields[key] in choices, f"one of {', '.join(choices)}")
    for key in _POSITIVE.split():
        require(key, positive(fields[key]), "positive")
    for key in _NOT_NEGATIVE.split():
        require(key, fields[key] >= 0, "0 or more")
    for key in ("optimizer.b1", "optimizer.b2", "ema.rate"):
        require(key, 0 <= fields[key] < 1, "at least 0 and under 1")
    for key in (key for key in fields if key.startswith("augment.")):
        require(key, 0 <= fields[key] <= 1, "a share of the examples, from 0 to 1")
    for key in ("noise.rho", "optimizer.clip_norm"):
        require(key, fields[key] > 0, "positive, or inf")
    for key in ("checkpoint.keep", "evaluate.sampler_steps"):
        require(key, fields[key] >= 2, "2 or more")
    for key in ("seed", "steps"):
        require(key, fields[key] < 2**31, "under 2**31")
    require("noise.sigma_max", config.noise.sigma_max > config.noise.sigma_min, "above noise.sigma_min")
    speeds = config.data.speed_range
    in_order = len(speeds) == 2 and all(map(positive, speeds)) and speeds[0] <= speeds[1]
    require("data.speed_range", in_order, "two rising factors, such as (0.9, 1.1)")
    for pair in config.data.weights:
        is_pair = isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[0], str)
        require("data.weights", is_pair and positive(pair[1]), "pairs such as (('piano', 2), ('voice', 1))")
    for key in (key for key in fields if key.startswith(OPEN_FIELDS)):
        rule = "a number, text or list; for more, see register_optimizer in docs/training.md"
        require(key, _fits_json(fields[key]), rule)
    find_optimizer(config.optimizer.name)
    if config.optimizer.schedule:
        find_schedule(config.optimizer.schedule)
    model = ModelConfig.from_dict(config.model.to_dict())
    outputs = recipe_of(model).outputs
    if model.network_options:
        build_network(model, outputs, remat=False)


def _fits_json(value: Any) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True
