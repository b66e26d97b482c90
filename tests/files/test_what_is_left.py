"""The terminal and the report say what a file still has, and lists of a folder are read back."""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from cqtdiff_jax import inpaint, progress
from cqtdiff_jax.audio import read_audio
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.damage.remaining import find_remaining
from cqtdiff_jax.files import batch, pictures

RATE = 8000


@pytest.fixture
def stereo(music, tmp_path, monkeypatch):
    """Six seconds with a dropout at 0.5 s."""
    monkeypatch.chdir(tmp_path)
    audio = np.stack([music(6.0), music(6.0, seed=1)], axis=1)
    audio[4000:4200] = 0
    return audio


@pytest.fixture
def cqtdiff(capsys):
    def run(command, code=0):
        assert main(command.split() + ["--method=lpc"] * command.startswith("inpaint")) == code
        return capsys.readouterr()

    return run


def hurt(audio, kind):
    audio = audio.copy()
    if kind == "hole":
        audio[2 * RATE : 9 * RATE // 2] = 0
    elif kind == "dead channel":
        audio[:, 1] = 0
    elif kind == "clipping":
        audio = (audio * 4).clip(-0.8, 0.8)
    return audio


@pytest.mark.parametrize("kind", ["hole", "dead channel", "clipping", "fallback"])
def test_what_is_left_is_named_on_every_run(stereo, cqtdiff, noise_model, capsys, kind):
    soundfile.write("a.wav", hurt(stereo, kind), RATE)
    noise_model(gain=np.nan if kind == "fallback" else 0.5)
    for result in ("filled 1 gap", "already done"):
        assert main(["inpaint", "a.wav", "-o", "b.wav", "--no-search", "--report"]) == 0
        out, err = capsys.readouterr()
        (file,) = json.loads(Path("b.wav.json").read_text())["files"]
        assert file["status"] == "incomplete" and {left["kind"] for left in file["left"]} == {kind}
        assert result in out and f"incomplete: {kind}" in out and file["left"][0]["message"] in err


def test_a_hole_that_is_given_as_a_gap_leaves_nothing(stereo, cqtdiff):
    stereo[2 * RATE : 9 * RATE // 2, 1] = 0
    soundfile.write("a.wav", stereo, RATE)
    assert "from about 2.00 to 4.50 s in channel 2" in cqtdiff("detect a.wav").err
    with pytest.warns(UserWarning, match="a hole from about 2.00"):
        inpaint(stereo, RATE, method="lpc")
    stereo[2 * RATE : 9 * RATE // 2, 1] = stereo[2 * RATE : 9 * RATE // 2, 0]
    stereo[2 * RATE : 9 * RATE // 2, 0] = 0
    soundfile.write("a.wav", stereo, RATE)
    assert not cqtdiff("inpaint a.wav -o b.wav --gap 2 4.5 --channel 1 --report").err
    assert json.loads(Path("b.wav.json").read_text())["files"][0]["status"] == "repaired"


@pytest.mark.parametrize(("floor", "offset", "end"), [(0, 0, 6), (0, 0.3, 5), (3e-4, 0, 5), (1e-5, 0, 4.1)])
def test_a_hole_may_hold_hiss_or_a_constant_and_run_to_the_end(stereo, floor, offset, end):
    hole = stereo[2 * RATE : round(end * RATE)]
    hole[:] = offset + floor * np.random.default_rng(0).standard_normal(hole.shape)
    (left,) = find_remaining(ArraySource(stereo, RATE), clipping=False)
    assert left[:4] == ("hole", 2.0, pytest.approx(end, abs=0.011), [1, 2])


def test_pauses_and_a_silent_channel_for_effects_are_no_damage(stereo):
    time = np.arange(len(stereo))[:, None] / RATE
    paused = np.round(stereo * np.where(time > 5, 1, 10 ** (-5 * (time - 1).clip(0))) * 32768) / 32768
    surround = np.tile(stereo, 3) * [1, 1, 1, 0, 1, 1]
    for audio in (stereo, paused, np.pad(stereo, ((3 * RATE, 0), (0, 0))), surround):
        assert not find_remaining(ArraySource(audio, RATE))
    assert find_remaining(ArraySource(np.roll(surround, 1, axis=1), RATE))[0].channels == [5]


def test_real_recordings_have_no_holes(shared_audio):
    paths = sorted(shared_audio.glob("clips/*.*"))
    sources = [ArraySource(*read_audio(path)) for path in paths if path.suffix != ".csv"]
    assert len(sources) > 10 and not any(find_remaining(source, clipping=False) for source in sources)


def test_an_output_of_an_earlier_release_is_searched_too(stereo, cqtdiff):
    soundfile.write("a.wav", hurt(stereo, "hole"), RATE)
    cqtdiff("inpaint a.wav -o out/")
    (path,) = Path("out/.cqtdiff").iterdir()
    record = json.loads(path.read_text())
    del record["notes"]["left"]
    path.write_text(json.dumps(record))
    assert "already done; incomplete: hole" in cqtdiff("inpaint a.wav -o out/").out


def test_tables_have_a_row_for_each_file_and_gap_and_keep_names_as_text(stereo, cqtdiff, capsys):
    os.mkdir("in")
    soundfile.write("in/<img src=x>.wav", hurt(stereo, "hole"), RATE)
    soundfile.write("=1+1.wav", stereo, RATE)
    Path("in/bad.wav").write_text("no audio")
    assert "2 written, 0 already done, 1 failed; 1 incomplete" in (
        cqtdiff("inpaint in =1+1.wav -o out --report r.csv", 1).out
    )
    rows = list(csv.DictReader(Path("r.csv").read_text("utf-8-sig").splitlines()))
    assert [(row["row"], row["input"], row["status"], row["start"], row["channels"]) for row in rows] == [
        ("file", "'=1+1.wav", "repaired", "", ""),
        ("gap", "'=1+1.wav", "filled", "0.5", "1 2"),
        ("file", "in/<img src=x>.wav", "incomplete", "", ""),
        ("gap", "in/<img src=x>.wav", "filled", "0.5", "1 2"),
        ("left", "in/<img src=x>.wav", "left", "2.0", "1 2"),
        ("file", "in/bad.wav", "failed", "", ""),
    ]
    with pytest.raises(SystemExit):
        main(["--version"])
    assert {f"cqtdiff {row['release']}\n" for row in rows} == {capsys.readouterr().out}
    for _ in range(2):  # A run replaces its own report.
        cqtdiff("inpaint in =1+1.wav -o out --report r.HTML", 1)
    page = Path("r.HTML").read_text()
    assert page.count("<tr>") == 3 + len(rows) and "&lt;img src=x&gt;" in page
    assert "<img" not in page and "http" not in page
    with open("r.csv", "a") as file:
        file.write("a note of the user's\n")
    assert "r.csv exists" in cqtdiff("inpaint in =1+1.wav -o out --report r.csv", 1).err


def test_the_plot_shows_the_hurt_channel_alone(stereo, cqtdiff, monkeypatch):
    stereo[16000:16800, 1] = 0
    soundfile.write("a.wav", stereo, RATE)
    drawn, draw = [], pictures.save_excerpts
    monkeypatch.setattr(pictures, "save_excerpts", lambda *args: (drawn.extend(args[1]), draw(*args)))
    cqtdiff("inpaint a.wav -o b.wav --plot")
    assert list(drawn[0].versions) == ["Before, channel 2: a.wav", "After, channel 2"]
    before, after = (audio[16000:16800] for audio in drawn[0].versions.values())
    assert not before.any() and after.std() > 0.05


@pytest.mark.parametrize("moment", ["describe_gaps", "write_jobs"])
@pytest.mark.parametrize("replace", [os.replace, shutil.copy2, lambda _, path: os.unlink(path)])
def test_an_input_that_is_replaced_during_the_fill_fails(stereo, cqtdiff, monkeypatch, moment, replace):
    soundfile.write("a.wav", stereo, RATE)
    soundfile.write("other.wav", stereo[::-1], RATE)
    shutil.copystat("a.wav", "other.wav")  # Its size and date are the same.
    real = getattr(batch, moment)
    monkeypatch.setattr(batch, moment, lambda *args: (replace("other.wav", "a.wav"), real(*args))[1])
    assert "a.wav: it changed after it was checked" in cqtdiff("inpaint a.wav -o b.wav", 1).err
    assert not os.path.exists("b.wav")


@pytest.mark.parametrize("folder", ["", "lists"])
def test_the_lists_of_a_folder_are_read_back(stereo, cqtdiff, music, folder):
    os.makedirs("in/deep")
    for name, audio in {"a.wav": stereo, "deep/a.flac": stereo, "clean.wav": music()}.items():
        soundfile.write(f"in/{name}", audio, RATE)
    detect = f"detect in {folder and '-o'} {folder}"
    assert "3 lists written" in cqtdiff(detect).out
    edited = Path(folder or "in", "deep/a.flac.gaps.txt")
    assert edited.read_text().startswith("0.500000\t0.525000\t")
    edited.write_text("1.0\t1.01\n")
    assert "exists" in cqtdiff(detect, 1).err and edited.read_text() == "1.0\t1.01\n"
    command = f"inpaint in -o out --report {folder and '--gaps'} {folder}"
    err = cqtdiff(command).err
    assert "warning" not in err and "skipped" not in err
    files = json.loads(Path("out/report.json").read_text())["files"]
    assert [[gap["start"] for gap in file["gaps"]] for file in files] == [[0.5], [], [1.0]]
    os.utime(edited, (0, 0))
    assert "newer than its list" in cqtdiff(command).err
    edited.unlink()
    assert ("has no list" in cqtdiff(f"{command} --overwrite", bool(folder)).err) == bool(folder)


@pytest.mark.parametrize("burst", [1, 8])
def test_the_time_left_leaves_out_a_slow_start(monkeypatch, capsys, burst):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.Progress("Filling", 96, "gaps") as bar:
        now[0] += 60
        for _ in range(96 // burst):
            now[0] += burst
            for _ in range(burst):
                bar.advance()
    first, *lines = (line.split() for line in capsys.readouterr().err.splitlines())
    assert first == ["Filling:", "1/96", "gaps"]
    estimates = [(int(line[1].split("/")[0]), line[3].split(":")) for line in lines if len(line) > 3]
    assert len(estimates) > 3
    for done, (minutes, seconds) in estimates:
        assert 60 * int(minutes) + int(seconds) == pytest.approx(96 - done, abs=1, rel=0.1)


def test_a_bar_is_cleared_at_the_end(monkeypatch, capsys):
    monkeypatch.setattr(progress.sys.stderr, "isatty", lambda: True)
    with progress.Progress("Filling", 2, "gaps") as bar:
        bar.advance(2)
    err = capsys.readouterr().err
    assert "Filling" in err and "\n" not in err and not err.split("\r")[-2].strip()
