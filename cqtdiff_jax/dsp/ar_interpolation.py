"""Least-squares interpolation under an autoregressive (AR) model.

The fill with the least prediction error is the mean of a Gaussian AR process given the known samples. It can
be had from the precision matrix P of the process, by a system as large as the unknown samples, or from its
covariance C, by one as large as the known samples nearby. Each cluster of runs takes the cheapest way.
"""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float, Int

from cqtdiff_jax.dsp.ar_fit import Coefficients
from cqtdiff_jax.dsp.kernels import durbin, kernel, run_all_pole
from cqtdiff_jax.dsp.runs import clusters_of
from cqtdiff_jax.dsp.signals import Mask, Piece, Signal, zero_filled
from cqtdiff_jax.dsp.stft import fast_length
from cqtdiff_jax.errors import InputError

Indices = Int[np.ndarray, "_"]

# Added to a diagonal, relative to it. Each is tried if rounding left the last one's matrix indefinite.
_LOADINGS = (1e-14, 1e-12, 1e-10, 1e-7, 1e-4)
_MOST_ROUNDS, _TOLERANCE = 30, 1e-10  # Of `_ring_through`, for sides whose peak is 1.
_ODD_FACTORS = [3**i * 5**j for i in range(6) for j in range(4)]  # Of lengths whose FFT is quick.
_NEIGHBOURS = 768  # Known samples on each side of, and within, a group of runs in `_from_neighbours`.
_BAND_ENTRIES = 2**24  # The largest band of P that is stored.


def interpolate(signal: Signal, known: Mask, a: Coefficients) -> Signal:
    """Replace every run of unknown samples by its least-squares interpolation under the stable AR model `a`.

    Runs closer together than the order are solved jointly, and a run at either end is extrapolated. The
    result is exact, except that where long runs crowd together, each sees only its nearest known samples.
    """
    x, known = zero_filled(signal, known)
    a = np.asarray(a, np.float64)
    if a.ndim != 1 or len(a) == 0 or a[0] != 1 or not np.isfinite(a).all():
        raise InputError("AR coefficients must be a finite vector that starts with 1, as `burg` returns")
    order = len(a) - 1
    for start, stop in clusters_of(~known, apart=order):
        around = slice(max(start - order, 0), stop + order)
        if x[around].any():
            x[around][~known[around]] = _solve_cluster(x[around], known[around], a)
    return x


def predict(past: Signal, a: Coefficients, length: int) -> Piece:
    """The `length` samples that follow `past` with no prediction error."""
    order = len(a) - 1
    x = np.concatenate([past[len(past) - order :], np.zeros(length)])
    run_all_pole(x, -a[:0:-1])
    return x[order:]


def band_width(missing: Indices, order: int) -> int:
    """The most unknown samples that one prediction error involves."""
    return int((np.searchsorted(missing, missing + order, "right") - np.arange(len(missing))).max())


def _solve_cluster(x: Signal, known: Mask, a: Coefficients) -> Piece:
    order, missing = len(a) - 1, np.flatnonzero(~known)
    count, before, after = len(missing), missing[0], len(x) - 1 - missing[-1]
    if before + count + after == len(x):
        if (before, after) == (order, 0):
            return predict(x[:order], a, count)
        if (before, after) == (0, order):
            return predict(x[::-1][:order], a, count)[::-1]
        if before == after == order and count > 64:
            return _from_ring(x, a)
    width = band_width(missing, order)
    groups = 1 + (len(x) - before - count - after) // _NEIGHBOURS
    affordable = count * width <= _BAND_ENTRIES and count * width**2 <= groups * (3 * _NEIGHBOURS) ** 3 / 3
    if affordable and len(x) > order:
        return _from_precision(x, missing, a, width)
    return np.concatenate(list(_from_neighbours(x, known, a)))


def _spectrum(a: Coefficients, n: int) -> Signal:
    """The eigenvalues of C for the process wrapped round a circle of n samples."""
    power = np.abs(np.fft.rfft(a, n)) ** 2
    return 1 / (power + 1e-20 * (a @ a))


