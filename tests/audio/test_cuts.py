"""Taking frames out of an output."""

import hashlib
import struct

import mutagen
import mutagen.flac
import mutagen.id3
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from cqtdiff_jax.audio import Patch, open_audio, read_audio, write_audio, write_patched
from cqtdiff_jax.audio.cuts import Cuts
from cqtdiff_jax.audio.patches import Patched
from cqtdiff_jax.audio.pcm.chunks import pack_chunk, read_chunks
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.audio.tags.markers import read_markers
from cqtdiff_jax.errors import InputError

CUTS = [(5000, 5801), (800, 1600)]


def cut(source, output, patches=()):
    with open_audio(source) as recording:
        write_patched(recording, output, patches, CUTS)


def without_cuts(audio):
    return np.delete(audio, np.r_[800:1600, 5000:5801], axis=0)


def chunk_of(path, name):
    with open(path, "rb") as file:
        return read_chunks(file).find(name).read(file)


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 9))))
def test_frames_move_back_by_what_was_cut_before_them(spans):
    runs, kept = [(start, start + length) for start, length in spans], np.ones(40, bool)
    for start, stop in runs:
        kept[start:stop] = False
    cuts = Cuts(runs, 40)
    assert [cuts.moved(frame) for frame in range(41)] == [0, *np.cumsum(kept)]
    np.testing.assert_array_equal(cuts.keeps(7, 25), kept[7:25])
    np.testing.assert_array_equal(ArraySource(np.arange(40), 8000).patched([], runs), np.flatnonzero(kept))


def test_cuts_must_lie_within_the_recording_and_leave_some():
    with pytest.raises(ValueError, match="outside"):
        Cuts([(5, 11)], 10)
    with pytest.raises(InputError, match="leave nothing"):
        Cuts([(0, 5), (5, 10)], 10)


@pytest.mark.parametrize("suffix", [".wav", ".rf64", ".w64", ".aiff", ".caf", ".au", ".flac"])
@pytest.mark.parametrize("converted", [False, True])
def test_the_other_samples_and_the_patches_close_up(tmp_path, tone, suffix, converted):
    soundfile.write(source := tmp_path / f"a{suffix}", tone(9000, 3), 8000, "PCM_24")
    expected, _ = read_audio(source)
    expected[4900:6000] = 0.25
    output = tmp_path / f"b{'.m4a' if converted else suffix}"
    cut(source, output, [Patch(4900, expected[4900:6000], np.ones((1100, 3), bool))])
    with open_audio(output) as after:
        assert not after.problems and after.sample_format.bits == 24
        np.testing.assert_array_equal(after.read(0, 9000), without_cuts(expected))
    if not converted:
        np.testing.assert_array_equal(soundfile.read(output)[0], without_cuts(expected))


@pytest.mark.parametrize("names", [["b.wav"], ["b.flac", "c.wav"]])
def test_markers_regions_and_loops_move_with_the_audio(tmp_path, tone, names):
    write_audio(source := tmp_path / "a.wav", tone(9000), 8000, "PCM_16")
    points = b"".join(
        struct.pack("<II4s8xI", n, at, b"data", at) for n, at in enumerate((100, 1000, 4000, 7000))
    )
    xmp = b'<a xmpDM:frameRate="f8000"><b xmpDM:startTime="%d" xmpDM:duration="%d"/></a>'
    chunks = {
        b"cue ": struct.pack("<I", 4) + points,
        b"LIST": b"adtl"
        + pack_chunk(b"ltxt", struct.pack("<II12x", 2, 2000))
        + pack_chunk(b"labl", b"\2\0\0\0solo\0"),
        b"smpl": struct.pack("<28xI4x8xII8x", 1, 2000, 5000),
        b"_PMX": xmp % (4000, 2000),
        b"bext": b"kept",
        b"MD5 ": hashlib.md5(chunk_of(source, b"data")).digest(),
    }
    source.write_bytes(source.read_bytes() + b"".join(pack_chunk(*chunk) for chunk in chunks.items()))
    cut(source, output := tmp_path / names[0])
    for name in names[1:]:
        with open_audio(output) as recording:
            write_patched(recording, output := tmp_path / name, [])
    assert read_markers(output) == [(100, 0, ""), (800, 0, ""), (3200, 1199, "solo"), (5399, 0, "")]
    assert struct.unpack_from("<II", chunk_of(output, b"smpl"), 44) == (1200, 4199)  # its last frame
    assert (chunk_of(output, b"_PMX"), chunk_of(output, b"bext")) == (xmp % (3200, 1199), b"kept")
    assert struct.unpack_from("<I", output.read_bytes(), 4)[0] == output.stat().st_size - 8
    if len(names) == 1:
        assert chunk_of(output, b"MD5 ") == hashlib.md5(chunk_of(output, b"data")).digest()


