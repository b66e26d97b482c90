"""What a model file's config may ask for. A few damaged digits could otherwise cost hours or all memory."""

import math
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.config import ModelConfig

# Each is many times the paper's. For a list, the limit holds for every entry.
LARGEST = {
    "sample_rate": 768_000,
    "length": 2**22,
    "octaves": 16,
    "bins_per_octave": 512,
    "kaiser_beta": 100,
    "widths": 2**14,
    "layers": 64,
    "heads": 1024,
    "embedding_size": 2**14,
    "sigma_data": 1e6,
    "steps": 100_000,
}


def stored_config(values: Any, path: Path, weights: int) -> ModelConfig:
    """The config in the file at `path`, which has `weights` arrays. An error names the file."""
    try:
        if isinstance(values, Mapping):
            _check_ranges(values)
        config = ModelConfig.from_dict(values)
        if config.network == "unet" and sum(config.layers) > weights:
            raise InputError(f"it lists {sum(config.layers)} layers, but there are {weights} weights")
    except InputError as error:
        raise InputError(f"{path} has a bad config: {brief(error)}; copy or export it again") from error
    return config


def brief(text: object) -> str:
    """One short line, of what may quote any amount of a file."""
    return textwrap.shorten(str(text)[:1000], 200, placeholder="…")


def _check_ranges(values: Mapping[str, Any]) -> None:
    sampling = values.get("sampling")
    for name, value in (*values.items(), *(sampling.items() if isinstance(sampling, Mapping) else ())):
        for number in value if isinstance(value, list | tuple) else [value]:
            if isinstance(number, int | float) and name in LARGEST and not 0 <= number <= LARGEST[name]:
                raise InputError(f"{name} must be from 0 to {LARGEST[name]:,}, not {number!s:.20}")
            if isinstance(number, float) and math.isnan(number):
                raise InputError(f"{name} is not a number")
