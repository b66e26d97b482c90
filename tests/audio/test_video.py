"""Video in, video out, and holes in timestamps."""

import resource
import struct
from fractions import Fraction

import av
import mutagen.mp4
import numpy as np
import pytest

from cqtdiff_jax.audio import Patch, check_output, open_audio, output_suffix, write_audio, write_patched
from cqtdiff_jax.audio.ffmpeg import matroska, mp4_tags
from cqtdiff_jax.audio.ffmpeg import reading as decoded
from cqtdiff_jax.audio.patches import to_write
from cqtdiff_jax.audio.reading import open_quietly
from cqtdiff_jax.audio.writing import write_tracks
from cqtdiff_jax.errors import InputError

RATE = 48000


@pytest.fixture(scope="module")
def sweep():
    """A second of stereo that shows a shift of a single frame."""
    time = np.arange(RATE)[:, None] / RATE
    return 0.4 * np.sin(2 * np.pi * (np.array([500, 700]) * time + 1000 * time**2))


def repair(source, output, track=0):
    """Turns 0.1 s down a little. Returns the track as it should read, and the warnings."""
    with open_quietly(source, track) as recording:
        audio = recording.read(0, recording.frames)
        part = audio[24000:28800]
        part *= 0.5 * (1 + np.cos(np.linspace(0, np.pi, len(part)))[:, None] ** 2)
        patched = to_write(recording, [Patch(24000, part, np.ones(part.shape, bool))])
        return audio, write_tracks([patched], output).warnings


def packets(path, index):
    with av.open(path) as video:
        return [
            (bytes(packet), packet.pts * packet.time_base, packet.is_keyframe)
            for packet in video.demux(video.streams[index])
            if packet.size
        ]


def assert_in_sync(source, output, expected, tolerance):
    old, new = packets(source, 0), packets(output, 0)
    shift = new[0][1] - old[0][1]
    assert [(data, time + shift, key) for data, time, key in old] == new
    with open_quietly(source) as before, open_audio(output) as after:
        assert after.frames == before.frames
        assert after.clock.ahead(0) - shift == pytest.approx(before.clock.ahead(0), abs=0.0011)
        assert (after.read(0, after.frames) - expected)[3000:-3000].std() <= tolerance


@pytest.mark.parametrize("start", [0, 0.25])
@pytest.mark.parametrize(
    ("suffix", "codec", "lossy"),
    [
        (".mp4", "aac", True),
        (".mp4", "alac", False),
        (".mov", "pcm_s24le", False),
        (".mkv", "flac", False),
        (".mkv", "ac3", True),
        (".webm", "libopus", True),
        (".ts", "aac", True),
        (".ts", "mp2", True),
    ],
)
def test_the_picture_is_copied_and_the_sound_stays_in_sync(
    tmp_path, write_video, sweep, suffix, codec, lossy, start
):
    picture = {".webm": "libvpx", ".ts": "mpeg2video"}.get(suffix, "mpeg4")
    source = write_video(tmp_path / f"a{suffix}", [(codec, sweep)], picture, start=start)
    with open_audio(source) as recording:
        assert output_suffix(recording) == suffix
    expected, warnings = repair(source, output := tmp_path / f"b{suffix}")
    assert_in_sync(source, output, expected, 0.015 if lossy else 2**-16)
    assert ["had to be encoded again" in warning for warning in warnings] == [True] * lossy
    if not lossy:
        with open_audio(output) as after:
            np.testing.assert_array_equal(after.read(0, 24000), expected[:24000])


def test_vorbis_stays_vorbis(tmp_path, sweep):
    write_audio(tmp_path / "a.ogg", sweep, RATE)
    expected, (warning,) = repair(tmp_path / "a.ogg", tmp_path / "b.webm")
    with open_audio(tmp_path / "b.webm") as after:
        assert "as vorbis" in warning
        assert np.abs(after.read(0, 45000) - expected[:45000])[3000:].max() < 0.04


