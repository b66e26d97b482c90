import codecs
import math
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cqtdiff_jax.audio import write_audio
from cqtdiff_jax.audio.pcm.chunks import pack_chunk
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.damage.lists import tables
from cqtdiff_jax.damage.lists.entries import entries_of
from cqtdiff_jax.damage.lists.reading import format_labels, read_gap_list
from cqtdiff_jax.errors import InputError


@pytest.mark.parametrize(
    "text",
    [
        "1.500000\t1.750000\t\n83.250000\t84.000000\tstart, end\n",
        '1,500000\t1,750000\t"odd\r\n83,250000\t84,000000\t2\r\n',
        "Tape 3, side A\n\n1.5\t1.75\n83.25\t84\n",
        "1.5 1.75 a click\n  83.25   84\n",
        "1.5,1.75\n# checked\n83.25, 84\n",
        "1,5;1,75\r83,25;84\r",
        "start,end\n1.5,1.75\n83.25,84",
        "END;Who;Start\n1,75;me;1,5\n;;\n\n84;you;83,25\n",
        'From start to end,,\n,,\n"Start time (s)","End",note\n"1,5","1,75","a,\nb"\n"83,25",84,\n',
        "2024 03 01\nstart,end\n1.5,1.75\n83.25,84\n",
        "01.03.2024 14:30\nstart,end\n1.5,1.75\n83.25,84\n",
        "Tape 3\n1.5 1.75\n83.25 84\n",
        "Version 1.2\n1.5\t1.75\n83.25\t84\n",
        "1.5\t1.75\t1\n83.25\t84\t2\n",
        "1.500000\t1.750000\t0.9\n83.250000\t84.000000\t0.75\n",
        "1500 msec\t1.75 seconds\n83.25\t1.4 min\n",
        "1.5 s,1.75 s\n83.25 s,84 s\n",
        "time,duration\n1.5,0.25\n83.25,0.75\n",
        "time,start,end\n14:30,1.5,1.75\n14:31,83.25,84\n",
        "start,end,length\n1.5,1.75,250\n83.25,84,33075\n",
        "sep=;\nstart;end\n0:01,500;0:01,750\n1:23,25;00:01:24\n",
        "#,Name,Start (m:ss.mmm),End,Length\nR1,,0:01.500,0:01.750,0.25\nR2,,1:23.250,1:24.000,0:00.750\n",
        "# start\tduration_ms\n1.5 s\t250\n83250 ms\t7.5e2\n",
        ",gapStart,gapEnd,\n,1.5,1.75,\n,gapStart,gapEnd,\n, 83.25\xa0,84\n",
        'start,end,label\n1.5,1.75,7" single\n83.25,84,"say ""a,"""\n',
    ],
)
def test_layouts(read, text):
    assert [gap[:3] for gap in read(text).for_file("any.wav")] == [(1.5, 1.75, None), (83.25, 84, None)]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(read, encoding):
    gaps = read("file\tstart\tend\tlabel\r\nÉtude.wav\t1\t2\t“né”\r\n".encode(encoding))
    assert gaps.for_file("E\u0301tude.wav") == [Gap(1, 2, None, "“né”")]


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        ("1,234;1,5", 1.234),
        ("1.234;1.345", 1.234),
        ("1.234,5;2000", 1234.5),
        ("1,234.5;2000", 1234.5),
        ("1 234;2000", 1234),
    ],
)
def test_separators_of_thousands(read, cells, seconds):
    assert read(f"start;end\n{cells}").for_file("a.wav")[0].start == seconds


