import numpy as np
import pytest

from cqtdiff_jax import inpaint


@pytest.fixture(scope="session")
def refill():
    """`inpaint`, once the gaps have been wiped. Given intact audio, a repair that did nothing would pass."""

    def run(audio, rate, gaps, **settings):
        wiped = np.array(audio)
        for start, end, *channel in gaps:
            wiped[(slice(round(start * rate), round(end * rate)), *channel)] = np.nan
        repaired = inpaint(wiped, rate, gaps, **settings)
        assert np.isfinite(repaired).all()
        return repaired

    return run
