import runpy
from pathlib import Path

import numpy as np
import pytest
import soundfile

from cqtdiff_jax.cli.main import main


def test_takes_follow_the_prior_and_their_seed(wiener_model, tmp_path):
    command = ["generate", "--model", wiener_model, "-o"]
    assert main([*command, str(tmp_path / "a.wav"), "--takes", "2"]) == 0
    assert main([*command, str(tmp_path / "b.wav")]) == 0
    assert main([*command, str(tmp_path / "c.wav"), "--seed", "1"]) == 0
    (a, rate), (second, _), (b, _), (c, _) = (
        soundfile.read(tmp_path / f"{name}.wav") for name in ("a", "a.take2", "b", "c")
    )
    assert (rate, a.shape) == (8000, (4096,))
    np.testing.assert_array_equal(a, b)
    assert len({take.tobytes() for take in (a, second, c)}) == 3
    strongest_hz = np.abs(np.fft.rfft(a)).argmax() * 8000 / 4096
    assert min(abs(strongest_hz - hertz) for hertz in (620, 930, 1500, 2300)) < 4


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--takes", "2"], "a.take2.wav exists"),
        (["--takes", "0"], "number of takes"),
        (["--seed", "-1"], "the seed"),
        (["--batch-size", "0"], "the batch size"),
        (["--steps", "0"], "steps must be"),
        (["-o", "a.txt"], "cannot tell a format"),
    ],
)
def test_bad_flags_write_nothing(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    Path("a.take2.wav").write_text("mine")
    assert main(["generate", "-o", "a.wav", *flags]) == 1
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("line", "command"),
    [
        ("-o out.wav --model small --seed 3", "generate"),
        ("in.wav -o out.wav", "inpaint"),
        ("-o out.wav --gap 1 2 in.wav", "inpaint"),
    ],
)
def test_sample_py_inpaints_only_with_a_recording(line, command):
    assert (
        runpy.run_path(str(Path(__file__).parents[2] / "sample.py"))["command_for"](line.split()) == command
    )
