import csv

import numpy as np
import pytest
import scipy.signal
import scipy.stats
import soundfile

from cqtdiff_jax.evaluation.metrics import auditory_model, modulation, odg, pemo_q
from cqtdiff_jax.evaluation.metrics.auditory_model import BANDS, CENTRES, INPUT_RATE, excitation


def steady_level(hertz, amplitude, band):
    tone = amplitude * np.sin(2 * np.pi * hertz * np.arange(2 * INPUT_RATE) / INPUT_RATE)
    (heard,) = excitation(tone.astype(np.float32))
    return heard[-400:, band].mean()


def test_the_bands_span_235_hz_to_14_5_khz():
    assert CENTRES[[0, 9, -1]] == pytest.approx([235, 1000, 14_500], rel=0.01)


@pytest.mark.parametrize("amplitude", [1, 0.01, 1e-6])
def test_a_steady_tone_is_compressed_by_the_32nd_root(amplitude):
    rectified, rest = max(amplitude / np.pi, 1e-5) ** (1 / 32), 1e-5 ** (1 / 32)
    expected = 100 * (rectified - rest) / (1 - rest)
    assert steady_level(CENTRES[25], amplitude, 25) == pytest.approx(expected, abs=0.1)


def test_a_band_is_as_selective_as_a_gammatone_of_one_erb():
    erb = 24.7 + CENTRES[25] / 9.265
    gain = (1 + (1 / 1.019) ** 2) ** -2
    assert steady_level(CENTRES[25] + erb, 1, 25) == pytest.approx(
        steady_level(CENTRES[25], gain, 25), abs=0.1
    )


def test_frame_similarity_agrees_with_the_definition():
    rng = np.random.default_rng(0)
    reference = rng.normal(3, 10, (400, BANDS)).astype(np.float32)
    test = reference + rng.normal(0, 5, reference.shape).astype(np.float32)
    correlations, energies, levels = [], [], []
    for centre in [0, 5, 10, *(10 * (5 / 3) ** np.arange(1, 6))]:
        pole = np.exp((2j * centre - max(5, centre / 2)) * np.pi / 4000)
        filtered = scipy.signal.lfilter([1 - abs(pole)], [1, -pole], [reference, test], axis=1)
        r, t = (np.abs(filtered) if centre > 10 else filtered.real).reshape(2, 10, -1)
        levels.append(np.abs(t).mean(axis=1))
        t = np.where(np.abs(t) < np.abs(r), (r + t) / 2, t)
        correlations.append(scipy.stats.pearsonr(r, t, axis=1).statistic)
        energies.append((t**2).sum(axis=1))
    psm, level = modulation.frame_similarity([reference], [test])
    assert psm == pytest.approx(np.average(correlations, axis=0, weights=energies))
    assert level == pytest.approx(np.mean(levels, axis=0))


def test_the_map_to_grades_is_continuous_and_rises():
    grades = [pemo_q.grade(psm_t) for psm_t in np.linspace(-1, 1, 2001)]
    assert (grades[0], grades[-1]) == (-4, 0)
    assert np.diff(grades).min() >= 0 and np.diff(grades).max() < 0.02


def test_more_noise_grades_lower(melody):
    clean = melody()
    noise = np.random.default_rng(0).standard_normal(len(clean))
    grades = [odg(clean, clean + level * noise, 44100) for level in (0, 1e-7, 1e-4, 1e-3, 1e-1)]
    assert grades[0] == 0 and grades[1] > -0.01 and grades[-1] < -3.5
    assert np.all(np.diff(grades) < 0)


def test_rate_and_overall_gain_hardly_matter(melody):
    grades = [odg(melody(rate), melody(rate) + 0.02 * melody(rate)[::-1], rate) for rate in (44100, 96000)]
    assert -3.9 < grades[0] < -0.1
    assert grades[0] == pytest.approx(grades[1], abs=0.1)
    assert odg(melody(), 0.5 * melody(), 44100) == pytest.approx(0, abs=1e-6)


def test_silence_and_blow_ups_grade_worst(melody):
    clean, wild = melody(), melody()
    wild[9000:13000] *= 1e30
    assert odg(clean, 0 * clean, 44100) == -4
    assert odg(0 * clean, clean, 44100) < -3.5
    assert odg(clean, wild, 44100) < -3.5
    assert odg(1e-8 * clean, 0 * clean, 44100) == 0


def test_blocks_and_the_cache_change_nothing(melody, muted, monkeypatch):
    clean = melody(seconds=2.003)
    damaged = muted(clean[::-1], 44100, 20)[::-1]
    pemo_q._cached_excitation.cache_clear()
    first = odg(clean, damaged, 44100)
    assert odg(clean.copy(), damaged, 44100) == first < 0
    assert pemo_q._cached_excitation.cache_info().hits == 1
    monkeypatch.setattr(auditory_model, "BLOCK_SECONDS", 1)
    monkeypatch.setattr(pemo_q, "_CACHED_SECONDS", 1)
    assert odg(clean, damaged, 44100) == pytest.approx(first)


def test_grades_rank_like_the_published_ones(shared_audio):
    folder = shared_audio / "published"
    rows = [
        row for row in csv.DictReader((folder / "scores.csv").read_text().splitlines()) if row["pemoq_odg"]
    ]
    ours = []
    for row in rows:
        reference, rate = soundfile.read(folder / f"{row['signal']}_clean.flac")
        restored, _ = soundfile.read(folder / f"{row['signal']}_{row['gap_ms']}_{row['method']}.flac")
        ours.append(odg(reference, restored, rate))
    assert len(rows) == 18
    assert scipy.stats.spearmanr(ours, [float(row["pemoq_odg"]) for row in rows]).statistic > 0.9
