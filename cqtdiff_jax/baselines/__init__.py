"""The classical methods that the paper compares with. They need no model and no JAX."""

from collections.abc import Callable

from cqtdiff_jax.baselines.spain import aspain, aspain_l, spain_context
from cqtdiff_jax.dsp.ar_fill import default_context, janssen, lpc
from cqtdiff_jax.dsp.signals import Mask, Signal
from cqtdiff_jax.errors import InputError

__all__ = ["BASELINES", "context_samples"]

# Each is `fill(signal, known, sample_rate)`: one channel in, a copy with every unknown sample filled out.
BASELINES: dict[str, Callable[[Signal, Mask, int], Signal]] = {
    "lpc": lpc,
    "janssen": janssen,
    "aspain": aspain,
    "aspain-l": aspain_l,
}


def context_samples(name: str, sample_rate: int) -> int:
    """How many samples the baseline reads on each side of a gap."""
    if name not in BASELINES:
        raise InputError(f"there is no baseline {name!r}: choose one of {', '.join(BASELINES)}")
    if name in ("lpc", "janssen"):
        return default_context(sample_rate)
    return spain_context(sample_rate, learn=name == "aspain-l")
