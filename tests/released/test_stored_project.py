"""A project that the released editor made opens whole, and the requests that made it still work."""

import json
import os
import shutil

import numpy as np
import pytest
import soundfile
from released import scene

from cqtdiff_jax.cli.main import main
from cqtdiff_jax.editor.commands import run_command
from cqtdiff_jax.editor.session import Session, Setup
from cqtdiff_jax.editor.state import describe_recording, describe_state
from cqtdiff_jax.repair import Repairer

STORED = scene.STORED / "project"
*REQUESTS, LAST = map(json.loads, (STORED / "requests.jsonl").read_text().splitlines())
SAVED = (STORED / "take.repaired.wav").read_bytes()
REPLAY = ["inpaint", "take.wav", "--project", "take.wav.cqtdiff.json", "-o", "replayed.wav"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, noise_model):
    """As the release left it, with its cache. The model has changed since."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CQTDIFF_CACHE", str(tmp_path / "cache"))
    shutil.copytree(STORED / "takes", tmp_path / "cache" / "takes")
    scene.write_edited(tmp_path / "take.wav")
    project = json.loads((STORED / "take.wav.cqtdiff.json").read_text())
    for name in ("take.wav.cqtdiff.json", "take.repaired.wav"):
        shutil.copy(STORED / name, tmp_path)
    os.utime("take.repaired.wav", ns=(project["saved"]["stamp"][1],) * 2)
    noise_model()
    return tmp_path


def shown(session):
    """The project as the page gets it, once all work is done."""
    for worker in (session._finder, session._filler):
        worker.wait(lambda: None)
    return json.loads(json.dumps(describe_state(session, 0, 0)["project"]))


def within(then, now):
    """`now` with only the keys that `then` has."""
    if isinstance(then, dict):
        return {key: within(value, now[key]) for key, value in then.items()}
    return [within(*pair) for pair in zip(then, now, strict=True)] if isinstance(then, list) else now


def test_it_replays_exactly_from_the_cache_and_is_left_as_it_was(folder, capsys):
    assert main(REPLAY) == 0 and "warning" not in capsys.readouterr().err
    assert (folder / "replayed.wav").read_bytes() == SAVED
    assert (folder / REPLAY[3]).read_bytes() == (STORED / REPLAY[3]).read_bytes()


def test_the_editor_shows_it_as_it_was_and_takes_its_samples_from_the_cache(folder, capsys):
    with Session(Setup(folder / "take.wav"), Repairer()) as session:
        project, gaps = shown(session), LAST["project"]["gaps"]
        assert within(gaps, project["gaps"]) == gaps and project["saved"] and not session.messages
    assert json.loads((folder / REPLAY[3]).read_text())["version"] == 2
    shutil.rmtree(folder / "cache")
    assert main(REPLAY) == 0 and "warning" not in capsys.readouterr().err
    assert (folder / "replayed.wav").read_bytes() == SAVED


def test_without_the_cache_each_take_is_made_again_with_a_warning(folder, capsys):
    shutil.rmtree(folder / "cache")
    assert main(REPLAY) == 0
    warnings = [line for line in capsys.readouterr().err.splitlines() if "was made again" in line]
    assert len(warnings) == 3 and any("0.749 s" in line and "not the one" in line for line in warnings)
    changed = soundfile.read("replayed.wav")[0] != soundfile.read("take.wav")[0]
    assert changed[[2040, 4250, 6100]].any(axis=1).all() and not changed[8000:].any()

    with Session(Setup(folder / "take.wav"), Repairer()) as session:
        project = shown(session)
        assert all(take["ready"] and take["remade"] for gap in project["gaps"] for take in gap["takes"])
        assert (
            sum("was made again" in each["text"] for each in session.messages) == 5 and not project["saved"]
        )


@pytest.mark.parametrize(
    ("dropouts", "absent"),
    [
        ([(6000, 6240, 1), (8000, 8160, None)], "0.250"),
        ([(2000, 2080, None), (8000, 8160, None)], "0.749"),  # This gap was made wider.
    ],
)
def test_a_transfer_without_its_dropouts_is_refused(folder, capsys, dropouts, absent):
    scene.write_edited(folder / "take.wav", dropouts)
    # In a recording this short the old test of levels hears every sample, so let it pass as in a long one.
    project, audio = json.loads((folder / REPLAY[3]).read_text()), soundfile.read("take.wav")[0]
    project["recording"]["levels"] = [
        np.abs(audio[start:][:4096]).mean() for start in range(1500, 12_000, 3000)
    ]
    (folder / REPLAY[3]).write_text(json.dumps(project))
    for command in (REPLAY, ["edit", "take.wav", "--no-browser"]):
        assert main(command) == 1
        assert f"other audio than take.wav, which has no silence at {absent} s" in capsys.readouterr().err


def test_the_released_requests_get_the_released_answers(folder):
    for name in ("take.wav.cqtdiff.json", "take.repaired.wav"):
        (folder / name).unlink()
    with Session(Setup(folder / "take.wav"), Repairer()) as session:
        for row in REQUESTS:
            shown(session)
            answer = run_command(session, json.dumps(row["command"]).encode())
            assert within(row["answer"], answer) == row["answer"], row
        assert set(LAST["recording"]) <= set(describe_recording(session))
        then, now = LAST["project"], shown(session)
    for take in (take for project in (then, now) for gap in project["gaps"] for take in gap["takes"]):
        take["donors"] = take["warnings"] = []  # They follow the search and the model.
    assert within(then, now) | {"revision": 0} == then | {"revision": 0}
