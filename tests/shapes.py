"""Checking jaxtyping's dtypes and shapes on every call into the package. Other annotations are mypy's job."""

import typing
from pathlib import Path

import beartype
import jaxtyping

PACKAGE = Path(__file__).parents[1] / "cqtdiff_jax"


def install():
    """Call this before the package is imported."""
    parts = [path.stem for path in PACKAGE.iterdir()]
    jaxtyping.install_import_hook([f"cqtdiff_jax.{part}" for part in parts], "shapes.check_arrays")


def check_arrays(function):
    function.__annotations__ = {
        name: hint for name, hint in function.__annotations__.items() if _shaped(hint)
    }
    return beartype.beartype(function) if function.__annotations__ else function


def _shaped(hint):
    if isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray):
        hint.array_type = typing.Any  # JAX takes NumPy's arrays too, so only dtype and shape count.
        return True
    return sum(map(_shaped, typing.get_args(hint))) > 0
