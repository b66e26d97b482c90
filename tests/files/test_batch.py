"""`cqtdiff inpaint` and `cqtdiff demo` on files and folders."""

import errno
import json
import os
import signal
import struct
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile

from cqtdiff_jax import InputError, inpaint
from cqtdiff_jax.audio import Recording, open_audio, read_audio
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.files import batch
from cqtdiff_jax.files.shards import parse_shard
from cqtdiff_jax.models import save_model

RATE = 8000
HOLE = slice(8000, 8400)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def model(noise_model):
    return noise_model()


@pytest.fixture
def record(music):
    """record(path) writes stereo with a dropout from 1 to 1.05 s, and returns it as it reads back."""

    def write(path, seed=0, seconds=2.0, subtype=None):
        audio = np.stack([music(seconds, seed=seed), music(seconds, seed=seed + 1)], axis=1)
        audio[HOLE] = 0
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, audio, RATE, subtype)
        return soundfile.read(path)[0]

    return write


@pytest.fixture
def cqtdiff(capsys, model):
    """cqtdiff("inpaint ...") returns the exit code, the output, and the lines of standard error."""

    def run(command):
        code = main(command.split())
        out, err = capsys.readouterr()
        return code, out, err.splitlines()

    return run


def listing(folder="."):
    files = (path.relative_to(folder) for path in Path(folder).rglob("*") if path.is_file())
    return sorted(str(path) for path in files if ".cqtdiff" not in path.parts)


def contents(folder="."):
    return {name: (Path(folder) / name).read_bytes() for name in listing(folder)}


@pytest.mark.parametrize(("name", "subtype"), [("a.wav", "PCM_16"), ("a.flac", "PCM_24"), ("a.wav", "FLOAT")])
def test_a_file_gets_the_fill_that_python_gives_in_its_own_format(cqtdiff, record, name, subtype):
    audio = record(name, subtype=subtype)
    code, out, _ = cqtdiff(f"inpaint {name} -o new-{name} --gap 1 1.05 --seed 3")
    assert code == 0 and "filled 1 gap" in out
    assert listing() == [name, f"new-{name}"] and soundfile.info(f"new-{name}").subtype == subtype
    repaired = soundfile.read(f"new-{name}")[0]
    np.testing.assert_allclose(repaired, inpaint(audio, RATE, [(1, 1.05)], seed=3), atol=2**-15)
    np.testing.assert_array_equal(np.delete(repaired, HOLE, 0), np.delete(audio, HOLE, 0))


@pytest.mark.parametrize(
    ("gaps", "channels"), [("", [1, 2]), ("--gaps labels.txt", [1, 2]), ("--gap 1 1.05 --channel 2", [2])]
)
def test_gaps_are_detected_listed_or_typed_and_then_reported(cqtdiff, record, gaps, channels):
    record("a.wav")
    Path("labels.txt").write_text("1.0\t1.05\tdropout\n")
    assert cqtdiff(f"inpaint a.wav -o b.wav --no-search --report r.json {gaps}")[0] == 0
    (entry,) = json.loads(Path("r.json").read_text())["files"]
    assert (entry["status"], entry["output"]) == ("repaired", "b.wav")
    assert entry["gaps"][0].pop("kind", None) == (None if gaps else "silence")
    assert entry["gaps"][0].pop("doubtful") == (entry["gaps"][0].pop("confidence") < 0.75)
    assert entry["gaps"] == [
        {"start": 1.0, "end": 1.05, "start_frame": 8000, "end_frame": 8400, "channels": channels}
    ]
    assert (np.flatnonzero(soundfile.read("b.wav")[0][HOLE].any(axis=0)) + 1).tolist() == channels


def test_a_file_column_serves_a_batch_and_a_wrong_name_is_noticed(cqtdiff, record):
    record("in/a.wav"), record("in/b.wav")
    Path("gaps.csv").write_text("file,start,end\na.wav,1,1.05\nc.wav,1,1.05\n")
    with pytest.warns(UserWarning, match="c.wav is none of the recordings"):
        code, out, _ = cqtdiff("inpaint in -o out --gaps gaps.csv")
    assert code == 0 and "a.wav: filled 1 gap" in out and "b.wav: no gaps" in out
    assert contents("out")["b.wav"] == contents("in")["b.wav"]


