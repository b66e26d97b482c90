"""The examples run as they stand, from any folder, and leave nothing there."""

import re
import runpy
import tempfile
from pathlib import Path

import numpy as np
import pytest
import soundfile

from cqtdiff_jax import load_model
from cqtdiff_jax.diffusion import load_variant

EXAMPLES = Path(__file__).parents[2] / "scripts" / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """run(name): what the example prints, and its picture if it draws one."""
    here = tmp_path / "here"
    here.mkdir()
    monkeypatch.chdir(here)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def run(name):
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        text = capsys.readouterr().out
        assert not list(here.iterdir())
        pictures = [Path(path) for path in re.findall(r"Wrote (.*)", text)]
        assert all(picture.read_bytes().startswith(b"\x89PNG") for picture in pictures)
        return text, *pictures

    return run


def decibels(text):
    return [float(number) for number in re.findall(r"(-?[\d.]+) dB", text)]


def test_each_is_short_and_has_a_test():
    paths = set(EXAMPLES.glob("*.py")) - {EXAMPLES / "distil.py"}  # A recipe, and tested with the others.
    assert len(paths) >= 5
    for path in paths:
        assert len(path.read_bytes().splitlines()) < 60
        assert f"test_{path.stem}" in globals()


def test_cqt_alone(run):
    text, _ = run("cqt_alone")
    assert float(re.search(r"round trip: (.*)", text)[1]) < 1e-5


def test_sweep(run):
    unguided, *guided = decibels(run("sweep")[0])
    assert max(guided) > unguided + 1


def test_new_sampler(run):
    (text,) = run("new_sampler")
    silence, _, ancestral = (float(number) for number in re.findall(r"LSD ([\d.]+)", text))
    assert ancestral < 0.7 * silence
    assert decibels(text)[2] > 3  # The first is the silent fill's 0 dB.
    assert load_variant(EXAMPLES / "new_sampler.py", load_model()).sampler.__name__ == "ancestral"


def test_new_degradation(run):
    rounded, restored = decibels(run("new_degradation")[0])
    assert restored > rounded
    assert load_variant(EXAMPLES / "new_degradation.py", load_model()).degradation.project is not None


def test_takes(run):
    _, picture = run("takes")
    first, second = (soundfile.read(picture.with_name(f"seed{seed}.wav"))[0] for seed in (0, 1))
    assert np.mean(first != second) == pytest.approx(0.35 / 1.5, abs=0.01)
