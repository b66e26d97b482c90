"""The autoregressive baselines, LPC and Janssen's method, and the steps that they are made of."""

from cqtdiff_jax.dsp.ar_fill import default_context, extrapolate, janssen, lpc
from cqtdiff_jax.dsp.ar_fit import burg
from cqtdiff_jax.dsp.ar_interpolation import interpolate

__all__ = ["burg", "default_context", "extrapolate", "interpolate", "janssen", "lpc"]