def test_markers_in_the_file_are_its_gaps(cqtdiff, record):
    record("a.wav")
    cue = struct.pack("<4sIIII4sIII", b"cue ", 28, 1, 1, 8000, b"data", 0, 0, 8000)
    region = struct.pack("<4sI4s4sIII4s8x", b"LIST", 32, b"adtl", b"ltxt", 20, 1, 400, b"rgn ")
    body = Path("a.wav").read_bytes()[8:] + cue + region
    Path("a.wav").write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    assert "filled 1 gap, 0.05 s" in cqtdiff("inpaint a.wav -o b.wav --markers")[1]
    assert soundfile.read("b.wav")[0][HOLE].any() and Path("b.wav").read_bytes().endswith(cue + region)


def test_a_bad_file_is_reported_and_the_rest_go_on_in_one_batch(cqtdiff, record, model):
    record("in/a.wav"), record("in/disc 2/c.flac")
    Path("in/b.wav").write_text("not audio")
    code, out, errors = cqtdiff("inpaint in -o out --report")
    assert code == 1 and len(errors) == 1 and "b.wav" in errors[0] and "2 written" in out
    assert listing("out") == ["a.wav", "disc 2/c.flac", "report.json"]
    report = json.loads(Path("out/report.json").read_text())
    assert [entry["status"] for entry in report["files"]] == ["repaired", "failed", "repaired"]
    assert [len(call) for call in model.calls] == [4]


def test_a_file_that_fails_while_it_is_filled_stops_no_other(cqtdiff, record, monkeypatch):
    def read(self, start, stop):
        return 1 / 0 if self.path.name == "a.wav" else real_read(self, start, stop)

    record("in/a.wav"), record("in/b.wav")
    real_read = Recording.read
    monkeypatch.setattr(Recording, "read", read)
    code, _, (error,) = cqtdiff("inpaint in -o out --gap 1 1.05")
    assert code == 1 and "a.wav: unexpected ZeroDivisionError" in error and listing("out") == ["b.wav"]


def test_the_same_command_skips_what_is_done(cqtdiff, record, model):
    record("in/a.wav"), record("in/b.wav")
    command = "inpaint in -o in/out --report"
    cqtdiff(command)
    first = contents("in/out")
    os.remove("in/out/b.wav")
    code, out, _ = cqtdiff(command)
    assert code == 0 and "1 written, 1 already done" in out
    assert [len(call) for call in model.calls] == [4, 2]
    assert contents("in/out")["b.wav"] == first["b.wav"]
    skipped = json.loads(Path("in/out/report.json").read_text())["files"][0]
    assert skipped["status"] == "skipped" and skipped["gaps"][0]["start_frame"] == 8000


