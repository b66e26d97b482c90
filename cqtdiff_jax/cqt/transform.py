"""The transform, its inverse, and the filter that the two make together."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from cqtdiff_jax.cqt.fft import irfft, rfft
from cqtdiff_jax.cqt.frame import Frame
from cqtdiff_jax.errors import InputError


def forward(frame: Frame, x: Float[Array, "*batch length"]) -> list[Complex[Array, "*batch bins _frames"]]:
    """The octaves of `x`, low to high: the CQT in the paper's eq. 11."""
    spectrum = rfft(_checked(frame, x))
    octaves = []
    for position, window in frame.analysis:
        bands = _gather(spectrum, np.minimum(position, frame.length - position))
        negative = position > frame.length // 2
        if (negative & (window > 0)).any():
            bands = jnp.where(negative, bands.conj(), bands)
        octaves.append(jnp.fft.ifft(bands * window))
    return octaves


def inverse(
    frame: Frame, octaves: Sequence[Complex[Array, "*batch bins _frames"]]
) -> Float[Array, "*batch length"]:
    """The signal that these octaves stand for (ICQT in eq. 11): `inverse(forward(x))` is `h_post(x)`."""
    expected, given = [window.shape for _, window in frame.analysis], [c.shape[-2:] for c in octaves]
    if given != expected:
        raise InputError(f"this frame's octaves have the shapes {expected}, low to high; got {given}")
    batch = octaves[0].shape[:-2]
    entries = jnp.concatenate([jnp.fft.fft(c).reshape(*batch, -1) for c in octaves], axis=-1)
    spectrum = jnp.zeros((*batch, len(frame.response)), entries.dtype)
    for source, dual in frame.synthesis:
        padding = [(0, 0)] * len(batch) + [(0, len(frame.response) - len(dual))]
        spectrum += jnp.pad(_gather(entries, source) * dual, padding)
    return irfft(spectrum, frame.length)


def h_post(frame: Frame, x: Float[Array, "*batch length"]) -> Float[Array, "*batch length"]:
    """Remove what the transform cannot hold, the bass under its bands and a sliver at Nyquist (eq. 13)."""
    return irfft(rfft(_checked(frame, x)) * frame.response, frame.length)


def h_post_on_host(frame: Frame, x: Float[np.ndarray, "*batch length"]) -> Float[np.ndarray, "*batch length"]:
    """`h_post` in NumPy, which keeps float64 and compiles nothing."""
    return np.fft.irfft(np.fft.rfft(x) * frame.response, frame.length)


def _gather(x: Array, index: np.ndarray) -> Array:
    return x.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _checked(frame: Frame, x: Array) -> Array:
    x = jnp.asarray(x)
    if x.shape[-1:] != (frame.length,) or jnp.iscomplexobj(x):
        raise InputError(f"this frame takes real signals [..., {frame.length}]; got {x.dtype}{list(x.shape)}")
    return x.astype(jnp.promote_types(x.dtype, jnp.float32))
