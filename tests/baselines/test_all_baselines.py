"""What every baseline promises."""

import csv
import io
import subprocess
import sys

import numba
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from cqtdiff_jax.baselines import BASELINES, context_samples
from cqtdiff_jax.baselines.spain import aspain_l
from cqtdiff_jax.dsp.kernels import kernel
from cqtdiff_jax.dsp.runs import clusters_of
from cqtdiff_jax.dsp.stft import fast_length
from cqtdiff_jax.errors import InputError

each = pytest.mark.parametrize("name", BASELINES)
T = np.arange(6000) / 8000
HARD = {
    "silence": 0 * T,
    "dc": 0 * T + 0.3,
    "tone": np.sin(2 * np.pi * 440 * T),
    "periodic tone": np.sin(2 * np.pi * 500 * T),
    "nyquist": (-1.0) ** np.arange(6000),
    "clipped": np.clip(3 * np.sin(2 * np.pi * 440 * T), -1, 1),
    "chirp": np.sin(2 * np.pi * (200 * T + 500 * T**2)),
    "impulse": (np.arange(6000) == 1999) * 1.0,
}


@each
@given(n=st.integers(0, 600), runs=st.lists(st.tuples(st.integers(0, 600), st.integers(1, 300)), max_size=6))
def test_any_mask_is_filled_and_nothing_else_changes(name, chord, mask, n, runs):
    x, known = chord(n), mask(n, *((start, start + size) for start, size in runs))
    gapped = np.where(known, x, np.nan)
    filled = BASELINES[name](gapped, known, 2000)
    assert filled.dtype == np.float64 and np.isnan(gapped[~known]).all()
    np.testing.assert_array_equal(filled[known], x[known])
    assert (np.abs(filled) <= 2 * np.abs(x).max(initial=0)).all()
    np.testing.assert_array_equal(filled, BASELINES[name](x, known, 2000))


@each
def test_nothing_known_gives_silence(name):
    assert not BASELINES[name](np.ones(500), np.zeros(500, bool), 8000).any()


@each
@pytest.mark.parametrize("rate", [8000, 48000, 192000])
def test_a_chord_is_restored_at_any_rate(name, rate, chord, mask, sdr):
    x, known = chord(rate // 2, rate), mask(rate // 2, (rate // 4, rate // 4 + rate // 100))
    assert sdr(x, BASELINES[name](x, known, rate), known) > 20


@each
@pytest.mark.parametrize(
    "runs",
    [[(0, 40)], [(5960, 6000)], [(3, 40)], [(3000, 3001)], [(s, s + 4) for s in range(1000, 5000, 20)]],
    ids=["start", "end", "near start", "one sample", "200 clicks"],
)
def test_awkward_gaps_are_restored(name, runs, chord, mask, sdr):
    x, known = chord(6000), mask(6000, *runs)
    assert sdr(x, BASELINES[name](x, known, 8000), known) > 6


@each
@pytest.mark.parametrize("kind", HARD)
def test_degenerate_signals_do_not_blow_up(name, kind, mask, sdr):
    x, known = HARD[kind], mask(6000, (2000, 3600))
    filled = BASELINES[name](x, known, 8000)
    assert np.abs(filled).max() <= 2 * np.abs(x).max()
    if name in ("lpc", "janssen") and "tone" in kind:
        assert sdr(x, filled, known) > 15


@each
@pytest.mark.parametrize("codec", ["OGG", "MP3"])
def test_decoded_lossy_audio_is_filled_as_well_as_clean(name, codec, shared_audio, mask, sdr):
    clean = soundfile.read(shared_audio / "clips/piano_maestro18.flac", 44100)[0]
    file = io.BytesIO()
    soundfile.write(file, clean, 44100, format=codec)
    lossy = soundfile.read(io.BytesIO(file.getvalue()))[0][:44100]
    known = mask(44100, (18000, 26820))
    scores = [sdr(x, BASELINES[name](x, known, 44100), known) for x in (clean, lossy)]
    assert scores[1] > scores[0] - 1


@each
@pytest.mark.parametrize("gain", [2.0**-100, 2.0**31])
def test_level_does_not_matter(name, gain, chord, mask):
    x, known = chord(4000), mask(4000, (1900, 2100))
    np.testing.assert_allclose(BASELINES[name](gain * x, known, 8000) / gain, BASELINES[name](x, known, 8000))


@each
@pytest.mark.parametrize("size", [1, 200, 333])
def test_context_samples_is_all_that_is_read(name, size, chord, mask):
    x, known = chord(8000), mask(8000, (4000, 4000 + size))
    context = context_samples(name, 8000)
    cut = slice(4000 - context, 4000 + size + context)
    whole = BASELINES[name](x, known, 8000)
    np.testing.assert_array_equal(BASELINES[name](x[cut], known[cut], 8000), whole[cut])


@each
@pytest.mark.usefixtures("unchecked")
def test_bad_input_is_refused(name):
    with pytest.raises(InputError, match="one channel"):
        BASELINES[name](np.zeros((10, 2)), np.ones((10, 2), bool), 8000)
    with pytest.raises(InputError, match="NaN"):
        BASELINES[name](np.array([np.nan, 0]), np.array([True, False]), 8000)


@pytest.mark.parametrize("method", ["extrapolation", "janssen", "aspain", "aspainmod"])
def test_the_published_sdr_is_reached(method, shared_audio, mask, sdr):
    with open(shared_audio / "published/scores.csv") as file:
        rows = [row for row in csv.DictReader(file) if (row["method"], row["gap_ms"]) == (method, "50")]
    assert len(rows) == 2
    for row in rows:
        x = soundfile.read(shared_audio / f"published/{row['signal']}_clean.flac")[0]
        known = mask(len(x), *(map(int, gap.split(":")) for gap in row["gaps_samples"].split()))
        if method == "aspainmod":
            filled = aspain_l(x, known, 44100, learn=False)
        else:
            filled = BASELINES[method.replace("extrapolation", "lpc")](x, known, 44100)
        excess = sdr(x, filled, known) - float(row["sdr_db"])
        assert abs(excess) <= 0.2 if method == "extrapolation" else excess >= -1


def test_clusters_join_close_runs_up_to_a_span(mask):
    known = mask(100, (0, 5), (8, 10), (12, 30), (40, 100))
    assert clusters_of(~known, apart=10) == [(0, 30), (40, 100)]
    assert clusters_of(~known, apart=10, span=20) == [(0, 10), (12, 30), (40, 100)]


@given(st.integers(1, 10**7))
def test_a_fast_length_is_not_much_longer(n):
    assert n <= fast_length(n) <= 1.25 * n


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])

    def double(x):
        return 2 * x

    with pytest.raises(RuntimeError):
        numba.njit(cache=True)(double)
    assert kernel(double)(2) == 4


def test_a_fill_imports_neither_jax_nor_scipy_signal():
    code = (
        "import sys, numpy as np; from cqtdiff_jax.baselines import BASELINES;"
        "BASELINES['janssen'](np.sin(np.arange(3000)), np.arange(3000) // 200 != 7, 8000);"
        "sys.exit(bool({'jax', 'scipy.signal'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