@pytest.mark.parametrize(
    ("suffix", "name", "header", "content"),
    [
        (".aiff", b"MARK", ">4sI", lambda a, b: struct.pack(">HHI4sHI2s", 2, 1, a, b"\2in", 2, b, b"\1x")),
        (".caf", b"mark", ">4sQ", lambda a, b: struct.pack(">4xI4xd16x4xd16x", 2, a, b)),
        (".caf", b"regn", ">4sQ", lambda a, b: struct.pack(">4xI8xI4xd16x4xd16x", 1, 2, a, b)),
    ],
    ids=["AIFF", "CAF markers", "CAF regions"],
)
def test_markers_of_aiff_and_caf_move(tmp_path, tone, suffix, name, header, content):
    write_audio(source := tmp_path / f"a{suffix}", tone(9000), 8000, "PCM_16")
    source.write_bytes(
        source.read_bytes() + struct.pack(header, name, len(content(0, 0))) + content(2000, 7000)
    )
    cut(source, tmp_path / f"b{suffix}")
    assert chunk_of(tmp_path / f"b{suffix}", name) == content(1200, 5399)


def test_flac_moves_its_cue_sheet_chapters_and_loop(tmp_path, tone):
    write_audio(tmp_path / "a.flac", tone(9000), 8000)
    tagged = mutagen.File(tmp_path / "a.flac")
    tagged.update(title="Étude", chapter001="00:00:00.500", loopstart="4000", looplength="2000")
    sheet = mutagen.flac.CueSheet(bytes(396))
    sheet.tracks = [mutagen.flac.CueSheetTrack(1, 4000, b""), mutagen.flac.CueSheetTrack(255, 9000, b"")]
    sheet.tracks[0].indexes = [mutagen.flac.CueSheetTrackIndex(1, 2000)]
    tagged.metadata_blocks.append(sheet)
    tagged.save()
    cut(tmp_path / "a.flac", tmp_path / "b.flac")
    after = mutagen.File(tmp_path / "b.flac")
    assert dict(after) == {
        "title": ["Étude"],
        "chapter001": ["00:00:00.400"],
        "loopstart": ["3200"],
        "looplength": ["1199"],
    }
    assert [(track.start_offset, track.indexes) for track in after.cuesheet.tracks] == [
        (3200, [(1, 1199)]),
        (7399, []),
    ]


@pytest.mark.parametrize("suffix", [".mp3", ".wav"])
def test_id3_chapters_move(tmp_path, tone, suffix):
    write_audio(source := tmp_path / f"a{suffix}", tone(9000), 8000)
    tagged = mutagen.File(source)
    tagged.add_tags()
    tagged.tags.add(mutagen.id3.CHAP(element_id="one", start_time=500, end_time=1000))
    tagged.save()
    cut(source, tmp_path / "b.wav")
    (chapter,) = mutagen.File(tmp_path / "b.wav").tags.getall("CHAP")
    assert (chapter.start_time, chapter.end_time) == (400, 800)


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(1, 40)), max_size=6), st.integers(0, 99))
def test_the_later_of_two_patches_wins_wherever_it_starts(spans, first):
    expected, patches = np.zeros((100, 1)), []
    for value, (start, length) in enumerate(spans, 1):
        expected[start : start + length] = value
        patches.append(Patch(start, np.full((length, 1), float(value)), np.ones((length, 1), bool)))
    patched = Patched(ArraySource(np.zeros(100), 8000), patches)
    np.testing.assert_array_equal(patched.read(first, min(first + 9, 100)), expected[first : first + 9])