@pytest.mark.parametrize("output", ["out", "out/a.wav"])
@pytest.mark.parametrize("change", ["seed", "gaps", "input", "output", "model"])
def test_an_output_is_replaced_only_when_asked(cqtdiff, record, tiny, output, change):
    record("a.wav")
    save_model(tiny, "model")
    command = f"inpaint a.wav -o {output} --gap 1 1.05 --model model"
    cqtdiff(command)
    assert "already done" in cqtdiff(command)[1]
    command += {"seed": " --seed 1", "gaps": " --gap 0.5 0.6"}.get(change, "")
    if change == "model":
        save_model(tiny.replace(params=jax.tree.map(np.negative, tiny.params)), "model")
    elif change in ("input", "output"):
        record("a.wav" if change == "input" else "out/a.wav", seconds=1.9)
    before = contents()
    code, _, (error,) = cqtdiff(command)
    assert code == 1 and "--overwrite" in error and contents() == before
    assert cqtdiff(f"{command} --overwrite")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.wav -o b.wav", "missing.wav"),
        ("empty.wav -o b.wav", "empty.wav"),
        ("nan.wav -o b.wav --gap 1 1.05", "NaN"),
        ("a.wav -o a.wav --overwrite", "is an input"),
        ("a.wav -o link.wav --overwrite", "is an input"),
        ("a.wav -o nan.wav", "exists"),
        ("a.wav -o b.wav --report nan.wav", "is a recording"),
        ("a.wav -o b.wav --report b.wav", "written twice"),
        ("a.wav -o b.wav --gaps labels.txt --report labels.txt --overwrite", "is an input"),
        ("a.wav -o b.wav --gap 1.1 1 --report", "reversed"),
        ("a.wav -o b.wav --gap 1 3", "outside"),
        ("a.wav -o b.wav --gap 0 2", "all gap"),
        ("a.wav -o b.wav --gap 1 1.1 --channel 3", "channel"),
        ("a.wav -o b.wav --channel 1", "--gap"),
        ("a.wav -o b.wav --takes 0", "takes"),
        ("a.wav -o b.wav --shard 2/2", "shard"),
        ("a.wav nan.wav -o b.wav", "give a folder"),
        (". -o .", "also an input"),
        ("nothing -o out", "no audio files"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(cqtdiff, record, model, arguments, message):
    audio = record("a.wav")
    audio[100, 1] = np.nan
    soundfile.write("nan.wav", audio, RATE, "FLOAT")
    Path("empty.wav").touch(), Path("nothing").mkdir(), Path("link.wav").symlink_to("a.wav")
    Path("labels.txt").write_text("1.0\t1.05\n")
    before = contents()
    code, _, (error,) = cqtdiff(f"inpaint {arguments}")
    assert code == 1 and message in error
    assert contents() == before and not model.calls


def test_a_full_disk_gets_one_line_and_leaves_nothing(cqtdiff, record, monkeypatch):
    def fill_the_disk(jobs, path):
        path.write_bytes(b"RIFF")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    record("a.wav")
    monkeypatch.setattr(batch, "write_jobs", fill_the_disk)
    code, _, (error,) = cqtdiff("inpaint a.wav -o b.wav")
    assert code == 1 and "cannot write b.wav: No space left" in error and os.listdir() == ["a.wav"]


def test_a_killed_run_leaves_no_output_half_done_and_resumes(cqtdiff, record):
    record("in/a.wav"), record("in/b.wav")
    command = "inpaint in -o out --method lpc"
    killed_in_second_file = f"""
import os, signal, sys
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.files import batch
write = batch.write_jobs
def write_or_die(jobs, path):
    if path.name == "b.wav":
        assert "jax" not in sys.modules
        path.write_bytes(b"RIFF")
        os.kill(os.getpid(), signal.SIGKILL)
    return write(jobs, path)
batch.write_jobs = write_or_die
main({command.split()})
"""
    assert subprocess.run([sys.executable, "-c", killed_in_second_file]).returncode == -signal.SIGKILL
    assert [name for name in listing("out") if not name.startswith(".")] == ["a.wav"]
    assert "1 written, 1 already done" in cqtdiff(command)[1]
    assert listing("out") == ["a.wav", "b.wav"]


def test_sigterm_clears_up(cqtdiff, record, monkeypatch):
    def terminated(jobs, path):
        path.write_bytes(b"RIFF")
        signal.raise_signal(signal.SIGTERM)

    record("a.wav")
    monkeypatch.setattr(batch, "write_jobs", terminated)
    assert cqtdiff("inpaint a.wav -o b.wav")[0] == 130 and os.listdir() == ["a.wav"]


def test_takes_differ_and_the_first_is_the_plain_result(cqtdiff, record):
    record("a.wav")
    cqtdiff("inpaint a.wav -o plain.wav")
    cqtdiff("inpaint a.wav -o out --takes 3")
    takes = contents("out")
    assert list(takes) == ["a.take2.wav", "a.take3.wav", "a.wav"] and len(set(takes.values())) == 3
    assert takes["a.wav"] == Path("plain.wav").read_bytes()


def test_hosts_split_the_files_and_get_the_same_results(cqtdiff, record):
    for n in range(5):
        record(f"in/{n}.wav", seed=n)
    cqtdiff("inpaint in -o whole")
    assert "3 written" in cqtdiff("inpaint in -o split --shard 0/2")[1]
    assert "2 written, 0 already" in cqtdiff("inpaint in -o split --shard 1/2")[1]
    assert contents("split") == contents("whole")


def test_a_launcher_can_give_the_shard(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    with pytest.raises(InputError, match="srun"):
        parse_shard("auto")
    os.environ.update(SLURM_PROCID="2", SLURM_STEP_NUM_TASKS="4")
    assert parse_shard("auto") == (2, 4)
    os.environ.update(OMPI_COMM_WORLD_RANK="25", OMPI_COMM_WORLD_SIZE="40")  # mpirun in a Slurm job
    assert parse_shard("auto") == (25, 40)


def test_no_two_inputs_share_an_output(cqtdiff, record):
    record("x/a.wav"), record("y/a.wav"), record("b.ogg"), record("b.flac"), record("b.wav")
    assert cqtdiff("inpaint x/a.wav y/a.wav b.ogg b.flac b.wav ./b.wav -o out --gap 1 1.05")[0] == 0
    names = listing("out")
    assert len(names) == 5 and {"x/a.wav", "y/a.wav", "b.flac", "b.wav"} < set(names)


def test_clipping_is_reported(cqtdiff, noise_model):
    noise_model(gain=1.1)
    soundfile.write("a.wav", np.tile([0.7, -0.7], RATE), RATE)
    code, _, (warning,) = cqtdiff("inpaint a.wav -o b.wav --gap 1 1.05 --report --no-search")
    clipped = json.loads(Path("b.wav.json").read_text())["files"][0]["clipped_samples"]
    assert code == 0 and clipped > 50 and f"{clipped} samples were clipped" in warning


@pytest.mark.parametrize("seconds", [2, 20])
def test_a_picture_can_be_added_to_a_finished_output(cqtdiff, record, model, seconds):
    from matplotlib.image import imread

    name = "$_{$曲\udcff.wav"  # Broken TeX, a glyph that the font lacks, and a byte that is not UTF-8.
    record("a.wav", seconds=seconds)
    os.rename("a.wav", name)
    cqtdiff(f"inpaint {name} -o b.wav")
    assert cqtdiff(f"inpaint {name} -o b.wav --plot")[0] == 0 and len(model.calls) == 1
    assert imread("b.wav.png").std() > 0.1


def test_the_demo_can_run_twice_but_spares_a_users_file(cqtdiff):
    assert cqtdiff("demo --method lpc")[0] == cqtdiff("demo --method lpc --seed 1")[0] == 0
    assert listing("cqtdiff-demo") == ["damaged.wav", "original.wav", "repaired.wav", "spectrograms.png"]
    original, damaged, repaired = (
        soundfile.read(f"cqtdiff-demo/{name}.wav")[0] for name in ("original", "damaged", "repaired")
    )
    start = slice(2 * 44100)  # It has the short gap. LPC cannot fill the long one.
    assert np.sum((repaired - original)[start] ** 2) < 0.5 * np.sum((damaged - original)[start] ** 2)
    Path("cqtdiff-demo/repaired.wav").write_text("mine")
    assert cqtdiff("demo")[0] == 1 and Path("cqtdiff-demo/repaired.wav").read_text() == "mine"


def test_every_format_is_repaired_and_keeps_its_other_samples(cqtdiff, shared_audio):
    for path in sorted(set((shared_audio / "formats").iterdir()) - {shared_audio / "formats/SOURCES.csv"}):
        audio, rate = read_audio(path)
        gap = slice(len(audio) // 2, len(audio) // 2 + min(len(audio) // 4, 200))
        code, out, _ = cqtdiff(f"inpaint {path} -o out --gap {gap.start / rate} {gap.stop / rate}")
        assert code == 0, path
        with open_audio(path) as before, open_audio(out.split(":")[0]) as after:
            assert (after.sample_rate, after.frames, after.lossy) == (rate, len(audio), False), path
            change = np.delete(after.read(0, after.frames) - audio, gap, 0)
            assert np.abs(change).max() <= (2**-23 if before.lossy else 0), path
