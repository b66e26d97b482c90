import json

import numpy as np
import pytest

from cqtdiff_jax.audio import write_audio
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.damage.lists.reading import read_gap_list
from cqtdiff_jax.errors import InputError

LOST = "0110000001"
RUNS = [(160, 480), (1440, 1550)]  # The last packet is not whole.


@pytest.fixture(autouse=True)
def recording(tmp_path, monkeypatch, music):
    monkeypatch.chdir(tmp_path)
    write_audio("a.wav", music(0.2, 8000)[:1550], 8000)


def runs(tmp_path, text, packets):
    (tmp_path / "mask.txt").write_text(text, newline="")
    gaps = read_gap_list("mask.txt", packets).for_file("a.wav")
    return [(round(gap.start * 8000), round(gap.end * 8000)) for gap in gaps]


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(LOST),
        "\ufeffis_lost\r\n" + "\r\n".join(LOST) + "\r\n\r\n",
        LOST[:5] + "\n" + LOST[5:],
        "# call 7\n" + " ".join(LOST),
        str([value == "1" for value in LOST]),
        "\n".join(f"{int(value):.18e}," for value in LOST),
    ],
)
def test_a_mask_is_read_however_it_is_laid_out_but_only_with_its_packets(tmp_path, text):
    assert runs(tmp_path, text, ("20ms", 1)) == RUNS
    with pytest.raises(InputError, match=r"loss mask.*--packets 20ms 1"):
        read_gap_list("mask.txt")


def test_either_value_may_mean_lost_and_the_less_likely_gets_a_warning(tmp_path):
    assert runs(tmp_path, LOST.translate(str.maketrans("01", "10")), ("160samples", 0)) == RUNS
    with pytest.warns(UserWarning, match="70% of the packets"):
        assert runs(tmp_path, LOST, (0.02, 0)) == [(0, 160), (480, 1440)]


@pytest.mark.parametrize(
    ("text", "packets", "cause"),
    [
        (LOST, ("10ms", 1), r"10 packets of 10 ms, or 0.100 s, but a.wav lasts 0.194 s"),
        (LOST, ("20", 1), "as packets of 19.38 ms would"),
        (LOST, ("0ms", 1), "as in --packets 20ms 1"),
        (LOST, ("1", "20ms"), "as in --packets 20ms 1"),
        ("0\n1\n2\n", ("20ms", 1), "line 3: '2' is neither 0 nor 1"),
        ("0,0\n1,0\n", ("20ms", 1), "line 2: a loss mask has one column or one row"),
        ("start,end\n0.1,0.12\n", ("20ms", 1), "line 2: '0.1' is neither"),
        ("", ("20ms", 1), "no 0 or 1"),
    ],
)
def test_what_does_not_fit_is_refused(tmp_path, text, packets, cause):
    with pytest.raises(InputError, match=cause):
        runs(tmp_path, text, packets)


def test_the_command_fills_the_lost_packets(tmp_path, capsys):
    np.savetxt("mask.txt", list(LOST), "%s")
    command = ["inpaint", "a.wav", "-o", "b.wav", "--method", "lpc", "--report", "--packets", "20ms", "1"]
    assert main(command) and "goes with --gaps" in capsys.readouterr().err
    assert not main([*command, "--gaps", "mask.txt"])
    (file,) = json.loads((tmp_path / "b.wav.json").read_text())["files"]
    assert [(gap["start_frame"], gap["end_frame"]) for gap in file["gaps"]] == RUNS
