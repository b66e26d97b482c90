"""What the release wrote opens today, and the commands that wrote it go on where they stopped."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from released import scene
from released.scene import STORED

import cqtdiff_jax
from cqtdiff_jax import load_model
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.models import save_model


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The working folder, with the inputs that the release was given."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(STORED / "model.safetensors", tmp_path)
    scene.write_inputs(tmp_path)


def read_json(path):
    return json.loads(Path(path).read_bytes())


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def weights(model):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(load_model(model).params)])


def test_a_model_denoises_as_it_did(error):
    model = load_model("model.safetensors")
    denoised = model.denoise(*scene.noisy_signals(model.length))
    for now, then in zip(denoised, np.load(STORED / "denoised.npy"), strict=True):
        assert error(now, then) < 1e-5


def test_a_model_is_saved_as_it_was():
    """So the release can open it too."""
    save_model(load_model("model.safetensors"), "again.safetensors")
    assert Path("again.safetensors").read_bytes() == (STORED / "model.safetensors").read_bytes()


@pytest.mark.filterwarnings("error:the audio files have changed", "error:the checkpoint")
def test_a_workdir_resumes_as_the_release_went_on(error):
    shutil.copytree(STORED / "workdir", "workdir")
    at_4, at_8 = weights(STORED / "step4.safetensors"), weights(STORED / "step8.safetensors")
    np.testing.assert_array_equal(weights("workdir"), at_4)
    assert main(f"{scene.TRAIN} 8".split()) == 0
    assert error(weights("workdir") - at_4, at_8 - at_4) < 1e-3
    logs = (
        path.read_text().splitlines() for path in (Path("workdir/metrics.jsonl"), STORED / "metrics.jsonl")
    )
    for now, then in zip(*(map(json.loads, log) for log in logs), strict=True):
        for key in ("step", "loss", "grad_norm", "learning_rate"):
            assert now[key] == pytest.approx(then[key], rel=1e-3)


def restore_repair(name):
    """Copy a command's outputs and records, with what git does not keep: times, and this folder's path."""
    shutil.copytree(STORED / "repairs" / name, name)
    for output, recipe in read_json(STORED / "repairs/recipes.json").items():
        if Path(output).parts[0] != name:
            continue
        if Path(name, ".cqtdiff").exists():
            stored = place = Path(name, ".cqtdiff", f"{scene.digest(os.path.relpath(output, name))}.json")
        else:
            stored = STORED / "repairs/cached_record.json"
            place = Path(
                os.environ["CQTDIFF_CACHE"], "repairs", f"{scene.digest(os.path.abspath(output))}.json"
            )
        record = read_json(stored)
        recipe["input"] = recipe["input"].replace(scene.FOLDER, os.getcwd())
        place.parent.mkdir(parents=True, exist_ok=True)
        place.write_text(json.dumps(record | {"recipe": scene.digest(recipe)}))
        os.utime(output, ns=(record["stamp"][1],) * 2)


def holds(now, then):
    """Whether JSON has all that it had, with any keys added."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


@pytest.mark.parametrize("name", scene.REPAIRS)
def test_the_same_command_skips_what_is_done_and_reports_it(name):
    restore_repair(name)
    before = contents(name)
    assert main(scene.REPAIRS[name].split()) == 0
    after = contents(name)
    (report,) = (path for path in before if path.suffix == ".json" and len(path.parts) == 1)
    then, now = json.loads(before.pop(report)), json.loads(after.pop(report))
    assert after == before
    assert holds(now["files"], [file | {"status": "skipped"} for file in then["files"]])
    assert now["format"] == then["format"]


def test_other_settings_do_not_pass_for_done(capsys):
    restore_repair("labelled")
    assert main(scene.REPAIRS["labelled"].replace("--report", "--seed 1").split()) == 1
    assert capsys.readouterr().err.count("made from other input or settings") == 2


def test_evaluations_are_not_computed_again():
    """In another process: the check of shapes wraps functions, which changes a variant's fingerprint."""
    shutil.copytree(STORED / "evaluations", ".", dirs_exist_ok=True)
    program = "import sys; from cqtdiff_jax.cli.main import main\n"
    program += "sys.exit(any(main(c.split()) for c in sys.argv[1:]))"
    environment = os.environ | {"PYTHONPATH": str(Path(cqtdiff_jax.__file__).parents[1])}
    command = [sys.executable, "-c", program, *scene.EVALUATIONS.values()]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert [line.split()[0] for line in result.stderr.splitlines() if "items filled" in line] == ["0", "0"]
    for name in scene.EVALUATIONS:
        then = STORED / "evaluations" / name
        assert contents(f"{name}/store") == contents(then / "store")
        assert Path(name, "scores.csv").read_text() == (then / "scores.csv").read_text()
