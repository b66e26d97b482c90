"""`cqtdiff inpaint` without -o."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

from cqtdiff_jax.audio import read_audio
from cqtdiff_jax.cli.main import main

FLAGS = ["--method", "lpc", "--gap", "0.5", "0.51"]
TONE = 0.3 * np.sin(np.arange(8000) / 5)


@pytest.fixture(autouse=True)
def take(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tapes").mkdir()
    soundfile.write("tapes/take.1.wav", TONE * (np.arange(8000) // 80 != 50), 8000)


def test_one_file_is_written_beside_itself():
    before = Path("tapes/take.1.wav").read_bytes()
    assert main(["inpaint", "tapes/take.1.wav", *FLAGS]) == 0
    np.testing.assert_allclose(soundfile.read("tapes/take.1.repaired.wav")[0], TONE, atol=0.01)
    assert Path("tapes/take.1.wav").read_bytes() == before


def test_a_lossy_file_loses_nothing_more():
    soundfile.write("take.mp3", TONE, 8000)
    assert main(["inpaint", "take.mp3", *FLAGS]) == 0
    (before, _), (after, _) = read_audio("take.mp3"), read_audio("take.repaired.wav")
    np.testing.assert_array_equal(after[:4000], before[:4000])


def test_a_file_of_that_name_is_kept(capsys):
    Path("tapes/take.1.repaired.wav").write_text("mine")
    assert main(["inpaint", "tapes/take.1.wav", *FLAGS]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert Path("tapes/take.1.repaired.wav").read_text() == "mine"


@pytest.mark.parametrize("inputs", [["tapes"], ["."], ["-"], ["tapes/take.1.wav", "other.wav"]])
def test_anything_else_needs_an_output(inputs, capsys):
    assert main(["inpaint", *inputs, *FLAGS]) == 1
    assert "need -o OUT" in capsys.readouterr().err
