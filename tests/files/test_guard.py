"""No side output of any command replaces a recording, a pipe or a device."""

import os
import stat
import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile

from cqtdiff_jax import InputError
from cqtdiff_jax.atomic import refuse_existing, write_text
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.files.ledger import Ledger
from cqtdiff_jax.models import save_model
from cqtdiff_jax.plots import save_spectrograms

COMMANDS = {
    "inpaint --report X a.wav -o out --method lpc": "X",
    "inpaint a.wav -o b.wav --method lpc --report": "b.wav.json",
    "inpaint a.wav -o b.wav --method lpc --plot": "b.wav.png",
    "declip a.wav -o b.wav --report X": "X",
    "detect a.wav -o X": "X",
    "score a.wav a.wav --csv X": "X",
    "export small -o X": "X",
    "demo -o . --method lpc": "spectrograms.png",
}


@pytest.fixture(autouse=True)
def recording(tmp_path, monkeypatch, music):
    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", music(), 8000)


@pytest.mark.parametrize("flag", ["", "--overwrite"])
@pytest.mark.parametrize("kind", ["WAV", "FLAC", "MP3", "OGG", "RAW", "pipe"])
@pytest.mark.parametrize("command", COMMANDS)
def test_a_side_output_leaves_audio_and_pipes_whatever_their_name(command, kind, flag, music, capsys):
    victim = Path(COMMANDS[command])
    if kind == "pipe":
        os.mkfifo(victim)
    else:
        soundfile.write(victim, music(0.2), 8000, "PCM_16" if kind == "RAW" else None, format=kind)
    before = victim.stat()
    assert main(f"{command} {flag}".split()) == 1
    message = capsys.readouterr().err
    assert "never replaced" in message and "--overwrite" not in message
    assert (victim.stat().st_ino, victim.stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)


@pytest.mark.parametrize("name", ["b.wav", "b.MOV", "b.avi", "link"])
def test_the_library_leaves_what_is_named_like_a_recording_or_links_to_one(name, tiny):
    Path(name).symlink_to("a.wav") if name == "link" else Path(name).write_bytes(b"not yet written")
    before = Path(name).read_bytes()
    for write in (lambda: write_text(name, "text"), lambda: save_model(tiny, name)):
        with pytest.raises(InputError, match="is a recording"):
            write()
    assert Path(name).read_bytes() == before and sorted(os.listdir()) == sorted(["a.wav", name])


def test_not_even_audio_replaces_a_pipe_or_a_device(capsys):
    os.mkfifo("b.wav")
    assert main(["inpaint", "a.wav", "-o", "b.wav", "--overwrite"]) == 1
    assert "pipe or a device" in capsys.readouterr().err and stat.S_ISFIFO(os.stat("b.wav").st_mode)
    for device in (os.devnull, "/dev/stdout"):
        with pytest.raises(InputError, match="pipe or a device"):
            refuse_existing(device, overwrite=True)


def test_earlier_side_outputs_may_be_replaced(tiny):
    save_model(tiny, "model")
    save_spectrograms("picture", {"": np.ones(400)}, 8000)
    Path("utf16").write_text("start,end\n", "utf-16")
    Path("latin").write_text("RIFF....WAVE, é\r\n", "latin-1")
    for name in ("model", "picture", "utf16", "latin"):
        refuse_existing(name, overwrite=True)
        write_text(name, "new")
        assert Path(name).read_text() == "new"


def test_a_replaced_file_keeps_its_permissions():
    modes = {"b.wav": 0o640, "b.wav.json": 0o600, "b.wav.png": 0o664}
    for name, mode in modes.items():
        Path(name).touch()
        os.chmod(name, mode)
    assert main(["inpaint", "a.wav", "-o", "b.wav", "--method=lpc", "--plot", "--overwrite", "--report"]) == 0
    assert {name: stat.S_IMODE(os.stat(name).st_mode) for name in modes} == modes
    assert all(map(os.path.getsize, modes))


def test_of_two_runs_for_one_output_one_finishes_and_the_other_is_told_why():
    errors = []

    def second():
        try:
            with Ledger(Path(), False).writing(Path("b.wav"), "recipe", {}) as path:
                path.write_text("second")
        except InputError as error:
            errors.append(str(error))

    with Ledger(Path(), False).writing(Path("b.wav"), "recipe", {}) as path:
        path.write_text("first")
        (thread := threading.Thread(target=second)).start()
        thread.join()
    second()
    assert "another run is writing b.wav" in errors[0] and "another run has written b.wav" in errors[1]
    assert Path("b.wav").read_text() == "first" and sorted(os.listdir()) == [".cqtdiff", "a.wav", "b.wav"]


@pytest.mark.parametrize(
    ("old", "new"), [('"recipe"', '"x"'), ('"notes"', '"x"'), ('"gaps"', '"x"'), ('"gaps": []', '"gaps": 1')]
)
def test_a_damaged_record_counts_as_none(old, new, capsys):
    command = ["inpaint", "a.wav", "-o", "out/", "--method", "lpc"]
    assert main(command) == 0
    (record,) = Path("out/.cqtdiff").iterdir()
    record.write_text(record.read_text().replace(old, new))
    assert main(command) == 1
    assert "out/a.wav exists; choose another name" in capsys.readouterr().err
