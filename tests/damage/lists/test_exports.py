"""The exports of other editors, laid out as those programs write them."""

import numpy as np
import pytest

from cqtdiff_jax.audio import write_audio
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

RX = "Marker file version: 1\nTime format: "
REAPER = "#,Name,Start,End,Length\r\n"


@pytest.fixture
def gaps_of(read, tmp_path):
    write_audio(tmp_path / "a.wav", np.zeros(10), 8000)
    return lambda text: read(text).for_file(tmp_path / "a.wav")


@pytest.mark.parametrize(
    "text",
    [
        RX
        + "Time\na\t00:00:01.50000000\t00:00:01.75000000\t\nb\t00:01:23.25000000\t00:01:24.00000000\t2, 3\n",
        RX + "Samples\na\t12000\t14000\t\nb\t666000\t672000\n",
        "Marker file version: 1;;\nTime format: Samples;;\na;12000;14000\nb;666000;672000\n",
        REAPER + "R1,a,0:01.500,0:01.750,0:00.250\r\nR2,b,1:23.250,1:24.000,0:00.750\r\n",
        "#\tName\tStart\tEnd\tLength\tColor\nR1\ta\t1.500\t1.750\t0.250\tFF0000\nR2\tb\t83.250\t84.000\t0.750\t\n",
        "# , Name , Start , End\nR1 , a , 1.500 , 1.750\nR2 , b , 83.250 , 84.000\n",
        "#,Name,Start (samples),End (samples),Length\nR1,a,12000,14000,2000\nR2,b,666000,672000,6000\n",
        # Sonic Visualiser's regions and notes.
        "1.500000000\t2\t0.250000000\ta\n83.250000000\t100\t0.750000000\tb\n",
        "1.500000000,-0.5,0.250000000,a\n83.250000000,1e+06,0.750000000,b\n",
        "1.500000000,440,0.250000000,0.8,a\n83.250000000,261.626,0.750000000,1,b\n",
        "TIME,VALUE,DURATION,LABEL\n1.500000000,2,0.250000000,a\n83.250000000,100,0.750000000,b\n",
        "FRAME,VALUE,DURATION,LEVEL,LABEL\n12000,2,2000,1,a\n666000,100,6000,1,b\n",
    ],
)
def test_regions(gaps_of, text):
    assert gaps_of(text) == [Gap(1.5, 1.75, None, "a"), Gap(83.25, 84, None, "b")]


@pytest.mark.parametrize(
    "text",
    [
        "1.500000000,1.750000000,430.664,2000,squeak\n",
        "START,END,EXTENT START,EXTENT END,LABEL\n1.500000000,1.750000000,430.664,2000,squeak\n",
        "STARTFRAME\tENDFRAME\tEXTENT START\tEXTENT END\tLABEL\n12000\t14000\t430.664\t2000\tsqueak\n",
    ],
)
def test_sonic_visualisers_boxes(gaps_of, text):
    assert gaps_of(text) == [Gap(1.5, 1.75, None, "squeak", (430.664, 2000))]


@pytest.mark.parametrize("name", ["", "#1", "12", '"odd', "start, end"])
def test_an_rx_region_may_have_any_name(gaps_of, name):
    assert gaps_of(f"{RX}Samples\n{name}\t12000\t14000\t\n") == [Gap(1.5, 1.75, None, name)]


@pytest.mark.parametrize(
    ("head", "point", "region"),
    [
        (
            RX + "Time\n",
            "Marker 1\t00:00:00.50000000\t\tverse\n",
            "a\t00:00:01.50000000\t00:00:01.75000000\n",
        ),
        (REAPER + "\n", "M1,verse,0:00.500,,\r\n", "R1,a,0:01.500,0:01.750,0:00.250\r\n"),
        (REAPER + "\n", "M1,take.wav,0.500,0.500,0.000\r\n", "R1,a,1.500,1.750,0.250\r\n"),
    ],
)
def test_point_markers_are_skipped_with_a_warning(gaps_of, head, point, region):
    with pytest.warns(UserWarning, match="line 3: skipped 2 point markers"):
        assert gaps_of(head + point + region + point) == [Gap(1.5, 1.75, None, "a")]
    with pytest.raises(InputError, match="1 point marker but no regions"):
        gaps_of(head + point)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RX + "Source Time\na\t10:00:01.5\t10:00:01.6\n", "line 2: .* does not count from the start"),
        (RX + "Timecode\nFrame rate: 25\na\t00:00:01:12\t00:00:01:13\n", "line 2: .* is too coarse"),
        (RX + "Samples\na\t1\t2\n" + RX + "Time\nb\t3\t4\n", "line 5: the time format changes"),
        (RX + "Time\na 1.5 1.6\n", "line 3: it has no time"),
        ("Marker file version: 2\n", "line 1: only version 1"),
        (REAPER + "R1,a,1.4.00,2.1.00,0.1.00\n", "line 2: 1.4.00 is in measures and beats"),
        (REAPER + "R1,a,0:01.500,,\n", "line 2: the end is missing"),
        ("n/a,2,0.020000000\n3.000000000,4,0.050000000\n", "line 1: 'n/a' is not a number"),
        ("1.500000000,2,0.020000000\nn/a,4,0.050000000\n", "line 2: 'n/a' is not a number"),
        ("1.500000000,2,0.020000000\n3.000000000,4,n/a\n", "line 2: 'n/a' is not a number"),
        ("1.500000000,1.750000000,-0.5,0.5\n", "line 1: the box reaches only to 0.5"),
    ],
)
def test_what_cannot_be_placed_is_refused(gaps_of, text, message):
    with pytest.raises(InputError, match=message):
        gaps_of(text)


@pytest.mark.parametrize(
    "text",
    [
        "Track | Start | Length | Start sector | End sector\n 1  |  0:00.00 |  0:04.30 |  0  |  329\n",
        "Трек | Старт | Длительность\n 2  |  3:10.05 |  1:00.00 |  14255  |  18754\n",
        "Track;Start;Length;Start sector;End sector\n1;00:00:00;00:04:30;0;329\n",
        "Log created by: whipper 0.9\n\nTOC:\n  1:\n    Start: 00:00:00\n    Length: 00:04:30\n",
        'FILE "a.wav" WAVE\n  TRACK 01 AUDIO\n    INDEX 01 00:00:00\n',
    ],
)
def test_what_a_cd_ripper_wrote_is_named_and_refused(read, text):
    with pytest.raises(InputError, match="is a CD ripper's log or cue sheet"):
        read(text.encode("utf-16"))


def test_a_list_that_was_made_from_a_rippers_log_is_read(read):
    text = "Exact Audio Copy V1.6\nno|start|length|a|b\n1|0:02.00|0:00.10|1|2\n"
    assert [gap[:2] for gap in read(text).for_file("a.wav")] == [(2, 2.1)]
