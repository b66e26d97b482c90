"""Real FFTs of any length that also compile for a TPU.

A TPU turns an FFT whose length is no power of two into a dense matrix: 126 GB at the paper's window
length. There, long transforms are built from short ones. A CPU is twice as fast with a complex FFT of half
the length, and a GPU uses `jnp.fft` as it is.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

_LONGEST_DENSE = 4096


def rfft(x: Float[Array, "*batch length"]) -> Complex[Array, "*batch spectrum"]:
    length = x.shape[-1]
    if _is_direct(length):
        return jnp.fft.rfft(x)
    return lax.platform_dependent(
        x,
        default=jnp.fft.rfft,
        cpu=jnp.fft.rfft if length % 2 else _rfft_in_pairs,
        tpu=lambda x: composite_fft(x + 0j)[..., : length // 2 + 1],
    )


def irfft(spectrum: Complex[Array, "*batch spectrum"], length: int) -> Float[Array, "*batch length"]:
    # Back ends disagree on what an imaginary part at DC or Nyquist means.
    is_real = 2 * np.arange(length // 2 + 1) % length == 0
    spectrum = lax.complex(spectrum.real, jnp.where(is_real, 0, spectrum.imag))
    if _is_direct(length):
        return jnp.fft.irfft(spectrum, length)

    def from_short_transforms(spectrum: Array) -> Array:
        one_sided = _pad(spectrum.conj() * np.where(is_real, 1, 2).astype(np.float32), length)
        return composite_fft(one_sided).real / length

    plain = functools.partial(jnp.fft.irfft, n=length)
    return lax.platform_dependent(
        spectrum, default=plain, cpu=plain if length % 2 else _irfft_in_pairs, tpu=from_short_transforms
    )


def composite_fft(x: Complex[Array, "*batch length"]) -> Complex[Array, "*batch length"]:
    """`jnp.fft.fft`, from transforms that are short or a power of two long."""
    length = x.shape[-1]
    rows = next(n for n in range(math.isqrt(length), 0, -1) if length % n == 0)
    return _two_factor(x, rows) if _is_direct(rows) and _is_direct(length // rows) else _bluestein(x)


def _is_direct(length: int) -> bool:
    return length <= _LONGEST_DENSE or length.bit_count() == 1


def _rfft_in_pairs(x: Array) -> Array:
    """Even samples are the real parts of one signal, and odd samples its imaginary parts."""
    pairs = x.reshape(*x.shape[:-1], -1, 2)
    z = jnp.fft.fft(lax.complex(pairs[..., 0], pairs[..., 1]))
    return _untangle(jnp.concatenate([z, z[..., :1]], -1), -1j)


def _irfft_in_pairs(spectrum: Array) -> Array:
    z = jnp.fft.ifft(_untangle(spectrum, 1j)[..., :-1])
    return jnp.stack([z.real, z.imag], -1).reshape(*z.shape[:-1], -1)


def _untangle(z: Array, turn: complex) -> Array:
    """From the pairs' spectrum to the real signal's if `turn` is −i, and back if it is i."""
    share = (1 + turn * np.exp(turn * np.linspace(0, np.pi, z.shape[-1]))) / 2
    mirrored = z[..., ::-1].conj()
    return mirrored + share.astype(z.dtype) * (z - mirrored)


def _two_factor(x: Array, rows: int) -> Array:
    """One Cooley-Tukey split: FFTs down the columns, twiddles, FFTs along the rows."""
    length = x.shape[-1]
    columns = length // rows
    twiddles = np.exp(-2j * np.pi * np.outer(np.arange(rows), np.arange(columns)) / length)
    grid = jnp.fft.fft(x.reshape(*x.shape[:-1], rows, columns), axis=-2) * twiddles.astype(np.complex64)
    return jnp.fft.fft(grid).swapaxes(-1, -2).reshape(x.shape)


def _bluestein(x: Array) -> Array:
    """The DFT as a convolution with a chirp, for lengths with a large prime factor."""
    length = x.shape[-1]
    size = 1 << (2 * length - 2).bit_length()
    n = np.arange(length, dtype=np.int64)
    chirp = np.exp(-1j * np.pi * (n**2 % (2 * length)) / length)
    kernel = np.zeros(size, complex)
    kernel[n] = kernel[-n] = chirp.conj()
    chirp, response = chirp.astype(np.complex64), np.fft.fft(kernel).astype(np.complex64)
    return jnp.fft.ifft(jnp.fft.fft(_pad(x * chirp, size)) * response)[..., :length] * chirp


def _pad(x: Array, size: int) -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, size - x.shape[-1])])
