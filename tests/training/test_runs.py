"""Whole runs in this process."""

import errno
import json
import pathlib
import shutil

import jax
import numpy as np
import pytest

from cqtdiff_jax import accelerators
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models import load_model
from cqtdiff_jax.models.storage.workdir import read_latest, saved_steps
from cqtdiff_jax.training import loop
from cqtdiff_jax.training.checkpoints import try_save
from cqtdiff_jax.training.config import load_config
from cqtdiff_jax.training.held_out import HeldOut
from cqtdiff_jax.training.loop import train
from cqtdiff_jax.training.parallel import Pmapped


@pytest.fixture(scope="module")
def finished(toy, music, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("finished")
    evaluate = "evaluate.every=4", "evaluate.audio=0", "evaluate.examples=7"
    train(toy("steps=16", *evaluate, "profile.first_step=3", "compute.peak_tflops=0.5"), music, workdir)
    return workdir


@pytest.fixture
def workdir(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "workdir")


@pytest.fixture
def no_compile(monkeypatch):
    for name in ("random_start", "make_train_step"):
        monkeypatch.setattr(loop, name, lambda *_: pytest.fail("compiled before the input was refused"))


def same_weights(a, b):
    return jax.tree.all(jax.tree.map(np.array_equal, a, b))


def test_a_run_learns_logs_and_keeps_its_last_checkpoints(finished, read_metrics):
    rows = read_metrics(finished)
    assert [row["step"] for row in rows] == list(range(2, 17, 2))
    assert all(row["loss"] > 0 and row["grad_norm"] > 0 and row["examples_per_second"] > 0 for row in rows)
    assert list(rows[0]["loss_by_sigma"])[::5] == ["1e-05..0.0001", "1..10"]
    held_out = [row["held_out_loss"] for row in rows[1::2]]
    assert all(np.diff(held_out) < 0)
    assert saved_steps(finished) == [8, 12, 16]


def test_a_workdir_and_its_export_give_the_latest_ema(finished, tmp_path):
    _, items = read_latest(finished, ["ema", "training"])
    assert not same_weights(items["ema"], items["training"]["params"])
    command = ["export", str(finished), "-o", str(tmp_path / "model.safetensors")]
    assert [main(command), main(command), main([*command, "--overwrite"])] == [0, 1, 0]
    for model in (load_model(finished), load_model(tmp_path / "model.safetensors")):
        assert same_weights(model.params, items["ema"]) and model.length == 1024


def test_a_checkpoint_opens_by_its_step_and_one_kept_for_good_outlives_its_setting(toy, music, workdir):
    train(toy("steps=19", "checkpoint.keep=2", "checkpoint.keep_every=9"), music, workdir)
    kept = load_model(workdir / "checkpoints" / "18")
    assert not same_weights(kept.params, load_model(workdir).params)
    train(toy("steps=24", "checkpoint.keep=2"), music, workdir)
    assert saved_steps(workdir) == [18, 20, 24]
    assert same_weights(kept.params, load_model(workdir / "checkpoints" / "18").params)
    with pytest.raises(InputError, match="no checkpoint 19; it has 18, 20, 24"):
        load_model(workdir / "checkpoints" / "19")
    shutil.rmtree(workdir / "checkpoints" / "24" / "ema")
    with pytest.raises(InputError, match="24 is damaged"):
        load_model(workdir / "checkpoints" / "24")


def test_a_back_end_that_cannot_start_is_no_damage(finished, monkeypatch):
    def busy():
        raise RuntimeError("The TPU is already in use")

    monkeypatch.setattr(jax, "process_index", busy)
    with pytest.raises(RuntimeError, match="already in use"):
        load_model(finished)


def damage(checkpoint, how):
    files = [path for path in checkpoint.rglob("*") if path.is_file()]
    for path in files:
        content = path.read_bytes()
        if how == "deleted":
            path.unlink()
        elif how == "truncated":
            path.write_bytes(content[: len(content) // 2])
    if how == "altered":  # Other numbers in a well-formed file: only the checksum can tell.
        other = checkpoint.with_name("12")
        shutil.rmtree(checkpoint / "ema")
        shutil.copytree(other / "ema", checkpoint / "ema")


@pytest.mark.parametrize("how", ["deleted", "truncated", "altered"])
def test_loading_falls_back_from_a_damaged_checkpoint(workdir, how):
    damage(workdir / "checkpoints/16", how)
    with pytest.warns(UserWarning, match="16 is damaged.*falling back"):
        fallen_back = load_model(workdir)
    shutil.rmtree(workdir / "checkpoints/16")
    assert same_weights(fallen_back.params, load_model(workdir).params)


def test_training_falls_back_and_repeats_the_lost_steps(toy, music, workdir, finished, assert_same_run):
    damage(workdir / "checkpoints/16", "truncated")
    with open(workdir / "metrics.jsonl", "a") as file:
        file.write('{"step": 1')
    with pytest.warns(UserWarning, match="16 is damaged"):
        train(toy("steps=16", "compute.accumulate=2"), music, workdir)
    assert_same_run(workdir, finished)
    assert len(list((workdir / "damaged").iterdir())) == 1


@pytest.mark.filterwarnings("ignore:the checkpoint")
def test_a_run_never_starts_over_on_damaged_checkpoints(toy, music, workdir, no_compile):
    for checkpoint in (workdir / "checkpoints").iterdir():
        damage(checkpoint, "truncated")
    with pytest.raises(InputError, match="every checkpoint"):
        train(toy(), music, workdir)
    assert saved_steps(workdir) == [8, 12, 16]


CHANGES = """seed=1 batch_size=8 model.sigma_data=0.1 optimizer.b2=0.9 optimizer.name=lion
    optimizer.options.nesterov=True optimizer.schedule=constant_schedule"""


@pytest.mark.parametrize("change", CHANGES.split())
def test_a_config_that_does_not_fit_is_refused(toy, music, workdir, finished, no_compile, change):
    with pytest.raises(InputError, match=f"does not fit .* {change.partition('=')[0]}="):
        train(toy(change), music, workdir)
    for name in ("run.json", "metrics.jsonl"):
        assert (workdir / name).read_bytes() == (finished / name).read_bytes()


def test_a_finished_run_is_left_alone(toy, music, workdir, no_compile):
    assert train(toy("steps=10"), music, workdir).step == 16


def test_other_folders_are_refused(toy, music, workdir, no_compile):
    run = json.loads((workdir / "run.json").read_text())
    for content, message in [(json.dumps(run | {"version": 99}), "later release"), ("[]", "is damaged")]:
        (workdir / "run.json").write_text(content)
        with pytest.raises(InputError, match=message):
            train(toy(), music, workdir)
    (workdir / "run.json").unlink()
    with pytest.raises(InputError, match="choose another --workdir"):
        train(toy(), music, workdir)
    for url in ("s3://bucket/run", "gs://bucket/"):
        with pytest.raises(InputError, match="or gs://BUCKET/NAME"):
            train(toy(), music, url)


@pytest.mark.filterwarnings("ignore:skipping")
def test_bad_data_is_refused_before_any_compile(toy, tmp_path, write_tone, no_compile):
    data, workdir = tmp_path / "data", tmp_path / "workdir"
    with pytest.raises(InputError, match="not a folder"):
        train(toy(), data, workdir)
    data.mkdir()
    with pytest.raises(InputError, match="no audio"):
        train(toy(), data, workdir)
    assert not workdir.exists()
    (data / "a.wav").write_text("not audio")
    with pytest.raises(InputError, match="no readable audio"):
        train(toy(), data, workdir)
    write_tone(data / "a.wav", level=0)
    with pytest.raises(InputError, match="2000 windows in a row were silent"):
        train(toy("batch_size=2"), data, workdir)


def test_a_run_of_non_finite_steps_stops_training(toy, tmp_path, write_tone, read_metrics):
    write_tone(tmp_path / "data/tone.wav")
    with pytest.raises(InputError, match=r"step 6: .* non-finite for 6 steps"):
        train(toy("model.sigma_data=1e-30"), tmp_path / "data", tmp_path / "workdir")  # The target overflows.
    assert [(row["loss"], row["skipped_steps"]) for row in read_metrics(tmp_path / "workdir")] == [
        (None, 2),
        (None, 4),
    ]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(load_model(tmp_path / "workdir")))


def test_fine_tuning_starts_from_the_model_and_resumes_without_it(music, workdir, tmp_path):
    original = load_model(workdir)
    settings = [f"init_from={workdir}", "optimizer.learning_rate=1e-4", "evaluate.every=0"]
    train(load_config("smoke", [*settings, "steps=1"]), music, tmp_path / "tuned")
    shutil.rmtree(workdir)
    train(load_config("smoke", [*settings, "steps=2"]), music, tmp_path / "tuned")
    tuned = load_model(tmp_path / "tuned")
    assert tuned.config == original.config
    assert 0 < max(jax.tree.leaves(jax.tree.map(lambda a, b: abs(a - b).max(), tuned, original))) < 1e-4


def test_fine_tuning_takes_the_authors_checkpoints(reference, tmp_path):
    path = reference / "tiny.pt"
    config, state = loop.stored_start(load_config("smoke", [f"init_from={path}"]), tmp_path)
    model = load_model(path)
    assert config.model.to_dict() == model.config.to_dict(every_field=True)
    assert same_weights(state.params, model.params) and same_weights(state.ema, model.params)
    with pytest.raises(InputError, match=r"do not fit config\.model"):
        loop.stored_start(load_config("smoke", [f"init_from={path}", "init_weights_only=True"]), tmp_path)


def stored_run(workdir):
    return json.loads((workdir / "run.json").read_text())


def test_auto_is_settled_when_a_run_starts_and_a_resume_keeps_it(toy, workdir, tmp_path, monkeypatch):
    run = stored_run(workdir)
    assert (run["version"], run["config"]["compute"]["dtype"]) == (1, "float32")
    monkeypatch.setattr(accelerators, "_has_bfloat16", lambda device: True)
    assert loop.stored_start(toy(), tmp_path / "new")[0].compute.dtype == "bfloat16"
    assert loop.stored_start(toy(), workdir)[0].compute.dtype == "float32"
    assert loop.stored_start(toy("compute.dtype=bfloat16"), workdir)[0].compute.dtype == "bfloat16"


def test_a_workdir_from_before_the_choice_of_optimiser_is_adams(toy, workdir):
    run = stored_run(workdir)
    for name in ("name", "options", "schedule", "schedule_options"):
        del run["config"]["optimizer"][name]
    (workdir / "run.json").write_text(json.dumps(run))
    assert loop.stored_start(toy(), workdir)[1].optimizer.count == 16
    with pytest.raises(InputError, match=r"has optimizer\.name='adam', not 'muon'"):
        loop.stored_start(toy("optimizer.name=muon"), workdir)


def test_another_optimiser_and_schedule_resume(toy, music, tmp_path, assert_same_run, read_metrics):
    settings = ["optimizer.name=muon", "optimizer.options.weight_decay=0.1", "optimizer.warmup_steps=0"]
    settings += ["optimizer.schedule=piecewise_constant_schedule", "steps=8"]
    config = toy(*settings, "optimizer.schedule_options.boundaries_and_scales={5: 0.1}")
    train(config, music, tmp_path / "unbroken")
    broken = shutil.copytree(tmp_path / "unbroken", tmp_path / "broken")
    shutil.rmtree(broken / "checkpoints/8")
    train(config, music, broken)
    assert_same_run(broken, tmp_path / "unbroken")
    assert [row["learning_rate"] for row in read_metrics(broken)] == pytest.approx([0.02, 0.02, 0.002, 0.002])
    assert stored_run(broken)["version"] == 2


def test_the_checkpoint_is_whole_before_its_evaluation_starts(
    toy, music, tmp_path, monkeypatch, read_metrics
):
    def crash(*_):
        raise RuntimeError(f"saved {saved_steps(tmp_path)}")

    monkeypatch.setattr(HeldOut, "loss", crash)
    with pytest.raises(RuntimeError, match=r"saved \[4\]"):
        train(toy("evaluate.every=4"), music, tmp_path)
    assert read_metrics(tmp_path)[-1]["step"] == 4


def test_a_run_logs_its_speed_and_traces_the_chosen_steps(finished, read_metrics):
    for row in read_metrics(finished):
        assert (
            row["share_of_peak"] == pytest.approx(row["tflops_per_device"] / 0.5) and row["share_of_peak"] > 0
        )
        assert 0 <= row["waiting_for_data"] <= 1
    (trace,) = finished.glob("tensorboard/plugins/profile/*/*.xplane.pb")
    assert b"jit__fun" in trace.read_bytes()


def test_a_trial_save_leaves_a_run_alone(workdir):
    before = sorted(workdir.rglob("*"))
    assert try_save(str(workdir)) > 0
    assert sorted(workdir.rglob("*")) == before
    with pytest.raises(InputError, match="cannot save in"):
        try_save(str(workdir / "run.json"))


def test_a_mount_that_cannot_rename_folders_is_refused(toy, music, tmp_path, monkeypatch, no_compile):
    def refuse(*_):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    monkeypatch.setattr(pathlib.Path, "rename", refuse)
    with pytest.raises(InputError, match="mounted bucket, give its gs:// URL"):
        train(toy(), music, tmp_path)


def test_accumulate_0_gives_each_device_one_example_at_a_time(toy):
    assert loop._share(toy("batch_size=6", "compute.accumulate=0")).places.shape == (2, 3, 1)


def test_the_time_left_is_counted_from_after_the_compile(toy, music, workdir, monkeypatch):
    compiled = []

    def start_clock(*_, **__):
        raise RuntimeError(f"after {len(compiled)} compile")

    monkeypatch.setattr(Pmapped, "compile", lambda *_: compiled.append(True))
    monkeypatch.setattr(loop, "Progress", start_clock)
    with pytest.raises(RuntimeError, match="after 1 compile"):
        train(toy(), music, workdir)
