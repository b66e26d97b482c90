"""The figures and messages by which a run is watched."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

from cqtdiff_jax.training import lost_contact, speed
from cqtdiff_jax.training.config import load_config
from cqtdiff_jax.training.held_out import Fills
from cqtdiff_jax.training.start import weightless_model


def test_fills_are_scored_beside_lpc(partials):
    originals = np.array([partials(1.0, seed=seed) for seed in range(2)])
    known = abs(np.arange(8000) - 4000) > 100

    def scores(gain):
        return Fills(originals, known, np.where(known, originals, gain * originals), 8000).scores()

    half, silent, broken = scores(0.5), scores(0), scores(np.nan)
    assert (half["sdr"], silent["sdr"]) == pytest.approx((20 * np.log10(2), 0))
    assert half["lpc_lsd"] < half["lsd"] < silent["lsd"] and 20 < half["lpc_sdr"] < 60
    assert broken == half | {"sdr": None, "lsd": None}


def test_a_layer_adds_the_flops_of_its_convolutions_whatever_the_remat():
    def flops(layers, remat=False):
        shape = ["model.octaves=1", "model.widths=(8,)", "model.attention=(False, False)"]
        model = weightless_model(load_config("smoke", [*shape, f"model.layers=({layers},)"]))
        batch = {"audio": np.zeros((2, 1, 3, model.length), np.float32)}
        return speed.example_flops(model.with_options(remat=remat), batch), model.config.frame.frames[0]

    (one, frames), (two, _) = flops(1), flops(2, remat=True)
    convolution, gate_and_scale = 2 * 8 * frames * 15 * 8 * 8, 2 * 2 * 16 * 8
    assert two - one == 3 * 3 * (convolution + gate_and_scale)  # down, middle and up; forward and backward


@pytest.mark.parametrize(
    ("kind", "peak"),
    [
        ("TPU v5 lite", 197e12),
        ("TPU v5", 459e12),
        ("NVIDIA H100 80GB HBM3", 989e12),
        ("NVIDIA A100-SXM4-40GB", 312e12),
        ("NVIDIA RTX A1000", None),
        ("NVIDIA B200", 2250e12),
        ("TPU7x", 1155e12),
        ("cpu", None),
    ],
)
def test_peaks(kind, peak):
    assert speed.peak_flops(SimpleNamespace(device_kind=kind)) == peak


def test_the_meter_tells_waiting_from_working(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)

    def batches():
        for _ in range(5):
            clock.now += 1
            yield {}

    meter = speed.Meter(load_config("smoke", ["compute.peak_tflops=2"]), flops=1e12)
    for _ in meter.timed(batches()):
        clock.now += 3
    expected = {"examples_per_second": 1, "tflops_per_device": 0.5, "share_of_peak": 0.25}
    assert meter.read() == expected | {"waiting_for_data": 0.25}


# As JAX 0.10.2 writes it when a host falls silent. On accelerators, a death may show in no other way.
SILENT_HOST = b"""a warning from a library
E1224 17:56:11.830539   17948 coordination_service_agent.cc:289] Polled an error from coordination service
F1224 17:56:11.832787   17948 client.h:80] Terminating process because the JAX distributed service detected \
fatal errors. absl::Status: UNAVAILABLE: The following tasks are unhealthy (stopped sending heartbeats):
13
The tasks have crashed.

*** Check failure stack trace: ***
    @     0x7f24d3c40634  absl::lts_20260107::log_internal::LogMessage::SendToLog()
""".splitlines(keepends=True)


def test_the_runtimes_last_words_become_one_line_and_other_words_pass():
    before, line = lost_contact.explained(SILENT_HOST)
    assert before == SILENT_HOST[0] and line.startswith(b"cqtdiff: error: lost contact with process 13,")
    assert list(lost_contact.explained(SILENT_HOST[:2])) == SILENT_HOST[:2]
