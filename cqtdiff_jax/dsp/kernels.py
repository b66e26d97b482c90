"""The recursions that NumPy cannot vectorise, compiled by Numba.

Every inner loop runs forwards over contiguous slices, so that it becomes SIMD code. To that end a vector
that is also needed in reverse is stored twice: growing from the left, and mirrored, from the right.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, "_"]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL. Sums may be reordered, but NaN and infinity still count."""
    return _Kernel(inspect.unwrap(function))  # Numba cannot compile jaxtyping's check of shapes.


class _Kernel:
    """Numba is imported at the first call: loading it takes longer than mending a minute of clicks."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @functools.cached_property
    def compiled(self) -> Callable[..., Any]:
        import numba

        names = self._function.__globals__
        for name in self._function.__code__.co_names:  # Compiled code can call only compiled code.
            if isinstance(called := names.get(name), _Kernel):
                names[name] = called.compiled
        options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
        try:
            from cqtdiff_jax.dsp.kernel_cache import CheckedFiles

            cached: Any = numba.njit(cache=True, **options)(self._function)
            cached._cache._cache_file.__class__ = CheckedFiles
        # No folder can be written, or this Numba keeps its cache in another way.
        except (RuntimeError, ImportError, AttributeError):
            return numba.njit(**options)(self._function)
        return cached


@kernel
def _dot(u: Vector, v: Vector) -> float:
    total = 0.0
    for i in range(len(u)):
        total += u[i] * v[i]
    return total


@kernel
def _folded_dots(
    a: Vector, ja: Vector, u: Vector, ju: Vector, v: Vector, jv: Vector, odd: int
) -> tuple[float, float]:
    """a·u and a·v, from the first halves of each and of its mirror. An odd length's middle is in both."""
    with_u = with_v = 0.0
    for i in range(len(a)):
        with_u += a[i] * u[i] + ja[i] * ju[i]
        with_v += a[i] * v[i] + ja[i] * jv[i]
    return with_u - odd * a[-1] * u[len(a) - 1], with_v - odd * a[-1] * v[len(a) - 1]


@kernel
def _lattice(u: Vector, v: Vector, k: float) -> None:
    for i in range(len(u)):
        u[i], v[i] = u[i] + k * v[i], v[i] + k * u[i]


@kernel
def _subtract(out: Vector, u: Vector, s: float, v: Vector, t: float) -> None:
    for i in range(len(out)):
        out[i] -= s * u[i] + t * v[i]