@pytest.mark.parametrize("text", ["", "\n", "start,end\n", "# none\n", codecs.BOM_UTF8])
def test_an_empty_list_has_no_gaps_and_says_so(read, text):
    with pytest.warns(UserWarning, match="holds no gaps"):
        assert read(text).for_file("a.wav") == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end\n\n1,5,2,5\n", "line 3: .*more cells"),
        ("1,5,2,5\n", "line 1: .*more than two numbers"),
        ("start;end\n1.5;2\n1,234;1300\n", "line 3: 1,234 could mean"),
        ("start_ms;end_ms\n1,234;1300\n", "line 2: 1,234 could mean"),
        ("start,end\n2,1\n", "line 2: the end 1 is before"),
        ("1\t2\n3\t3\tpoint\n", "line 2: .*no length"),
        ("start,end\n1,\n", "line 2: the end is missing"),
        ("start,end\n-1,2\n", "line 2: -1 is negative"),
        ("start,end\n1,nan\n", "line 2: 'nan' is not a number"),
        ("start,end\n1,1e999\n", "line 2: .*not a number"),
        ("start,end\n1:75,2:00\n", "line 2: 1:75 has 60 or more"),
        ("start,end\n00:00:01:12,00:00:02:00\n", "line 2: .*not m:ss"),
        ("start_frame,end_frame\n1,2\n", "line 2: times in frames"),
        ("start,begin,end\n1,2,3\n", "line 1: both 'start' and 'begin'"),
        ("Ende;Anfang\n2;3\n", "line 1: .*names the columns"),
        ("Anfang\tEnde\n3\t4\n", "line 1: .*neither times"),
        ("l.5\t2\n3\t4\n", "line 1: 'l.5' is not a number"),
        ("n/a\t1.520000\ta\n3.000000\t3.050000\tb\n", "line 1: 'n/a' is not a number"),
        ("n/a\t1.520000\ta\n", "line 1: 'n/a' is not a number"),
        ("1.5,soon\n3,4\n", "line 1: 'soon' is not a number"),
        ("n/a 1.52 a\n3 4 b\n", "line 1: 'n/a' is not a number"),
        ("\t1.52\ta\n3\t4\tb\n", "line 1: the start is missing"),
        ("1.5\n3\t4\n", "line 1: '1.5' is not a start and an end"),
        ("1.5-1.52 click\n3 4\n", "line 1: .* is not a start and an end"),
        ("1.5,1.52\nstart,end\n3,4\n", "line 2: 'start' is not a number"),
        ("start,end\n1,1e300\n", "line 2: 1e300 is past the end"),
        ("start,end,low,high\n1,2,40 ms,50\n", "line 2: '40 ms' is not a frequency"),
        ("1\t2\n#VALUE!\t4\n", "line 2: '#VALUE!' is not a number"),
        ("a.wav,1,2\n", "line 1: .*names the columns"),
        ("start,end,channel\n1,2,1\n3,4,0\n", "line 3: channels are counted from 1"),
        ("start,end,channel\n1,2,1.5\n", "line 2: '1.5' is not a channel"),
        ("file,start,end\na.wav,1,2\n,3,4\n", "line 3: the file is missing"),
        ("take,start,end\na.wav,1,2\n", "line 2: .*call it 'file'"),
        ("take,start,end\na.MOV,1,2\n", "line 2: .*call it 'file'"),
        ('start,end,label\n1,2,"a\n3,4,b\n', "line 2: a quote"),
        ("1\t2\n\\\t500\t100\n", "line 1: the band"),
        (b"PK\3\4 zip", "save it as CSV"),
        (b"fLaC\0\0\0\x22" + bytes(range(256)), "not a gap list"),
    ],
)
def test_errors_name_the_line_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "one", "other"),
    [
        ("1.5\t2\t0.02\tdropout\n3\t4\t0.05\tdropout\n", "from 1.5 to 2", "from 1.5 for 0.02"),
        ("1.5\t2\t0.02\n", "from 1.5 to 2", "from 1.5 for 0.02"),
        ("1.500000\t2.000000\t0.020000\n", "from 1.500000 to 2.000000", "from 1.500000 for 0.020000"),
        ("1.5;2;0.02\n", "from 1.5 to 2", "from 1.5 for 0.02"),
        ("1\t1.5\t1.52\tclick\n2\t3\t3.05\t\n", "from 1 to 1.5", "from 1.5 to 1.52"),
        ("66150\t70000\t882\n", "from 66150 to 70000", "from 66150 for 882"),
        ("1,5,2,5\n", "from 1 to 5", "from 1.5 to 2.5"),
        ("start,end,duration\n1.5,2,0.02\n", "from 1.5 to 2", "from 1.5 for 0.02"),
        ("1.500000000\t2\tclick\n", "gap from 1.500000000 to 2", "point at 1.500000000 with the value 2"),
        ("#,Name,Start,End,Length\nR1,,45,46,1\n", "seconds 45 to 46", "video frames 45 to 46"),
    ],
)
def test_what_could_mean_two_things_is_refused_with_both(read, text, one, other):
    with pytest.raises(InputError, match=f"could be .*{one}.* or .*{other}"):
        read(text)


