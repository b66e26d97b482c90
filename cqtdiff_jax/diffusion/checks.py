"""Checks on users' own functions and what they return. They run before any compile."""

import inspect
from typing import Any

from jax import Array

from cqtdiff_jax.errors import InputError

_ARGUMENTS = {
    "sampler": ("denoiser", "x", "step"),
    "conditioning": ("denoiser", "degradation", "y", "xi"),
    "degradation": ("x",),
}


def check_arguments(kind: str, function: Any) -> None:
    try:
        inspect.signature(function).bind(*_ARGUMENTS[kind])
    except ValueError:  # It is built in, and has no signature to read.
        pass
    except TypeError:
        name = getattr(function, "__name__", function)
        raise InputError(
            f"a {kind} must be a function of ({', '.join(_ARGUMENTS[kind])}), which {name!r:.60} is not"
        ) from None


def takes_noise(denoiser: Any) -> bool:
    """Whether it has a parameter `noise` that is None by default. A user's may call σ by that name."""
    try:
        parameter = inspect.signature(denoiser).parameters.get("noise")
    except (TypeError, ValueError):
        return False
    return parameter is not None and parameter.default is None


def same_shape(result: Any, like: Array, what: str) -> Array:
    shape = getattr(result, "shape", None)
    if shape != like.shape:
        found = type(result).__name__ if shape is None else list(shape)
        raise InputError(f"{what} must return an array of shape {list(like.shape)}; got {found}")
    return result
