"""Levinson's recursion for many small Toeplitz systems at once, in NumPy alone.

Each system is a column, so that a step is a few operations on long rows. Numba would be quicker, but loading
it takes longer than mending a minute of clicks.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

Columns = Float[np.ndarray, "_rows systems"]


def stages(lags: Columns) -> Iterator[tuple[Columns, Float[np.ndarray, " systems"]]]:
    """For each order from 0, the prediction error filters and the power of their errors, updated in place."""
    a, error = np.zeros(lags.shape), lags[0].copy()
    a[0] = 1
    for order in range(len(lags)):
        if order:
            _raise_order(a[: order + 1], lags, error)
        yield a[: order + 1], error


def solve(lags: Columns, y: Columns, sizes: Int[np.ndarray, " systems"]) -> Columns:
    """Solve T·x = y, where T has these lags. Each system takes its first `sizes` rows; the rest of x is 0."""
    ranked = np.argsort(-sizes, kind="stable")
    lags, y = lags.take(ranked, axis=1), y.take(ranked, axis=1)
    a, x, error = np.zeros(y.shape), np.zeros(y.shape), lags[0].copy()
    a[0] = 1
    unfinished = np.searchsorted(-sizes[ranked], -np.arange(sizes.max(initial=0)))
    for order, count in enumerate(unfinished.tolist()):
        own = np.s_[: order + 1, :count]
        if order:
            _raise_order(a[own], lags[own], error[:count])
        backward = a[own][::-1]
        x[own] += backward * (np.einsum("ij,ij->j", backward, y[own]) / error[:count])
    return x.take(np.argsort(ranked), axis=1)


def _raise_order(a: Columns, lags: Columns, error: Float[np.ndarray, " systems"]) -> None:
    """In place, fill the last row of `a`. A system that rounding has made indefinite keeps its filter."""
    reflection = np.einsum("ij,ij->j", a[:-1], lags[len(a) - 1 : 0 : -1]) / error
    reflection[np.abs(reflection) >= 1] = 0
    a[1:] -= reflection * a[-2::-1]
    error *= 1 - reflection**2
