"""A damaged list is read or refused, within the caps of tests/fuzzing.py."""

import math

import fuzzing
import numpy as np

from cqtdiff_jax.audio import write_audio
from cqtdiff_jax.damage.lists.reading import read_gap_list

LISTS = [
    "1.500000\t1.750000\tclick (channel 2)\n\\\t40.000000\t-1.000000\n83.250000\t84.000000\t2\n",
    "Tape 3\n\n1.5 1.75 a click\n0:01:23.25 84\n",
    'Title,,\nfile,start (ms),end,channel,label\ntapes/a.wav,1500,1.75,L,"a,\nb"\nC:\\a,83250,1:24,,\n',
    "start_sample;length;low_hz;High (kHz)\n12.000;0,25;40;1,2\n",
    "#,Name,Start,End,Length\r\nM1,verse,0:00.500,,\r\nR1,a,0:01.500,0:01.520,0:00.020\r\n",
    "Marker file version: 1\nTime format: Samples\nMarker 1\t4000\t\t\nRegion 1\t12000\t14000\tnote\n",
    "1.500000000,2,0.020000000,a\n3.000000000,4,0.050000000,b\n",
    "1.500000000\t1.750000000\t430.664\t2000\n",
    "FRAME,VALUE,DURATION,LABEL\n12000,2,2000,a\n",
    "start end\n1.5 1.75\n",
]
WORDS = [
    *'\t \n\r,;|"#\\/:.-−²٣\xa0\u0301\x85',
    *(
        "0",
        "1,",
        "1 ",
        ".000",
        "1:",
        "e308",
        "e-400",
        "nan",
        "inf",
        "ms",
        "samples",
        "kHz",
        '""',
        ',"',
        "../",
    ),
    *(
        "start",
        "end",
        "time",
        "duration",
        "file",
        "(channel 1)",
        "(channel ",
        "\n\\\t",
        "Time format: Time\n",
    ),
]


def samples(folder):
    write_audio(folder / "a.wav", np.zeros(10), 8000)
    return [text.encode() for text in LISTS] + [LISTS[2].encode("utf-16")]


def mutate(data, random):
    return fuzzing.mutate_bytes(data, random, [word.encode() for word in WORDS], random.choice([8, 60, 9000]))


def parse(path):
    gaps, recording = read_gap_list(path), path.with_name("a.wav")
    gaps.check_files([recording])
    for gap in gaps.for_file(recording):
        assert 0 <= gap.start < math.inf and 0 <= gap.end < math.inf
        assert gap.channel is None or gap.channel >= 0
        assert gap.band is None or 0 <= gap.band[0] < gap.band[1]


def test_damaged_lists():
    fuzzing.assert_survives(__file__, 1500)
