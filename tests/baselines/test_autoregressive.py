import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import linalg, signal

from cqtdiff_jax.baselines.autoregressive import burg, extrapolate, interpolate, janssen, lpc
from cqtdiff_jax.dsp import ar_interpolation
from cqtdiff_jax.errors import InputError


def textbook_burg(x, order):
    forward, backward, a = x, x, np.ones(1)
    for _ in range(order):
        forward, backward = forward[1:], backward[:-1]
        k = -2 * forward @ backward / (forward @ forward + backward @ backward)
        forward, backward = forward + k * backward, backward + k * forward
        a = np.append(a, 0) + k * np.append(a, 0)[::-1]
    return a


def conditional_mean(x, known, a):
    covariance = linalg.toeplitz(np.fft.irfft(np.abs(np.fft.rfft(a, 2**16)) ** -2)[: len(x)])
    return covariance[~known][:, known] @ np.linalg.solve(covariance[known][:, known], x[known])


@pytest.fixture(scope="module")
def process():
    """A resonant AR process, and a model of order 40 for it."""
    x = signal.lfilter([1], [1, -1.8, 0.97], np.random.default_rng(0).standard_normal(2000))
    return x, burg(x, 40)


@pytest.mark.parametrize(("n", "order"), [(2, 1), (50, 1), (50, 9), (50, 25), (1500, 400), (4096, 2048)])
def test_burg_equals_the_textbook_recursion(chord, n, order):
    x = chord(n)
    np.testing.assert_allclose(burg(x, order, noise_floor=0), textbook_burg(x, order), atol=1e-6)


def test_burgs_two_algorithms_agree_on_the_noise_floor(chord, monkeypatch):
    from_autocorrelation = burg(chord(1500), 400, noise_floor=1e-3)
    monkeypatch.setattr("cqtdiff_jax.dsp.ar_fit._LONG_SIGNAL", np.inf)
    np.testing.assert_allclose(burg(chord(1500), 400, noise_floor=1e-3), from_autocorrelation, atol=1e-9)
    assert np.abs(burg(chord(1500), 400, noise_floor=2e-3) - from_autocorrelation).max() > 1e-4


def test_burg_pads_what_it_cannot_fit():
    assert burg(np.zeros(10), 3).tolist() == burg(np.zeros(0), 3).tolist() == [1, 0, 0, 0]
    np.testing.assert_allclose(burg(np.array([1.0, 2.0]), 3), [1, -0.8, 0, 0])


@given(
    st.sampled_from([30, 60, 400]), st.lists(st.tuples(st.integers(0, 399), st.integers(1, 150)), max_size=5)
)
@example(400, [(100, 150)])
@example(400, [(0, 100), (300, 100)])
@example(400, [(3, 6), (20, 30), (370, 20), (395, 5)])
@example(400, [(100, 100), (210, 90)])
@example(60, [(2, 20), (30, 25)])
@example(30, [(5, 10)])
def test_interpolation_is_the_conditional_mean(process, mask, n, runs):
    x, a = process[0][:n], process[1]
    known = mask(n, *((start, start + size) for start, size in runs))
    if known.any():
        tolerance = 1e-6 if n > 40 else 0.05  # So short a signal takes an approximate covariance.
        filled = interpolate(x, known, a)
        np.testing.assert_allclose(filled[~known], conditional_mean(x, known, a), atol=tolerance)


def test_crowded_runs_come_close_to_the_exact_solution(process, mask, sdr, monkeypatch):
    x, a = process
    known = mask(len(x), *((start, start + 50) for start in range(10, 1990, 80)))
    exact = interpolate(x, known, a)
    monkeypatch.setattr(ar_interpolation, "_NEIGHBOURS", 64)
    monkeypatch.setattr(ar_interpolation, "_BAND_ENTRIES", 0)
    assert 40 < sdr(exact, interpolate(x, known, a), known) < 250


def test_janssen_equals_the_textbook_iteration(process, mask):
    x, known = process[0][:500], mask(500, (200, 300))
    expected = x * known
    for _ in range(5):
        a = textbook_burg(expected, 100)
        b = linalg.toeplitz(np.pad(np.correlate(a, a, "full")[100:], (0, 399)))
        expected[~known] = np.linalg.solve(b[~known][:, ~known], -b[~known][:, known] @ x[known])
    np.testing.assert_allclose(janssen(x, known, 8000, order=100, context=200), expected, atol=1e-4)


def test_janssen_resumes_from_a_first_fill(chord, mask):
    x, known = chord(3000), mask(3000, (1200, 1800))
    resumed = janssen(x, known, 8000, 1, start=janssen(x, known, 8000, 2))
    np.testing.assert_allclose(resumed, janssen(x, known, 8000, 3), atol=1e-12)


def test_each_extrapolation_reads_its_own_side_only(chord, mask, sdr):
    x, known = chord(3000), mask(3000, (1400, 1600))
    forward, backward = extrapolate(x, known, 8000)
    assert min(sdr(x, forward, known), sdr(x, backward, known)) > 30
    left = np.arange(3000) < 1500
    np.testing.assert_array_equal(extrapolate(x * left, known, 8000)[0][~known], forward[~known])
    np.testing.assert_array_equal(extrapolate(x * ~left, known, 8000)[1][~known], backward[~known])


def test_a_side_with_nothing_gives_zeros_and_no_weight(chord, mask):
    x, known = chord(3000), mask(3000, (0, 200), (2800, 3000))
    forward, backward = extrapolate(x, known, 8000)
    assert not forward[:200].any() and not backward[2800:].any()
    np.testing.assert_allclose(lpc(x, known, 8000)[~known], (forward + backward)[~known])


def test_errors_do_not_snowball_along_a_row_of_clicks(mask, sdr):
    x = signal.lfilter(*signal.butter(4, 0.1), np.random.default_rng(0).standard_normal(3000))
    known = mask(3000, *((start, start + 1) for start in range(1400, 1700, 2)))
    assert sdr(x, lpc(x, known, 8000), known) > 30


@pytest.mark.parametrize("fill", [lpc, janssen])
def test_the_noise_floor_costs_16_bit_audio_nothing(fill, chord, mask, sdr):
    x, known = np.round(chord(3000) * 2**13) / 2**15, mask(3000, (1000, 2000))
    guarded = fill(x, known, 8000)
    assert abs(sdr(x, guarded, known) - sdr(x, fill(x, known, 8000, noise_floor=0), known)) < 0.05


@pytest.mark.usefixtures("unchecked")
def test_bad_settings_are_refused(chord, mask):
    x, known = chord(100), mask(100, (40, 50))
    with pytest.raises(InputError, match="positive"):
        janssen(x, known, 8000, order=0)
    with pytest.raises(InputError, match="starts with 1"):
        interpolate(x, known, [0.5, np.nan])


def test_packet_loss_loses_little_to_cheap_early_iterations(chord, mask, sdr, monkeypatch):
    x, known = chord(4000), mask(4000, *((start, start + 160) for start in range(800, 3000, 320)))
    full = sdr(x, janssen(x, known, 8000), known)
    monkeypatch.setattr("cqtdiff_jax.dsp.ar_fill._CHEAP_FLOPS", 1e7)
    cheap = sdr(x, janssen(x, known, 8000), known)
    assert cheap != full and cheap > full - 1
