import json
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile

from cqtdiff_jax.models.storage.workdir import read_latest
from cqtdiff_jax.training.config import load_config


@pytest.fixture(scope="module", autouse=True)
def _all_compile_quickly(quick_compiles):
    pass


@pytest.fixture(scope="session")
def toy_file():
    return str(Path(__file__).with_name("toy_config.py"))


@pytest.fixture(scope="session")
def toy(toy_file):
    """`toy("steps=3")` is the toy config with overrides."""
    return lambda *overrides: load_config(toy_file, overrides)


@pytest.fixture(scope="session")
def write_tone():
    def write(path, hertz=440.0, seconds=1.0, rate=8000, channels=1, level=0.1, **options):
        tone = level * np.sin(2 * np.pi * hertz * np.arange(round(seconds * rate)) / rate)
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, np.tile(tone[:, None], channels), rate, **options)
        return path

    return write


@pytest.fixture(scope="session")
def music(tmp_path_factory):
    """Sweeps, so that no two windows are alike."""
    folder = tmp_path_factory.mktemp("music")
    for number, rate in enumerate((8000, 11025, 16000)):
        t = np.arange(4 * rate) / rate
        sweep = 0.05 * (1 + t) * np.sin(2 * np.pi * (2100 + 300 * number + 100 * t) * t)
        soundfile.write(folder / f"{number}.wav", sweep, rate)
    return folder


@pytest.fixture(scope="session")
def read_metrics():
    return lambda workdir: [json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()]


@pytest.fixture(scope="session")
def assert_same_run(read_metrics):
    """Two workdirs hold the same weights, optimiser state and log, each step once."""

    def check(workdir, expected):
        (step, state), (expected_step, expected_state) = (
            read_latest(path, ["ema", "training"]) for path in (workdir, expected)
        )
        assert step == expected_step
        for leaf, wanted in zip(*map(jax.tree.leaves, (state, expected_state)), strict=True):
            assert np.linalg.norm(leaf - wanted) <= 1e-4 * np.linalg.norm(wanted)
        rows, expected_rows = read_metrics(workdir), read_metrics(expected)
        assert [row["step"] for row in rows] == [row["step"] for row in expected_rows]
        for key in ("loss", "grad_norm"):
            assert [row[key] for row in rows] == pytest.approx([row[key] for row in expected_rows], rel=1e-4)

    return check
