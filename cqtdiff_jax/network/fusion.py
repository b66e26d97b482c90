"""The released home of `tuned.fusion`."""

from cqtdiff_jax.network.tuned.fusion import after, computed_once, gradients_in_order

__all__ = ["after", "computed_once", "gradients_in_order"]
