import csv

import numpy as np
import pytest
import scipy.signal
import soundfile

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.metrics import gap_sdr, lsd

NOISE = np.random.default_rng(0).standard_normal((20_000, 2))


def test_lsd_of_a_gain_is_its_log_power():
    assert lsd(NOISE, NOISE) == 0
    assert lsd(NOISE, 10 * NOISE) == pytest.approx(2)
    assert lsd(NOISE, NOISE * [1, 10]) == pytest.approx(1)


def test_lsd_agrees_with_scipys_stft_over_several_blocks(melody, muted):
    reference = melody(seconds=7)
    restored = muted(reference, 44100, 100)
    restored[-3000:] *= 0.5
    spectra = [
        1024 * scipy.signal.stft(x, nperseg=2048, noverlap=1536, padded=False)[2]
        for x in (reference, restored)
    ]
    logs = np.log10(np.abs(spectra) ** 2 + 1e-10)
    assert lsd(reference, restored) == pytest.approx(np.sqrt(np.mean((logs[0] - logs[1]) ** 2, 0)).mean())


def test_gap_sdr_counts_only_the_gaps():
    in_gap = np.arange(len(NOISE)) % 1000 < 100
    restored = np.where(in_gap[:, None], 0.9 * NOISE, 5)
    assert gap_sdr(NOISE, restored, in_gap) == pytest.approx(20)
    assert gap_sdr(NOISE, NOISE * [0.99, 7], in_gap[:, None] & [True, False]) == pytest.approx(40)
    assert gap_sdr(NOISE, 0 * NOISE, in_gap) == 0
    assert gap_sdr(NOISE, NOISE, in_gap) == np.inf
    assert gap_sdr(0 * NOISE, NOISE, in_gap) == -np.inf


@pytest.mark.parametrize("in_gap", [np.zeros(20_000, bool), np.ones(20_000, int), np.ones(5, bool)])
def test_gap_sdr_refuses_a_bad_mask(in_gap):
    with pytest.raises(InputError):
        gap_sdr(NOISE, NOISE, in_gap)


def test_gap_sdr_gives_the_published_figures(shared_audio):
    folder = shared_audio / "published"
    rows = list(csv.DictReader((folder / "scores.csv").read_text().splitlines()))
    assert len(rows) == 24
    for row in rows:
        reference, _ = soundfile.read(folder / f"{row['signal']}_clean.flac")
        restored, _ = soundfile.read(folder / f"{row['signal']}_{row['gap_ms']}_{row['method']}.flac")
        in_gap = np.zeros(len(reference), bool)
        for gap in row["gaps_samples"].split():
            in_gap[slice(*map(int, gap.split(":")))] = True
        assert gap_sdr(reference, restored, in_gap) == pytest.approx(float(row["sdr_db"]), abs=0.011)