def test_subtitles_chapters_attachments_and_other_tracks_are_kept(tmp_path, write_video, sweep):
    def extras(video):
        video.metadata["title"] = "Étude"
        video.streams.audio[1].metadata.update(language="fra", title="Commentary")
        video.streams.audio[1].disposition = av.stream.Disposition.comment
        chapter = {
            "id": 1,
            "start": 100,
            "end": 900,
            "time_base": Fraction(1, 1000),
            "metadata": {"title": "One"},
        }
        video.set_chapters([chapter])
        line = av.Packet(b"Hello")
        line.stream, line.time_base = video.add_mux_stream("subrip"), Fraction(1, 1000)
        line.pts, line.dts, line.duration = 200, 200, 500
        video.add_attachment("font.ttf", "font/ttf", b"glyphs")
        video.add_attachment("cover.png", "image/png", b"\x89PNG cover")
        return [line]

    def facts(path):
        with av.open(path) as video:
            streams = [(s.type, s.language, s.metadata.get("title"), s.disposition) for s in video.streams]
            return streams, video.chapters(), video.metadata["title"], video.streams.attachments[0].data

    source = write_video(tmp_path / "a.mkv", [("libopus", sweep), ("flac", sweep[:, :1])], extras=extras)
    expected, warnings = repair(source, output := tmp_path / "b.mkv", track=1)
    assert not warnings and facts(output) == facts(source)
    for index in (0, 1, 3):
        assert packets(output, index) == packets(source, index) != []
    assert b"\x89PNG cover" in output.read_bytes()
    with open_audio(output, 1) as after:
        np.testing.assert_allclose(after.read(0, RATE), expected, atol=2**-16)


def test_a_lossy_track_with_nothing_to_repair_is_not_encoded_again(tmp_path, write_video, sweep):
    with open_audio(source := write_video(tmp_path / "a.mp4", [("aac", sweep)])) as recording:
        write_patched(recording, tmp_path / "b.mp4", [])
    assert packets(tmp_path / "b.mp4", 1) == packets(source, 1)


def test_mp4_keeps_tags_that_ffmpeg_has_no_name_for_and_its_index_in_front(tmp_path, write_video, sweep):
    source = write_video(tmp_path / "a.mp4", [("alac", sweep)], movflags="faststart")
    tagged = mutagen.mp4.MP4(source)
    tagged.update({"©nam": ["Étude"], "----:org.example:Tape": [b"7"], "covr": [b"\xff\xd8 cover"]})
    tagged.save()
    expected, _ = repair(source, output := tmp_path / "b.mp4")
    assert dict(mutagen.mp4.MP4(output)) == dict(tagged) and mp4_tags.starts_with_index(output)
    assert_in_sync(source, output, expected, 2**-16)


def test_wide_pixels_and_a_turned_picture_stay_so(tmp_path, write_video, sweep):
    def wide(video):
        video.streams.video[0].metadata["title"] = "Wide" + matroska.ROOM

    source = write_video(tmp_path / "a.mkv", [("flac", sweep)], "libvpx", extras=wide, write_crc32="0")
    matroska.put_pixel_shapes(source, {0: Fraction(4, 3)})
    repair(source, tmp_path / "b.mkv")
    with av.open(tmp_path / "b.mkv") as video:
        assert float(video.streams[0].sample_aspect_ratio) == 4 / 3
        assert video.streams[0].metadata["title"] == "Wide"

    data = write_video(tmp_path / "a.mov", [("alac", sweep)]).read_bytes()
    matrix, turned = data.index(b"tkhd") + 44, struct.pack(">5i", 0, 1 << 16, 0, -1 << 16, 0)
    (tmp_path / "a.mov").write_bytes(data[:matrix] + turned + data[matrix + 20 :])
    repair(tmp_path / "a.mov", tmp_path / "b.mov")
    with av.open(tmp_path / "b.mov") as video:
        assert next(video.decode(video=0)).rotation == -90


@pytest.mark.parametrize(
    ("name", "cause"), [("b.webm", "cannot hold the mpeg4 picture"), ("b.ts", "cannot hold")]
)
def test_a_container_that_cannot_hold_the_picture_is_refused_before_any_work(
    tmp_path, write_video, sweep, name, cause
):
    source = write_video(tmp_path / "a.mp4", [("alac", sweep)])
    with open_audio(source) as recording, pytest.raises(InputError, match=cause):
        check_output(recording, tmp_path / name)


