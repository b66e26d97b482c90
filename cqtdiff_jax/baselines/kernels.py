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
            return numba.njit(cache=True, **options)(self._function)
        except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
            return numba.njit(**options)(self._function)


@kernel
def _dot(u: Vector, v: Vector) -> float:
    total = 0.0
    for i in range(len(u)):
        total += u[i] * v[i]
    return total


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
    g, g_mirror, r = np.zeros(size), np.zeros(size), np.zeros(size)
    a[0] = a_mirror[-1] = 1.0
    g[0] = g_mirror[-1] = 2 * c[0] - x[0] * x[0] - x[-1] * x[-1]
    g[1] = g_mirror[-2] = r[-1] = 2 * c[1]
    for i in range(1, size):
        m = i + 1
        a_i, ja_i, g_i, jg_i = a[:m], a_mirror[size - m :], g[:m], g_mirror[size - m :]
        energy = _dot(a_i, g_i)
        k = -_dot(ja_i, g_i) / energy
        if not (energy > 0 and abs(k) < 1):
            break
        _lattice(a_i, ja_i, k)
        if m == size:
            break
        _lattice(g_i, jg_i, k)
        head, tail = x_mirror[n - m :], x[n - m :]
        forward, backward = _dot(head, a_i), _dot(tail, a_i)
        _subtract(g_i, head, forward, tail, backward)
        _subtract(jg_i, x[:m], forward, x_mirror[:m], backward)
        _subtract(r[size - i :], x[:i], x[i], x_mirror[:i], x_mirror[i])
        r[size - m] = 2 * c[m]
        g[m] = g_mirror[size - m - 1] = _dot(r[size - m :], a_i)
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
