"""Our model format: one safetensors file of float32 weights, with the config as JSON in its header."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors
import safetensors.numpy

from cqtdiff_jax.atomic import atomic_path
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.binding import VARIABLES
from cqtdiff_jax.models.compiler_memory import trim_after_long_compiles
from cqtdiff_jax.models.config import LATER_FIELDS, ModelConfig
from cqtdiff_jax.models.model import Model, parameter_shapes
from cqtdiff_jax.models.storage.limits import brief, stored_config

FORMAT_VERSION = 2
"""Version 2 adds recipes, options and variables. A model that has none is still written as version 1."""
_HEADER_KEY = "cqtdiff"
_DEEPEST_WEIGHT = 64  # modules


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write `model` where `load_model` can open it. A file at `path` is replaced, atomically."""
    config = model.config.to_dict()
    newer = VARIABLES in model.params or any(name in config for name in LATER_FIELDS)
    header = json.dumps({"format_version": FORMAT_VERSION if newer else 1, "config": config})
    tensors = {name: np.asarray(w, np.float32, order="C") for name, w in flatten(model.params).items()}
    with atomic_path(path) as partial:
        partial.write_bytes(safetensors.numpy.save(tensors, {_HEADER_KEY: header}))


def read_native(path: Path, check_shapes: bool = True) -> Model:
    try:
        with safetensors.safe_open(path, "numpy") as file:
            header = json.loads((file.metadata() or {})[_HEADER_KEY])
            version, config = header["format_version"], header["config"]
            if version > FORMAT_VERSION:
                raise InputError(f"{path} has format version {version!s:.20}; upgrade cqtdiff-jax to open it")
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except InputError:
        raise
    # NumPy's part of safetensors raises TypeError or AttributeError for a dtype that it lacks.
    except (
        safetensors.SafetensorError,
        KeyError,
        TypeError,
        AttributeError,
        ValueError,
        RecursionError,
    ) as error:
        raise InputError(f"{path} is truncated or not a cqtdiff model; copy or export it again") from error
    return assemble(tensors, stored_config(config, path, len(tensors)), path, check_shapes)


def assemble(
    tensors: dict[str, np.ndarray], config: ModelConfig, path: Path, check_shapes: bool = True
) -> Model:
    """The model with these weights, once they are known to be finite and to fit `config`.

    Empties `tensors`, so that the weights are never in memory twice.
    """
    if check_shapes and Model({}, config).is_built_in:
        expected = {name: w.shape for name, w in flatten(parameter_shapes(config)).items()}
        for name in sorted(expected.keys() | tensors.keys()):
            found = tensors[name].shape if name in tensors else None
            if found != expected.get(name):
                raise InputError(
                    f"{path} does not fit its own config: weight {brief(name)} has shape {brief(found)}, "
                    f"expected {expected.get(name)}; is it a CQT-Diff+ model?"
                )
    params: dict[str, Any] = {}
    for name in list(tensors):
        *parents, leaf = name.split("/")
        node: Any = params
        for parent in parents[:_DEEPEST_WEIGHT]:
            node = node.setdefault(parent, {}) if isinstance(node, dict) else None
        if len(parents) > _DEEPEST_WEIGHT or not isinstance(node, dict) or leaf in node:
            raise InputError(f"{path} has no place for weight {brief(name)}; copy or export it again")
        node[leaf] = jax.device_put(_as_float32(tensors.pop(name), f"weight {brief(name)}", path))
    trim_after_long_compiles()
    return Model(params, config)


def _as_float32(weight: np.ndarray, name: str, path: Path) -> np.ndarray:
    if not jax.dtypes.issubdtype(weight.dtype, np.floating):
        raise InputError(f"{path} has {weight.dtype} in {name}; save the weights as float32")
    with np.errstate(over="ignore", invalid="ignore"):
        weight = np.asarray(weight, np.float32)
    if not np.isfinite(weight).all():
        raise InputError(f"{path} has NaN or infinity in {name}; use an earlier checkpoint")
    return weight


def flatten(params: Mapping[str, Any]) -> dict[str, Any]:
    """The leaves, by their paths joined with slashes."""
    leaves = jax.tree.leaves_with_path(params)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}