def _from_ring(x: Signal, a: Coefficients) -> Piece:
    """One run, with `order` known samples on each side, in O(order²) whatever its length.

    Those samples screen the run from all else, so the stretch may be bent into a circle. There the two
    sides meet, and their covariance is a single Toeplitz matrix. The rounding errors of P would fall on the
    strongest partials.
    """
    order = len(a) - 1
    # Any known samples may lie where the sides meet, so a few give the circle a length with a quick FFT.
    n = min(odd << (-(-len(x) // odd) - 1).bit_length() for odd in _ODD_FACTORS)
    sides = np.concatenate([x[-order:], np.linspace(x[-1], x[0], n - len(x)), x[:order]])
    spectrum = _spectrum(a, n)
    row = np.fft.irfft(spectrum, n)[: len(sides)]
    variance, scale = row[0], np.abs(sides).max()
    for loading in _LOADINGS:
        row[0] = variance * (1 + loading)
        ring, converged = _ring_through(
            sides / scale, spectrum + loading * variance, n, _toeplitz_solver(row)
        )
        if converged:
            break
    return scale * ring[len(sides) :]


def _ring_through(
    sides: Piece, spectrum: Piece, n: int, solve: Callable[[Piece], Piece]
) -> tuple[Piece, bool]:
    """The likeliest ring of n samples that begins with `sides`, by conjugate gradients, and if it was found.

    `solve` alone would leave the rounding errors of C's entries, which a long run amplifies until they
    decide its fill. Products with C by FFT have none in the weak bands, so a few rounds remove them.
    """
    ring, direction, left_over, last_size = np.zeros(n), np.zeros(len(sides)), sides, np.inf
    for _ in range(_MOST_ROUNDS):
        weights = solve(left_over)
        size = weights @ left_over
        if not size > 0:
            break
        direction = weights + size / last_size * direction
        change = np.fft.irfft(np.fft.rfft(direction, n) * spectrum, n)
        ring += size / (direction @ change[: len(sides)]) * change
        left_over, last_size = sides - ring[: len(sides)], size
        if np.abs(left_over).max() <= _TOLERANCE:
            return ring, True
    return ring, False


def _toeplitz_solver(row: Piece) -> Callable[[Piece], Piece]:
    """Multiplies by the inverse of the symmetric Toeplitz matrix, by Gohberg and Semencul's formula."""
    a, error = durbin(row, row[::-1].copy())
    n, size = len(row), fast_length(2 * len(row))
    factors = np.fft.rfft([a, np.append(0.0, a[:0:-1])], size)

    def solve(y: Piece) -> Piece:
        halfway = np.fft.irfft(np.fft.rfft(y, size) * factors.conj(), size)[:, :n]
        first, second = np.fft.rfft(halfway, size) * factors
        return np.fft.irfft(first - second, size)[:n] / error

    return solve


def _from_precision(x: Signal, missing: Indices, a: Coefficients, width: int) -> Piece:
    """Few unknown samples: solve P[missing, missing]·fill = −(P·x)[missing], which has `width` diagonals."""
    from scipy.linalg import solveh_banded

    order, n = len(a) - 1, len(x)
    size = fast_length(n + order)
    response = np.fft.rfft(a, size)
    errors = np.fft.irfft(np.fft.rfft(x, size) * response, size)[:n]
    gradient = np.fft.irfft(np.fft.rfft(errors, size) * response.conj(), size)[:n]
    if missing[0] < order:
        beyond = np.correlate(a[1:], x[:order], "full")[order - 1 :]
        gradient[:order] -= np.correlate(a[1:], beyond, "full")[order - 1 :]
    for loading in _LOADINGS:
        band = _precision_band(a, missing, n, width)
        band[:, 0] += loading * (a @ a)
        try:
            return solveh_banded(
                band.T, -gradient[missing], overwrite_ab=True, lower=True, check_finite=False
            )
        except np.linalg.LinAlgError:
            continue
    raise InputError("the AR model is not stable: fit it with `burg`")


@kernel
def _precision_band(
    a: Coefficients, missing: Indices, n: int, width: int
) -> Float[np.ndarray, "count width"]:
    """Entry [i, d] is P[missing[i], missing[i + d]], for n samples of the process.

    P is the Toeplitz matrix of a's autocorrelation, but its corners lack the errors that reach past the ends.
    """
    order, count = len(a) - 1, len(missing)
    band = np.zeros((count, width))
    b = np.zeros(order + 2)  # Σ a[k]·a[k + lag] over the k passed so far; zero at the last lag.
    first, last = count - 1, 0
    for k in range(order, -1, -1):
        tail = a[k:]
        for lag in range(len(tail)):
            b[lag] += tail[0] * tail[lag]
        while first > 0 and missing[first] > k - 1:
            first -= 1
        if missing[first] == k - 1:
            for d in range(min(width, count - first)):
                band[first, d] -= b[min(missing[first + d] - missing[first], order + 1)]
        while last < count - 1 and missing[last] < n - k:
            last += 1
        if missing[last] == n - k:
            for d in range(min(width, last + 1)):
                band[last - d, d] -= b[min(missing[last] - missing[last - d], order + 1)]
    for i in range(count):
        for d in range(min(width, count - i)):
            band[i, d] += b[min(missing[i + d] - missing[i], order + 1)]
    return band


def _from_neighbours(x: Signal, known: Mask, a: Coefficients) -> Iterator[Signal]:
    """Many unknown samples: for each group of runs, C[missing, near]·C[near, near]⁻¹·x[near]."""
    from scipy.linalg import cho_factor, cho_solve

    present, missing = np.flatnonzero(known), np.flatnonzero(~known)
    rank = missing - np.arange(len(missing))  # How many known samples precede each unknown one.
    first = 0
    while first < len(missing):
        last = int(np.searchsorted(rank, rank[first] + _NEIGHBOURS, "right"))
        group = missing[first:last]
        near = present[max(rank[first] - _NEIGHBOURS, 0) : rank[last - 1] + _NEIGHBOURS]
        origin = min(near[0], group[0])
        n = fast_length(4 * int(max(near[-1], group[-1]) - origin + len(a)))
        spectrum = _spectrum(a, n)
        covariance = np.fft.irfft(spectrum, n)
        matrix = np.empty((len(near), len(near)))
        weights = np.zeros(n)
        for loading in _LOADINGS:
            for i, position in enumerate(near):
                matrix[i, i:] = covariance[near[i:] - position]
            np.fill_diagonal(matrix, covariance[0] * (1 + loading))
            try:
                factor = cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
            except np.linalg.LinAlgError:
                continue
            weights[near - origin] = cho_solve(factor, x[near], check_finite=False)
            break
        yield np.fft.irfft(np.fft.rfft(weights) * spectrum, n)[group - origin]
        first = last
