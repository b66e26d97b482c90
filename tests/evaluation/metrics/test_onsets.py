import numpy as np
import pytest
import soundfile

from cqtdiff_jax import InputError
from cqtdiff_jax.evaluation.metrics import onset_correlation, onsets
from cqtdiff_jax.evaluation.score import score


def hits(times, rate=16000, seed=0):
    time = np.arange(3 * rate) / rate
    envelope = 0.02 + sum(np.exp(-30 * np.abs(time - at)) * (time >= at) for at in times)
    return 0.2 * envelope * np.random.default_rng(seed).standard_normal(len(time))


def gap(rate=16000):
    return np.abs(np.arange(3 * rate) / rate - 1.5) < 0.6


@pytest.mark.parametrize("rate", [8000, 44100])
def test_it_rewards_events_in_time_and_not_a_blur(rate):
    clean = hits([1.1, 1.45, 1.9], rate)

    def scored(fill):
        return onset_correlation(clean, np.where(gap(rate), fill, clean), gap(rate), rate)

    assert scored(clean) == pytest.approx(1)
    assert scored(0.5 * hits([1.1, 1.45, 1.9], rate, seed=1)) > 0.9
    assert 0.4 < scored(hits([1.45], rate, seed=1)) < 0.8
    for wrong in (hits([1.25, 1.6, 1.75], rate, seed=1), 5 * hits([], rate, seed=1), 0):
        assert abs(scored(wrong)) < 0.2


def test_only_the_gaps_of_each_channel_count(monkeypatch):
    monkeypatch.setattr(onsets, "_FRAMES_AT_ONCE", 37)
    clean = np.stack([hits([1.2]), hits([0.3, 1.7])], 1)
    restored = np.stack([hits([1.5]), hits([1.7, 2.6])], 1)
    assert onset_correlation(clean, restored, gap()[:, None] & [False, True], 16000) > 0.99
    assert onset_correlation(clean, restored, np.arange(48000) == 9, 16000) == 0
    with pytest.raises(InputError, match="no sample is in a gap"):
        onset_correlation(clean, restored, np.zeros(48000, bool), 16000)


def test_score_finds_the_gap_itself(tmp_path):
    clean = hits([1.1, 1.9])
    soundfile.write(tmp_path / "a.wav", clean, 16000, "FLOAT")
    soundfile.write(tmp_path / "b.wav", np.where(gap(), hits([1.1, 1.9], seed=1), clean), 16000, "FLOAT")
    assert score(tmp_path / "a.wav", tmp_path / "b.wav", metrics=["onsets"]).means["onsets"] > 0.9
    assert score(tmp_path / "a.wav", tmp_path / "a.wav", metrics=["onsets"]).means["onsets"] is None