@kernel
def burg_recursion(x: Vector, x_mirror: Vector, c: Vector) -> tuple[Vector, float]:
    """Burg's coefficients from the autocorrelation c[0 … order] of x, in O(order²).

    The symbols are those of Vos, "A Fast Implementation of Burg's Method" (2013). The second result is the
    share of x's energy that the model leaves, or 0 if rounding took a reflection coefficient out of (−1, 1).
    """
    n, size = len(x), len(c)
    a, a_mirror = np.zeros(size), np.zeros(size)
    g, g_mirror, r, r_mirror = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    a[0] = 1.0
    g[0] = 2 * c[0] - x[0] * x[0] - x[-1] * x[-1]
    g_mirror[-2] = r[-1] = r_mirror[0] = 2 * c[1]
    for m in range(2, size + 1):
        # Only the first half of each vector and of its mirror is kept: together they hold it all.
        i, half, odd, at = m - 1, (m + 1) // 2, m % 2, size - m
        a_i, ja_i, g_i, jg_i = a[:half], a_mirror[at : at + half], g[:half], g_mirror[at : at + half]
        if odd:
            a_i[-1], g_i[-1] = ja_i[-1], jg_i[-1]
        energy, cross = _folded_dots(a_i, ja_i, g_i, jg_i, jg_i, g_i, odd)
        k = -cross / energy
        if not (energy > 0 and abs(k) < 1):
            break
        _lattice(a_i, ja_i, k)
        if m == size:
            a[m - half : m] = ja_i[::-1]
            return a, energy * (1 - k * k) / (2 * c[0])
        head, tail = x_mirror[n - m :], x[n - m :]
        forward, backward = _folded_dots(a_i, ja_i, head, x, tail, x_mirror, odd)
        for j in range(half):
            u, v = g_i[j], jg_i[j]
            g_i[j] = u + k * v - (forward * head[j] + backward * tail[j])
            jg_i[j] = v + k * u - (forward * x[j] + backward * x_mirror[j])
        _subtract(r[at + 1 : at + 1 + m // 2], x, x[i], x_mirror, x_mirror[i])
        _subtract(r_mirror[: m // 2], head[1:], x[i], tail[1:], x_mirror[i])
        r[at] = 2 * c[m]
        if odd:
            r_mirror[half - 1] = r[at + half - 1]
        g_mirror[at - 1] = _dot(a_i, r[at:]) + _dot(ja_i[: m // 2], r_mirror)
    return a, 0.0


@kernel
def _next_errors(f: Vector, b: Vector, k: float) -> tuple[float, float]:
    """One stage of the lattice in place, which leaves one pair fewer. Returns Σ f·b and Σ f² + b²."""
    cross = forward_energy = backward_energy = 0.0
    for i in range(len(f) - 1):
        forward, backward = f[i + 1] + k * b[i + 1], b[i] + k * f[i]
        f[i], b[i] = forward, backward
        cross += forward * backward
        forward_energy += forward * forward
        backward_energy += backward * backward
    return cross, forward_energy + backward_energy


@kernel
def burg_lattice(x: Vector, order: int, noise: float) -> Vector:
    """Burg's coefficients from x itself, in O(order·len(x)), with far less rounding than `burg_recursion`.

    White noise of the energy `noise` acts as an impulse would, whose prediction errors are the coefficients.
    """
    f, b = x.copy(), x.copy()
    a, a_mirror = np.zeros(order + 3), np.zeros(order + 3)
    a[-2] = a_mirror[-2] = 1.0
    k = 0.0
    for m in range(order + 1):
        cross, energy = _next_errors(f[: len(x) - m], b, k)
        noise_cross, noise_energy = _next_errors(a[order - m :], a_mirror[order - m :], k)
        energy += noise * noise_energy
        k = -2 * (cross + noise * noise_cross) / energy if energy > 0 else 0.0
    return a[: order + 1]


@kernel
def _four_dots(u: Vector, v: Vector) -> tuple[float, float, float, float]:
    """u·v, and the same with v's first one, two and three entries left out. u is read only once."""
    first = second = third = fourth = 0.0
    for i in range(len(u)):
        first += u[i] * v[i]
        second += u[i] * v[i + 1]
        third += u[i] * v[i + 2]
        fourth += u[i] * v[i + 3]
    return first, second, third, fourth


@kernel
def run_all_pole(x: Vector, weights: Vector) -> None:
    """Overwrite each sample of x past the first len(weights) with the weighted sum of those before it."""
    order = len(weights)
    early = max(order - 3, 0)  # These weights meet only samples from before a block of four.
    sums = 0.0, 0.0, 0.0, 0.0
    for i in range(order, len(x)):
        if (i - order) % 4 == 0:
            sums = _four_dots(weights[:early], x[i - order :])
        value = sums[(i - order) % 4]
        for j in range(early, order):
            value += weights[j] * x[i - order + j]
        x[i] = value if not abs(value) < 1e-150 else 0.0  # Subnormal numbers are slow.


@kernel
def durbin(c: Vector, c_mirror: Vector) -> tuple[Vector, float]:
    """The AR coefficients that have the autocovariance c, and the variance of their prediction error.

    That is NaN unless c's Toeplitz matrix is positive definite. Vectors are halved as in `burg_recursion`.
    """
    size = len(c)
    a, a_mirror, error = np.zeros(size), np.zeros(size), c[0]
    a[0] = 1.0
    for m in range(2, size + 1):
        half, at = (m + 1) // 2, size - m
        a_i, ja_i = a[:half], a_mirror[at : at + half]
        if m % 2:
            a_i[-1] = ja_i[-1]
        k = -(_dot(a_i, c_mirror[at:]) + _dot(ja_i[: m // 2], c)) / error
        if not abs(k) < 1:
            return a, np.nan
        _lattice(a_i, ja_i, k)
        error *= 1 - k * k
    a[size - size // 2 :] = a_mirror[: size // 2][::-1]
    return a, error
