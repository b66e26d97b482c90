"""The recursions that NumPy cannot vectorise, compiled by Numba.

Every inner loop runs forwards over contiguous slices, so that it becomes SIMD code. To that end a vector
that is also needed in reverse is stored twice: growing from the left, and mirrored, from the right.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, "_"]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL. Sums may be reordered, but NaN and infinity still count."""
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    function = inspect.unwrap(function)  # Numba cannot compile jaxtyping's check of shapes.
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(**options)(function)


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
def burg_recursion(x: Vector, x_mirror: Vector, c: Vector) -> Vector:
    """Burg's coefficients from the autocorrelation c[0 … order] of x, in O(order²).

    The symbols are those of Vos, "A Fast Implementation of Burg's Method" (2013). If rounding takes a
    reflection coefficient out of (−1, 1), the stable model found so far is returned.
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
        stable = energy > 0 and abs(k) < 1
        if stable:
            _lattice(a_i, ja_i, k)
        if not stable or m == size:
            a[m - half : m] = ja_i[::-1]
            break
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
    return a


@kernel
def run_all_pole(x: Vector, weights: Vector) -> None:
    """Overwrite each sample of x past the first len(weights) with the weighted sum of those before it."""
    order = len(weights)
    for i in range(order, len(x)):
        value = _dot(weights, x[i - order : i])
        x[i] = value if not abs(value) < 1e-150 else 0.0  # Subnormal numbers are slow.


@kernel
def levinson(column_mirror: Vector, y: Vector) -> Vector:
    """Solve T·x = y, given the last row of the symmetric Toeplitz T. NaN unless T is positive definite."""
    n = len(y)
    a, a_mirror, x = np.zeros(n), np.zeros(n), np.zeros(n)
    a[0] = a_mirror[-1] = 1.0
    error = column_mirror[-1]
    x[0] = y[0] / error
    for m in range(2, n + 1):
        row, a_m, ja_m, x_m = column_mirror[n - m :], a[:m], a_mirror[n - m :], x[:m]
        k = -_dot(row, a_m) / error
        if not abs(k) < 1:
            x[0] = np.nan
            break
        error *= 1 - k * k
        step = (y[m - 1] - _dot(row, x_m)) / error
        for i in range(m):
            mirrored = ja_m[i] + k * a_m[i]
            a_m[i] += k * ja_m[i]
            ja_m[i] = mirrored
            x_m[i] += step * mirrored
    return x
