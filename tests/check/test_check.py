"""`cqtdiff check`, at small sizes."""

import dataclasses
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

from cqtdiff_jax.check import comparisons, timing
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.models import ModelConfig
from cqtdiff_jax.network.tuned import convolution

SHAPE = {"widths": (8,), "layers": (0,), "attention": (False, False)}
TINY = ModelConfig(sample_rate=8000, length=256, octaves=1, bins_per_octave=4, embedding_size=4, **SHAPE)


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(comparisons, "NETWORK", TINY)
    monkeypatch.setattr(comparisons, "TRANSFORM", dataclasses.replace(TINY, length=5000))
    monkeypatch.setattr(timing, "LAYERS", ((4, 32, 8, 2),))
    monkeypatch.setattr(timing, "_LEAST_SECONDS", 0)


def rows(report):
    cells = [line.split(" | ") for line in report.splitlines() if line.startswith("| ")]
    return {row[0].removeprefix("| "): row[1] for row in cells}


def test_right_results_pass_and_leave_the_workdir_as_it_was(small, tmp_path, capsys):
    (tmp_path / "run.json").write_text("{}")
    assert main(["check", "--workdir", str(tmp_path)]) == 0
    report = capsys.readouterr().out
    assert report.startswith("## cqtdiff check: passed") and f"jax {jax.__version__}" in report
    parts = "All-reduce", "CQT", "Inverse CQT", "Denoiser", "Input gradient", "Weight gradients"
    assert {rows(report)[name] for name in ("Save", *(f"{part}, float32" for part in parts))} == {"ok"}
    assert rows(report)["winograd (the default)"].endswith(" ms |") and "The default is" in report
    assert os.listdir(tmp_path) == ["run.json"]


def test_a_wrong_gradient_of_the_chosen_formulation_and_a_bad_workdir_fail(
    small, monkeypatch, tmp_path, capsys
):
    right = convolution.FORMULATIONS["direct"]
    wrong = right._replace(kernel_gradient=lambda *given: 1.001 * right.kernel_gradient(*given))
    monkeypatch.setitem(convolution.FORMULATIONS, "faulty", wrong)
    monkeypatch.setenv("CQTDIFF_CONVOLUTION", "faulty")
    monkeypatch.setattr(timing, "time_convolution", lambda name, _: 1 if name == "folded" else 2)
    (tmp_path / "file").touch()
    assert main(["check", "--workdir", str(tmp_path / "file")]) == 1
    report = capsys.readouterr().out
    failed = {name for name, result in rows(report).items() if result == "FAILED"}
    assert failed == {"Weight gradients, float32", "Save"}
    assert "not the fastest" in report and "CQTDIFF_CONVOLUTION=folded" in report


def test_a_nan_on_one_device_is_the_worst_error():
    assert np.isnan(comparisons._worst([np.array([[1.0], [np.nan], [3.0]])], [np.ones(1)]))


SECOND_HOST_IS_WRONG = """
import sys, jax
from cqtdiff_jax.check import comparisons, timing
from cqtdiff_jax.cli.main import main
comparisons.transform = lambda: {"CQT": 0.0}
comparisons.network = lambda dtype: {"Denoiser": float("nan") if jax.process_index() else 0.0}
timing.time_convolution = lambda *_: 1.0
sys.exit(main(sys.argv[1:]))
"""


def test_a_fault_on_one_host_fails_them_all_in_one_report():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        flags = ["check", f"--coordinator=127.0.0.1:{free.getsockname()[1]}", "--processes=2"]
    command = [sys.executable, "-c", SECOND_HOST_IS_WRONG, *flags]
    pair = [
        subprocess.Popen([*command, f"--process-id={i}"], stdout=subprocess.PIPE, text=True) for i in (0, 1)
    ]
    try:
        report, other = (process.communicate(timeout=600)[0] for process in pair)
    finally:
        for process in pair:
            process.kill()
    assert [process.returncode for process in pair] == [1, 1] and "cqtdiff check" not in other
    assert "2 processes with 2 × cpu" in report and "nan, of 2.0e-04 allowed (process 1)" in report
    assert (rows(report)["All-reduce, float32"], rows(report)["Denoiser, float32"]) == ("ok", "FAILED")