def test_cuts_are_refused_where_they_would_break_the_sync(tmp_path, write_video, sweep):
    with open_audio(write_video(tmp_path / "a.mkv", [("flac", sweep)])) as recording:
        with pytest.raises(InputError, match="out of sync with the picture"):
            write_patched(recording, tmp_path / "b.mkv", [], [(100, 200)])
        write_patched(recording, tmp_path / "b.wav", [], [(100, 200)])
    with open_audio(write_video(tmp_path / "c.mka", [("flac", sweep)], None)) as recording:
        write_patched(recording, tmp_path / "d.mka", [], [(100, 200)])
    with open_audio(tmp_path / "b.wav") as wave, open_audio(tmp_path / "d.mka") as alone:
        np.testing.assert_array_equal(alone.read(0, RATE), wave.read(0, RATE))
        assert wave.frames == RATE - 100


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_a_failed_write_leaves_nothing(tmp_path, write_video, sweep, suffix):
    source, limits = (
        write_video(tmp_path / f"a{suffix}", [("alac", sweep)]),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    with pytest.raises(InputError, match=r"cannot write .*File too large"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (source.stat().st_size // 2, limits[1]))
        try:
            repair(source, tmp_path / f"b{suffix}")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize(
    ("name", "codec", "packet"),
    [("a.webm", "libopus", 960), ("a.mkv", "aac", 1024), ("a.mp4", "aac", 1024), ("a.mka", "pcm_s16le", 960)],
)
def test_lost_packets_keep_their_time(tmp_path, write_video, sweep, name, codec, packet, monkeypatch):
    monkeypatch.setattr(decoded, "_REMEMBERED_SAMPLES", 1)
    source = write_video(tmp_path / name, [(codec, sweep)], None, lost={10, 20, 21, 22, 25})
    with pytest.warns(UserWarning, match="packets are missing or damaged at 3 places"):
        recording = open_audio(source)
    with recording:
        audio, holes = recording.read(0, recording.frames), recording.holes
        assert 0 <= recording.frames - RATE < packet
        assert np.diff(holes).ravel().tolist() == [packet, 3 * packet, packet]
        assert not any(audio[start:stop].any() for start, stop in holes)
        assert np.abs(audio[:RATE] - sweep)[36000:-3000].max() < 0.1
        for start in (*(holes.ravel()[::-1] - 5), holes[1, 0] + 100):
            np.testing.assert_array_equal(recording.read(start, start + 10), audio[start : start + 10])


@pytest.mark.parametrize(
    "retime",
    [
        lambda number, seconds: seconds + 0.015 * np.random.default_rng(number).random(),
        lambda number, seconds: seconds * 1.02,
        lambda number, seconds: max(seconds, 0.6) if number >= 20 else seconds,
        lambda number, seconds: seconds - 0.018 * (number == 20),
    ],
    ids=["jitter", "drift", "a stall that is caught up", "one early stamp"],
)
def test_an_unsteady_clock_makes_no_holes(tmp_path, write_video, sweep, retime):
    with open_audio(write_video(tmp_path / "a.webm", [("libopus", sweep)], None, retime=retime)) as recording:
        assert (recording.frames, len(recording.holes)) == (RATE, 0)


def test_a_drifting_clock_is_kept_for_the_sake_of_the_sync(tmp_path, write_video, sweep):
    source = write_video(
        tmp_path / "a.mkv", [("aac", sweep)], retime=lambda _, seconds: 1.05 * max(seconds, 0)
    )
    repair(source, tmp_path / "b.mkv")
    assert packets(tmp_path / "b.mkv", 1)[-1][1] == pytest.approx(packets(source, 1)[-1][1], abs=0.025)


@pytest.mark.parametrize("suffix", [".ogg", ".opus"])
def test_a_lost_ogg_page_is_a_hole_in_its_own_place(tmp_path, tone, suffix):
    write_audio(whole := tmp_path / f"a{suffix}", tone(5 * RATE, 1, RATE), RATE)
    pages = whole.read_bytes().split(b"OggS")
    (tmp_path / f"b{suffix}").write_bytes(b"OggS".join(pages[:4] + pages[5:]))
    with open_audio(whole) as before, open_quietly(tmp_path / f"b{suffix}") as after:
        ((start, stop),) = after.holes
        assert after.frames == before.frames and len(after.problems) == 1
        error = after.read(0, after.frames) - before.read(0, before.frames)
    assert not error[: start - 2048].any() and np.abs(error[stop + 9600 :]).max() < 0.01


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        ("a.mkv", "flac", {}),
        ("a.mkv", "pcm_s16le", {"live": "1"}),
        ("a.mp4", "alac", {"movflags": "faststart"}),
        ("a.mp4", "aac", {"movflags": "empty_moov", "frag_duration": "200000"}),
        ("a.ts", "mp2", {}),
    ],
)
def test_a_video_that_breaks_off_is_repaired_for_what_it_holds(
    tmp_path, write_video, sweep, name, codec, options
):
    source = write_video(tmp_path / name, [(codec, sweep)], "mpeg2video", **options)
    with open_audio(source) as whole:
        assert not whole.problems
    source.write_bytes(source.read_bytes()[: source.stat().st_size * 9 // 10 | 1])
    with pytest.warns(UserWarning, match="truncated in mid-stream"), open_audio(source) as cut:
        assert 0.6 * RATE < cut.frames < whole.frames
    repair(source, output := source.with_stem("b"))
    with open_audio(output) as after:
        assert not after.problems and after.frames == cut.frames


def test_an_mp4_without_its_index_says_so(tmp_path, write_video, sweep):
    data = write_video(tmp_path / "a.mp4", [("aac", sweep)]).read_bytes()
    (tmp_path / "a.mp4").write_bytes(data[: len(data) // 2])
    with pytest.raises(InputError, match="moov"):
        open_audio(tmp_path / "a.mp4")
