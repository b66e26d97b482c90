import numpy as np
import pytest

from cqtdiff_jax.repair.donors import matching
from cqtdiff_jax.repair.donors.index import CENTRES, STEP_SECONDS, intact_steps


@pytest.mark.parametrize("block", [8192, 97])
@pytest.mark.parametrize("drift", [0, 3, -2])
def test_a_copy_is_found_at_any_gain_and_length(monkeypatch, block, drift):
    monkeypatch.setattr(matching, "_STEPS_AT_ONCE", block)
    levels = np.random.default_rng(0).uniform(0.1, 1, (1500, len(CENTRES) - 1)).astype(np.float32)
    levels[800:1000], levels[1040 + drift : 1240 + drift] = 0.5 * levels[100:300], 0.5 * levels[340:540]
    intact = ~np.isin(np.arange(1500), range(300, 340))
    best, *others = matching.best_matches(
        matching.query_of(levels, intact, 300, 340), levels, intact, 2e4, 12
    )
    assert best == (1000, drift, pytest.approx(1, abs=1e-3))
    assert len(others) == 11 and max(match.fit for match in others) < 0.3


def test_a_step_is_intact_if_its_frame_touches_no_damage():
    runs = np.array([[0, 1], [5000, 5001], [9000, 15000], [40000, 44100]])
    centres = np.arange(44)[:, None] * STEP_SECONDS * 44100
    touched = ((centres + 1025 >= runs[:, 0]) & (centres - 1025 < runs[:, 1])).any(1)
    np.testing.assert_array_equal(intact_steps(runs, 44, 44100), ~touched)