def test_a_list_past_a_limit_is_refused_before_any_row_is_read(read, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "starts_with_times", lambda line: pytest.fail("it was read"))
    with pytest.raises(InputError, match="line 500001: a list may have 500,000 lines"):
        read("1\t2\n" * 500_001)
    with pytest.raises(InputError, match="line 2: a line may have 10,000 characters"):
        read("1\t2\n3\t4\t" + "x" * 10_000)
    with open(tmp_path / "large.txt", "wb") as file:
        file.write(b"1\t2\n" * 2000)
        file.truncate(50_000_001)
    with pytest.raises(InputError, match="limit of 50 MB"):
        read_gap_list(tmp_path / "large.txt")


def test_channels_count_from_one(read):
    gaps = read("Channel,start,end\n1,1,2\n2.0,1,2\n,1,2\nall,1,2\nR,1,2\n").for_file("a.wav")
    assert [gap.channel for gap in gaps] == [0, 1, None, None, 1]


def test_an_edited_label_keeps_its_channel(read):
    assert read("1\t2\tsilence (channel 2) checked").for_file("a.wav") == [Gap(1, 2, 1, "silence checked")]


def test_one_cp1252_byte_does_not_garble_the_rest(read):
    assert read("file,start,end,label\nÉ.wav,1,2,".encode() + b"n\xe9").for_file("É.wav") == [
        Gap(1, 2, None, "né")
    ]


def test_bands(read):
    labels = "1\t2\thum\n\\\t40.000000\t120.000000\n3\t4\t\n\\\t8000.000000\t-1.000000\n5\t6\t\n\\\t-1\t-1\n"
    table = "start,end,low_hz,High (kHz)\n1,2,40,0.12\n3,4,8000,\n5,6,,\n"
    for text in (labels, table):
        assert [gap.band for gap in read(text).for_file("a.wav")] == [(40, 120), (8000, math.inf), None]


def test_times_in_samples_use_the_rate_of_the_recording(read, tmp_path):
    write_audio(tmp_path / "a.wav", np.zeros(10), 8000)
    assert read("start_sample;length (ms)\n4,000;250\n").for_file(tmp_path / "a.wav") == [Gap(0.5, 0.75)]


def test_a_file_column_serves_a_batch(read):
    rows = [
        "take.wav,1,9",
        "B\\Take.WAV,2,9",
        "solo,3,9",
        "C:\\tapes\\far.wav,4,9",
        "take.wav,5,9",
        "clean.wav,,",
    ]
    gaps = read("\n".join(["file,start,end", *rows]))
    expected = {"a/take.wav": [1, 5], "b/take.wav": [2], "solo.flac": [3], "far.wav": [4], "clean.wav": []}
    expected |= {"retake.wav": [], "take.flac": []}
    assert {path: [gap.start for gap in gaps.for_file(path)] for path in expected} == expected
    gaps.check_files(expected)
    with pytest.raises(InputError, match=r"take\.wav could be a/take\.wav or c/take\.wav"):
        gaps.check_files(["a/take.wav", "c/take.wav"])
    with pytest.warns(UserWarning, match="line 3: .* none of the recordings, nor are 2 more"):
        gaps.check_files(["a/take.wav"])
    with pytest.raises(InputError, match="correct the names"):
        gaps.check_files(["other.wav"])


