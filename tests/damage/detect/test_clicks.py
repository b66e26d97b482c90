"""The search for clicks, and its sensitivity."""

import json

import numpy as np
import pytest

from cqtdiff_jax import InputError, inpaint
from cqtdiff_jax.audio import write_audio
from cqtdiff_jax.cli.main import main

RATE = 8000


def test_a_higher_sensitivity_finds_fainter_clicks_and_only_then_is_recorded(music, tmp_path, capsys):
    audio, source, report = music(5), str(tmp_path / "a.wav"), tmp_path / "a.json"
    audio += np.random.default_rng(0).normal(0, 1e-3, len(audio))
    audio[1000:39000:1000] += np.geomspace(0.002, 0.5, 38)
    write_audio(source, audio, RATE)
    counts, recorded = [], []
    for sensitivity in ("0", "5", "10"):
        flags = ["--find", "clicks", "--sensitivity", sensitivity]
        assert main(["detect", source, *flags]) == 0
        counts.append(capsys.readouterr().out.count("click"))
        output = ["-o", str(tmp_path / "b.wav"), "--overwrite", "--report", str(report)]
        assert main(["inpaint", source, *output, *flags]) == 0
        assert f"filled {counts[-1]} clicks" in "".join(capsys.readouterr())
        recorded.append(json.loads(report.read_text())["settings"].get("sensitivity"))
    assert 0 < counts[0] < counts[1] < counts[2]
    assert recorded == [0, None, 10]


@pytest.mark.parametrize("sensitivity", [-1, 11, np.nan, "high", None])
def test_a_sensitivity_out_of_range_is_refused(music, sensitivity):
    with pytest.raises(InputError, match="a number from 0 to 10"):
        inpaint(music(), RATE, find="clicks", sensitivity=sensitivity)


def test_a_sensitivity_needs_the_search_for_clicks(music):
    with pytest.raises(InputError, match="add --find clicks"):
        inpaint(music(), RATE, find="dips", sensitivity=7)
