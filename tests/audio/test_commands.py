"""Tracks, videos, pipes and cuts, as the commands handle them."""

import io
import json
import sys
import tempfile
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile

from cqtdiff_jax.audio import open_audio, read_audio, write_audio
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.files import pictures

RATE = 48000
HOLE = slice(24000, 24240)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))


@pytest.fixture
def cqtdiff(capsysbinary, monkeypatch):
    """cqtdiff("inpaint ...", standard input) returns the exit code, the output, and standard error."""

    def run(command, piped=b""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(piped)))
        code = main([*command.split(), *["--method", "lpc"] * command.startswith("inpaint")])
        out, err = capsysbinary.readouterr()
        return code, out, err.decode()

    return run


@pytest.fixture
def clean(music):
    return music(1.0, RATE)[:, None]


@pytest.fixture
def damaged(clean):
    audio = clean.copy()
    audio[HOLE] = 0
    return audio


def filled(path, track=0):
    with open_audio(path, track) as recording:
        return bool(recording.read(HOLE.start, HOLE.stop).any())


@pytest.mark.parametrize(("flags", "tracks"), [("", [2, 3]), ("--track 3", [3]), ("--track 1,2", [2])])
def test_every_track_is_searched_unless_some_are_picked(cqtdiff, write_video, clean, damaged, flags, tracks):
    write_video("a.mkv", [("flac", clean), ("flac", damaged), ("pcm_s16le", damaged)])
    code, out, _ = cqtdiff(f"inpaint a.mkv -o b.mkv --report {flags}")
    (entry,) = json.loads(Path("b.mkv.json").read_text())["files"]
    assert code == 0 and [gap["track"] for gap in entry["gaps"]] == tracks and b"(track" in out
    assert [filled("b.mkv", track) for track in (1, 2)] == [2 in tracks, 3 in tracks]
    assert b"already done" in cqtdiff(f"inpaint a.mkv -o b.mkv {flags}")[1]
    assert "--overwrite" in cqtdiff("inpaint a.mkv -o b.mkv --track 1")[2]


def test_no_track_is_lost_or_overwritten_in_silence(cqtdiff, write_video, clean, damaged):
    write_video("a.mkv", [("flac", clean), ("flac", damaged)], None)
    code, _, error = cqtdiff("inpaint a.mkv -o b.wav")
    assert code == 1 and "cannot hold the 2 audio tracks" in error and "--track" in error
    assert "only 2 audio tracks" in cqtdiff("inpaint a.mkv -o b.wav --track 3")[2]
    assert cqtdiff("inpaint a.mkv -o b.wav --track 2")[0] == 0 and filled("b.wav")
    assert "in all 2 audio tracks" in cqtdiff("inpaint a.mkv -o b.mkv --gap 0.5 0.505")[2]
    with pytest.raises(SystemExit):
        cqtdiff("inpaint a.mkv -o c.mkv --track 0")


def test_a_folder_run_repairs_videos_and_names_what_it_skips(cqtdiff, write_video, damaged):
    Path("card/.trash").mkdir(parents=True)
    write_video("card/a.mov", [("pcm_s16le", damaged)])
    write_video("card/b.mp4", [("aac", damaged)])
    Path("card/notes.txt").touch()
    with av.open("card/mute.mp4", "w") as video:
        stream = video.add_stream("mpeg4", width=32, height=32)
        video.mux([*stream.encode(av.VideoFrame(32, 32, "yuv420p")), *stream.encode(None)])
    code, out, err = cqtdiff("inpaint card -o out --report --gap 0.5 0.505")
    assert code == 0 and b"2 written, 0 already done, 0 failed, 3 skipped" in out and filled("out/a.mov")
    assert "out/b.mp4: the audio had to be encoded again" in err
    skipped = [entry["input"] for entry in json.loads(Path("out/report.json").read_text())["left_out"]]
    assert skipped == ["card/.trash", "card/mute.mp4", "card/notes.txt"]
    assert all(f"skipped {name}: " in err for name in skipped)
    assert cqtdiff("inpaint card/mute.mp4 -o out")[0] == 1


def test_a_hole_in_the_timestamps_is_filled(cqtdiff, write_video, clean):
    write_video("a.mka", [("pcm_s16le", clean)], None, lost={25})
    code, _, err = cqtdiff("inpaint a.mka -o b.wav")
    assert code == 0 and "a.mka: packets are missing" in err
    assert filled("b.wav") and len(read_audio("b.wav")[0]) == RATE


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.mov"])
def test_pipes_give_what_files_give(cqtdiff, write_video, damaged, name):
    write_video(name, [("alac", damaged)]) if name == "a.mov" else write_audio(name, damaged, RATE, "PCM_16")
    cqtdiff(f"inpaint {name} -o new-{name}")
    code, out, err = cqtdiff("inpaint - -o - --report r.json", Path(name).read_bytes())
    assert code == 0 and out == Path(f"new-{name}").read_bytes() and err.startswith("standard output: filled")
    assert json.loads(Path("r.json").read_text())["files"][0]["input"] == "standard input"
    assert not list(Path("scratch").iterdir()) and not Path("-").exists()


def test_a_piped_wav_needs_no_length(cqtdiff, damaged):
    write_audio("a.wav", damaged, RATE, "PCM_16")
    data = Path("a.wav").read_bytes()
    code, _, err = cqtdiff("inpaint - -o b.wav", data[:40] + b"\xff" * 4 + data[44:])
    assert (code, err, soundfile.info("b.wav").frames) == (0, "", RATE)
    assert cqtdiff("declip a.wav -o -")[1] == data


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("- -o b.wav", "standard input is empty"),
        ("- a.wav -o out", "one recording"),
        (". -o -", "one recording"),
        ("a.wav -o - --takes 2", "--takes"),
        ("a.wav -o - --report", "--report"),
    ],
)
def test_what_a_pipe_cannot_do_is_refused(cqtdiff, damaged, arguments, cause):
    write_audio("a.wav", damaged, RATE)
    code, out, err = cqtdiff(f"inpaint {arguments}")
    assert (code, out) == (1, b"") and cause in err and not list(Path("scratch").iterdir())


def test_audio_is_never_sent_to_a_terminal(cqtdiff, damaged, monkeypatch):
    write_audio("a.wav", damaged, RATE)
    monkeypatch.setattr(type(sys.stdout), "isatty", lambda _: True)
    code, out, err = cqtdiff("inpaint a.wav -o -")
    assert (code, out) == (1, b"") and "terminal" in err


def test_closing_gives_the_original_but_would_put_a_video_out_of_sync(
    cqtdiff, write_video, clean, monkeypatch
):
    inserted, drawn = np.insert(clean, [HOLE.start] * 960, 0, axis=0), []
    write_audio("a.wav", inserted, RATE, "DOUBLE")
    monkeypatch.setattr(
        pictures, "save_excerpts", lambda path, excerpts, *_: drawn.extend(excerpts) or path.touch()
    )
    assert cqtdiff("inpaint a.wav -o b.wav --close --plot")[0] == 0
    np.testing.assert_array_equal(read_audio("b.wav")[0], clean)
    np.testing.assert_array_equal(*drawn[0][0].values())
    write_video("a.mkv", [("flac", inserted)])
    code, _, err = cqtdiff("inpaint a.mkv -o b.mkv --close")
    assert code == 1 and "out of sync" in err and not Path("b.mkv").exists()