@given(
    start=st.integers(0, 192000 * 36000),
    frames=st.integers(1, 192000),
    channel=st.none() | st.integers(0, 63),
    label=st.sampled_from(["", "silence", "a (b)", "12", "0.5", "start,end", '"a" b', '7"', "#1", "\\"]),
    band=st.sampled_from([None, (20.5, 300.0), (100.0, math.inf)]),
)
def test_labels_come_back_to_the_sample(tmp_path_factory, start, frames, channel, label, band):
    path = tmp_path_factory.mktemp("labels") / "labels.txt"
    path.write_text(format_labels([Gap(start / 192000, (start + frames) / 192000, channel, label, band)]))
    (gap,) = read_gap_list(path).for_file("a.wav")
    assert (round(gap.start * 192000), round(gap.end * 192000)) == (start, start + frames)
    assert gap[2:] == (channel, label, band)


def test_regions_of_a_wav_file(tmp_path):
    write_audio(tmp_path / "a.wav", np.zeros(8000), 8000)
    with pytest.raises(InputError, match="no region markers"):
        read_gap_list(tmp_path / "a.wav")
    points = b"".join(struct.pack("<II4s3I", cue, 0, b"data", 0, 0, 2000 * cue) for cue in (1, 2))
    notes = pack_chunk(b"ltxt", struct.pack("<II4s8x", 2, 1000, b"rgn "))
    notes += pack_chunk(b"labl", b"\2\0\0\0click (channel 1)\0")
    with open(tmp_path / "a.wav", "ab") as file:
        file.write(pack_chunk(b"cue ", b"\2\0\0\0" + points) + pack_chunk(b"LIST", b"adtl" + notes))
    with pytest.warns(UserWarning, match="skipped 1 point marker;"):
        assert read_gap_list(tmp_path / "a.wav").for_file("b.wav") == [Gap(0.5, 0.625, 0, "click")]


def test_markers_of_real_programs(shared_audio):
    with pytest.warns(UserWarning, match="skipped 1 point marker;"):
        gaps = read_gap_list(shared_audio / "formats/wavinfo_izotope_rx_cues.wav").for_file("a.wav")
    assert gaps == [Gap(5 / 48, 10 / 48, None, "Marker 2"), Gap(10 / 48, 20 / 48, None, "Marker 3")]
    with pytest.raises(InputError, match="3 point markers but no regions"):
        read_gap_list(shared_audio / "formats/wavinfo_zoom_bext_cues.wav")


PIECES = ["(channel 2)", "Channel 3", "(all channels)", "(channel 0)", "1.000000", "2", "5 ms"]
PIECES += ['"', "#", "\\", ",", ";", "|", "hum", "start", "end", " "]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(PIECES), max_size=3), st.none() | st.integers(0, 1))
def test_text_in_a_label_is_never_taken_for_anything_else(pieces, channel):
    label = " ".join("".join(pieces).split())
    table = tables.parse_table(format_labels([Gap(1, 2, channel, label + "\x07")]))
    assert [entry[1:] for entry in entries_of(table)[""]] == [((1, 0), (2, 0), channel, label, None)]


@pytest.mark.parametrize(
    "text",
    [
        "start,end\ns,s\n1.5,1.75\n",
        "file;Start;Length;note\n;[ms];(in ms);text\na.wav;1500;250;\n",
        "start end\nms s\n1500 1.75\nstart end\nms s\n",
        "start_ms\tend\n\tm:ss.mmm\n1500\t0:01.750\n",
    ],
)
def test_a_row_of_units_under_the_header(read, text):
    assert [gap[:2] for gap in read(text).for_file("a.wav")] == [(1.5, 1.75)]


def test_a_row_of_units_gives_those_of_a_band(read):
    (gap,) = read("start,end,low,high\ns,s,Hz,kHz\n1,2,300,2.5\n").for_file("a.wav")
    assert gap.band == (300, 2500)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("start_ms,end\ns,s\n1,2\n", "line 2: the start could be in ms or in s"),
        ("start,end\nms,\n1,2\n", "line 2: '' is no unit for the end"),
        ("start,end\ns,µs\n1,2\n", "line 2: 'µs' is no unit for the end"),
        ("start,end\nframes,frames\n1,2\n", "times in frames are not understood"),
        ("start,end\n1,2\nms,ms\n3,4\n", "line 3: .*not a number"),
    ],
)
def test_doubtful_units_are_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)
