"""The dictionary of A-SPAIN-L: a unitary U across frequency that makes STFT columns sparser.

After Tauböck, Rajbamshi and Balazs, "Dictionary Learning for Sparse Audio Inpainting" (2021). U is a product
of exponentials of tridiagonal matrices, so it is banded to within rounding, and is stored as its diagonals.
It acts on the positive frequencies and leaves 0 Hz and Nyquist alone, which keeps real signals real.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex64, Float32

from cqtdiff_jax.dsp.kernels import kernel

Columns = Complex64[np.ndarray, "columns bins"]
# Row `half + d` holds the entries M[k, k + d] of a matrix M with `2·half + 1` diagonals.
Band = Complex64[np.ndarray, "_diagonals bins"]
PerBin = Float32[np.ndarray, " bins"]

_SOLVES = 20
_SOLVER_STEPS = 60
_NEGLIGIBLE = 1e-4  # Outer diagonals of U with no larger entry are dropped.


class Dictionary(NamedTuple):
    """U and its inverse Uᴴ, both for `multiply`."""

    forward: Band
    inverse: Band


def learn_dictionary(columns: Columns) -> Dictionary:
    """Find a U that lowers ‖U·X‖₁, for STFT columns X whose phases count from the start of each frame."""
    sparse = (columns / (np.abs(columns).max(initial=0) or 1)).astype(np.complex64)
    generators, delta = [], 1.0
    for _ in range(_SOLVES if sparse.any() else 0):
        generator = best_generator(sparse, delta)
        candidate = _exponential(generator, sparse)
        if np.abs(candidate).sum(dtype=np.float64) < np.abs(sparse).sum(dtype=np.float64):
            sparse = candidate
            generators.append(generator)
        else:
            delta /= 2
    forward = _product(generators, columns.shape[1])
    half = len(forward) // 2
    inverse = np.stack([np.roll(row, half - i) for i, row in enumerate(forward[::-1].conj())])
    return Dictionary(forward, inverse)


def best_generator(columns: Columns, delta: float, steps: int = _SOLVER_STEPS) -> Band:
    """2πi·H, for the Hermitian tridiagonal H with entries at most δ that minimises ‖(I + 2πi·H)·X‖₁.

    The solver is Chambolle and Pock's with diagonal preconditioning, so that quiet bins converge as fast
    as loud ones. It works on G = 2π·H: a real diagonal, and the entries G[k, k + 1] above it.
    """
    bound = 2 * np.pi * delta
    scale = min(bound, 0.3)  # About the size of the solution, which balances the two step sizes.
    size = np.abs(columns) + np.float32(1e-12)
    totals = size.sum(0)
    dual_step = 1 / (scale * (np.roll(size, 1, 1) + size + np.roll(size, -1, 1)))
    diagonal_step, upper_step = scale / totals, scale / (totals + np.roll(totals, -1))
    diagonal_step[[0, -1]] = upper_step[[0, -2, -1]] = 0
    diagonal, upper = _primal_dual(
        columns, columns / size, dual_step, diagonal_step, upper_step, np.float32(bound), steps
    )
    return 1j * np.stack([np.roll(upper, 1).conj(), diagonal, upper])


@kernel
def multiply(band: Band, columns: Columns) -> Columns:
    """The banded matrix times each column."""
    out = np.zeros(columns.shape, np.complex64)
    half, bins = len(band) // 2, columns.shape[1]
    for c in range(len(columns)):
        for d in range(-half, half + 1):
            low, high = max(-d, 0), min(bins - d, bins)
            total, entries, x = out[c, low:high], band[half + d, low:high], columns[c, low + d : high + d]
            for k in range(len(total)):
                total[k] += entries[k] * x[k]
    return out


def _exponential(generator: Band, columns: Columns) -> Columns:
    """expm(generator) times each column, by Taylor series over steps short enough for float32."""
    norm = float(np.abs(generator).sum(0).max())
    pieces = max(int(np.ceil(norm / 3)), 1)
    for _ in range(pieces):
        term, columns, n, bound = columns, columns.copy(), 1, norm / pieces
        while bound > 1e-6:
            term = multiply(generator * np.float32(1 / (pieces * n)), term)
            columns += term
            n += 1
            bound *= norm / pieces / n
    return columns


def _product(generators: list[Band], bins: int, half: int = 12) -> Band:
    """The diagonals of the product of the generators' exponentials, the first applied first.

    Unit vectors further apart than the band is wide do not mix, so a few combs of them reveal all of it.
    """
    width, k = 2 * half + 1, np.arange(bins)
    combs = (k % width == np.arange(width)[:, None]).astype(np.complex64)
    for generator in generators:
        combs = _exponential(generator, combs)
    offsets = np.arange(-half, half + 1)[:, None]
    band = combs[(k + offsets) % width, k] * ((k + offsets >= 0) & (k + offsets < bins))
    needed = int(np.abs(offsets[np.abs(band).max(1) > _NEGLIGIBLE]).max())
    if needed >= half - 1:
        return _product(generators, bins, 2 * half)
    band[np.abs(band) < 1e-12] = 0  # Subnormal numbers are slow.
    return band[half - needed : half + needed + 1]


@kernel
def _primal_dual(
    x: Columns,
    dual: Columns,
    dual_step: Float32[np.ndarray, "columns bins"],
    diagonal_step: PerBin,
    upper_step: PerBin,
    bound: np.float32,
    steps: int,
) -> tuple[PerBin, Complex64[np.ndarray, " bins"]]:
    bins, one, i = x.shape[1], np.float32(1), np.complex64(1j)
    diagonal, upper = np.zeros(bins, np.float32), np.zeros(bins, np.complex64)
    diagonal_ahead, upper_ahead = np.zeros(bins, np.float32), np.zeros(bins, np.complex64)
    for _ in range(steps):
        diagonal_slope, upper_slope = np.zeros(bins, np.float32), np.zeros(bins, np.complex64)
        for c in range(len(x)):
            y, p, sigma = x[c], dual[c], dual_step[c]
            for k in range(bins - 2):
                mixed = upper_ahead[k].conjugate() * y[k] + upper_ahead[k + 1] * y[k + 2]
                q = p[k + 1] + sigma[k + 1] * (y[k + 1] + i * (mixed + diagonal_ahead[k + 1] * y[k + 1]))
                p[k + 1] = q * (one / np.sqrt(max(q.real * q.real + q.imag * q.imag, one)))
            for k in range(bins - 1):
                diagonal_slope[k] -= (p[k].conjugate() * y[k]).imag
                upper_slope[k] += i * (p[k + 1].conjugate() * y[k] - p[k] * y[k + 1].conjugate())
        for k in range(bins):
            d = min(max(diagonal[k] - diagonal_step[k] * diagonal_slope[k], -bound), bound)
            e = upper[k] - upper_step[k] * upper_slope[k]
            e *= bound / np.sqrt(max(e.real * e.real + e.imag * e.imag, bound * bound))
            diagonal_ahead[k], upper_ahead[k] = d + d - diagonal[k], e + e - upper[k]
            diagonal[k], upper[k] = d, e
    return diagonal, upper
