import sys

import numpy as np
import pytest
import zimtohrli

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.metrics import mos, opinion


def test_mos_is_zimtohrlis_at_any_rate(melody, muted):
    expected = zimtohrli.mos_from_signals(melody(48000), muted(melody(48000), 48000, 100))
    assert expected < 4.8
    assert mos(melody(48000), muted(melody(48000), 48000, 100), 48000) == pytest.approx(expected)
    assert mos(melody(), muted(melody(), 44100, 100), 44100) == pytest.approx(expected, abs=0.05)
    assert mos(melody(), melody(), 44100) == 5


def test_a_fill_that_blew_up_scores_badly_and_aborts_nothing(melody):
    restored = melody()
    restored[9000:13000] *= 1e30
    assert 1 <= mos(melody(), restored, 44100) < 1.5


def test_the_shortest_audio_is_scored_and_shorter_is_refused(melody):
    assert 1 <= mos(melody(8000, 0.1), melody(8000, 0.1)[::-1], 8000) < 5
    with pytest.raises(InputError, match=r"at least 0\.1 s"):
        mos(melody(seconds=0.05), melody(seconds=0.05)[::-1], 44100)


def test_long_audio_is_scored_in_pieces(melody, muted, monkeypatch):
    monkeypatch.setattr(opinion, "_LONGEST_SECONDS", 1)
    clean = melody(48000)
    damaged = muted(clean, 48000, 100)
    expected = zimtohrli.mos_from_zimtohrli(zimtohrli.Pyohrli().distance(clean, damaged) / 2)
    assert mos(np.r_[clean, clean], np.r_[clean, damaged], 48000) == pytest.approx(expected)


def test_without_zimtohrli_the_error_gives_the_install_command(melody, monkeypatch):
    monkeypatch.setitem(sys.modules, "zimtohrli", None)
    with pytest.raises(InputError, match=r'pip install "\.\[eval\]"'):
        mos(melody(), melody(), 44100)
