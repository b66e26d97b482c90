import numpy as np
import pytest

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.metrics import gap_sdr, lsd, mos, odg

METRICS = {
    "lsd": lsd,
    "sdr": lambda reference, restored: gap_sdr(reference, restored, np.ones(len(reference), bool)),
    "odg": lambda reference, restored: odg(reference, restored, 8000),
    "mos": lambda reference, restored: mos(reference, restored, 8000),
}
NOISE = 0.1 * np.random.default_rng(0).standard_normal(2000)
each_metric = pytest.mark.parametrize("metric", METRICS.values(), ids=METRICS)


@each_metric
@pytest.mark.parametrize(
    ("restored", "message"),
    [
        (NOISE[1:], "aligned"),
        (np.c_[NOISE, NOISE], "aligned"),
        (np.stack([NOISE, NOISE]), r"\[frames, channels\]"),
        (NOISE[:0], "empty"),
        (NOISE + 0j, "complex"),
        (np.r_[NOISE[1:], np.nan], "frame 1999"),
        (np.r_[NOISE[1:], -np.inf], "frame 1999"),
    ],
)
def test_bad_audio_is_refused(metric, restored, message):
    with pytest.raises(InputError, match=message):
        metric(NOISE, restored)


@each_metric
def test_layout_and_type_do_not_change_a_score(metric):
    pcm = (NOISE * 32768).astype(np.int16)
    reference, restored = pcm / 32768, np.r_[NOISE[:1500], -NOISE[1500:]]
    expected = pytest.approx(metric(reference, restored))
    assert metric(pcm, restored[:, None]) == expected
    assert metric(np.c_[reference, reference], np.c_[restored, restored]) == expected


@pytest.mark.parametrize("metric", [odg, mos])
@pytest.mark.parametrize("rate", [0, -8000, 44, 8000.5, np.nan, np.inf, None, "8000"])
def test_a_bad_rate_is_refused(metric, rate):
    with pytest.raises(InputError, match="sample rate"):
        metric(NOISE, NOISE, rate)
