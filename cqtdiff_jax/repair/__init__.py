"""Repairing recordings: the API, the engine, and the tasks for gaps, boxes and clipping."""

import importlib
from typing import TYPE_CHECKING, Any

from cqtdiff_jax.damage.gaps import Gap

if TYPE_CHECKING:
    from cqtdiff_jax.repair.declipping import declip
    from cqtdiff_jax.repair.repairer import Repairer, inpaint

__all__ = ["Gap", "Repairer", "declip", "inpaint"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that reading or detecting gaps does not wait for the solvers.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "declipping" if name == "declip" else "repairer"
    return getattr(importlib.import_module(f"{__name__}.{home}"), name)
