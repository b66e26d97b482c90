"""CQT-Diff+ in JAX: fill gaps in music with a diffusion model on a constant-Q transform."""

import importlib
from typing import TYPE_CHECKING, Any

from cqtdiff_jax._moved import forward_moved_modules
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.loaded_code import watch_imports

if TYPE_CHECKING:
    from cqtdiff_jax.inference.pure import inpaint_windows
    from cqtdiff_jax.models import load_model
    from cqtdiff_jax.repair import inpaint
    from cqtdiff_jax.training.loop import train

__all__ = ["InputError", "inpaint", "inpaint_windows", "load_model", "train"]

watch_imports()
forward_moved_modules()

# Imported on first use, so that `cqtdiff --help` does not wait for JAX.
_HOMES = {
    "inpaint": "repair",
    "inpaint_windows": "inference.pure",
    "load_model": "models",
    "train": "training.loop",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
