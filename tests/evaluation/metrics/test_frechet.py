import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.metrics import fad


def sample_with(mean, covariance, seed=0, frames=200):
    """Frames whose sample mean and covariance are exactly these."""
    noise = np.random.default_rng(seed).standard_normal((frames, len(mean)))
    white = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(frames - 1)
    return mean + white @ np.linalg.cholesky(covariance).T


@given(seed=st.integers(0, 1000), dim=st.integers(1, 12))
def test_closed_form_for_covariances_with_shared_axes(seed, dim):
    rng = np.random.default_rng(seed)
    means, deviations = rng.normal(size=(2, dim)), rng.uniform(0.1, 3, (2, dim))
    axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    sets = [sample_with(means[k], axes * deviations[k] ** 2 @ axes.T, seed=k) for k in range(2)]
    assert fad(*sets) == pytest.approx(np.sum(np.diff(means, axis=0) ** 2 + np.diff(deviations, axis=0) ** 2))


def test_closed_form_for_any_two_covariances_in_the_plane():
    a, b = np.array([[2, 1.2], [1.2, 1]]), np.array([[0.5, -0.9], [-0.9, 3]])
    trace_of_root = np.sqrt(np.trace(a @ b) + 2 * np.sqrt(np.linalg.det(a @ b)))
    expected = 25 + np.trace(a + b) - 2 * trace_of_root
    assert fad(sample_with([0, 0], a), sample_with([3, 4], b, frames=50)) == pytest.approx(expected)


def test_a_set_may_come_in_parts():
    a, b = np.random.default_rng(0).normal(1e4, 1, (2, 100, 3))
    assert fad(iter(np.split(a, [0, 1, 30])), b.reshape(4, 25, 3)) == pytest.approx(fad(a, b))


def test_a_small_set_warns_and_is_still_right():
    frames = np.random.default_rng(0).standard_normal((5, 16))
    with pytest.warns(UserWarning, match="5 frames of 16 dimensions"):
        assert fad(frames, frames + 1) == pytest.approx(16)


@pytest.mark.filterwarnings("error")
def test_a_large_enough_set_does_not_warn():
    frames = np.random.default_rng(0).standard_normal((160, 16))
    assert fad(frames, frames) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    "bad",
    [[], np.ones((1, 3)), np.ones(50), np.ones((50, 4)), np.full((50, 3), np.nan), [np.eye(3), np.eye(4)]],
)
@pytest.mark.usefixtures("unchecked")
def test_a_bad_set_is_refused(bad):
    with pytest.raises(InputError):
        fad(np.ones((50, 3)), bad)
