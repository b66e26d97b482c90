"""Run by test_bucket.py, in a network namespace of their own, against an emulator on loopback."""

import os
import runpy
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

from cqtdiff_jax.cli.main import main
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models import load_model
from cqtdiff_jax.models.storage.buckets import locate
from cqtdiff_jax.models.storage.workdir import saved_steps
from cqtdiff_jax.training.checkpoints import try_save
from cqtdiff_jax.training.config import load_config
from cqtdiff_jax.training.dataset import MANIFEST, open_data
from cqtdiff_jax.training.lock import locked
from cqtdiff_jax.training.loop import train

HERE = Path(__file__).parent
CONFIG, RUN = str(HERE / "bucket_config.py"), "gs://bucket/runs/a"

pytestmark = pytest.mark.filterwarnings("ignore:.* is locked")


@pytest.fixture(scope="module", autouse=True)
def bucket():
    tools = runpy.run_path(str(HERE / "storage_emulator.py"))
    emulator = tools["start_in_isolation"]()
    threading.Thread(target=emulator.serve_forever, daemon=True).start()
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    load_config(CONFIG)
    return emulator


@pytest.fixture(scope="module")
def killed(bucket, music):
    """The names in the bucket after a run was killed with the arrays of step 12 half written."""
    command = [sys.executable, "-m", "cqtdiff_jax", "train", "--config", CONFIG, "--data", music]
    process = subprocess.Popen([*command, "--workdir", RUN, "--steps=1000"])

    def kill_in_a_save(method, name):
        if method == "POST" and "checkpoints/12/training/" in name and "/d/" in name:
            process.kill()
            return 503

    bucket.refuses = kill_in_a_save
    try:
        assert process.wait(300) == -9
    finally:
        process.kill()
        bucket.refuses = lambda *_: None
    return set(bucket.objects), saved_steps(locate(RUN))


@pytest.fixture(scope="module")
def resumed(killed, music):
    with pytest.warns(UserWarning, match="is locked .* waiting 3 s"):
        train(load_config(CONFIG, ["steps=16", "profile.first_step=10"]), music, RUN)
    return locate(RUN)


def test_a_kill_in_a_save_loses_only_the_steps_since_the_last(
    killed, resumed, bucket, music, tmp_path, assert_same_run
):
    names, steps = killed
    assert steps == [4, 8] and any("checkpoints/12/" in name for name in names) and "runs/a/lock" in names
    train(load_config(CONFIG, ["steps=16"]), music, tmp_path)
    assert_same_run(resumed, tmp_path)
    assert saved_steps(resumed) == [8, 12, 16]
    assert not any("checkpoints/4/" in name or name.endswith("/lock") for name in bucket.objects)
    events = [content for name, (_, content) in bucket.objects.items() if "/tensorboard/events." in name]
    assert len(events) == 2 and all(b"grad_norm" in content for content in events)
    assert any(name.endswith(".xplane.pb") for name in bucket.objects)


def test_a_second_run_is_refused(resumed, music):
    with locked(resumed), pytest.raises(InputError, match=r"another run \(process"):
        train(load_config(CONFIG), music, RUN)


def test_export_and_inpaint_take_the_url(resumed, music, tmp_path):
    for target in (str(tmp_path / "model.safetensors"), "gs://bucket/model.safetensors"):
        assert [main(["export", RUN, "-o", target]) for _ in range(2)] == [0, 1]
        assert jax.tree.all(jax.tree.map(np.array_equal, load_model(target), load_model(f"{RUN}/")))
    repair = ["inpaint", str(music / "0.wav"), "-o", str(tmp_path / "out.wav"), "--gap", "1", "1.02"]
    assert main([*repair, "--model", RUN]) == 0


def test_a_trial_save_leaves_nothing(bucket):
    assert try_save("gs://bucket/trial") > 0
    assert not any(name.startswith("trial") for name in bucket.objects)


def test_a_bucket_out_of_reach_is_not_taken_for_damage(resumed, bucket, music, monkeypatch):
    with pytest.raises(InputError, match="cannot reach gs://missing/run"):
        train(load_config(CONFIG), music, "gs://missing/run")
    with pytest.raises(InputError, match="no model at gs://bucket/other"):
        load_model("gs://bucket/other")
    for part in ("/d/", "_METADATA"):  # which TensorStore and gcsfs read
        monkeypatch.setattr(bucket, "refuses", lambda _, name, p=part: "/16/" in name and p in name and 403)
        with pytest.raises(InputError, match="cannot reach"):
            train(load_config(CONFIG), music, RUN)
    assert not any("damaged" in name for name in bucket.objects)


def test_a_damaged_checkpoint_is_set_aside(resumed, bucket, music):
    for name, (generation, content) in list(bucket.objects.items()):
        if "checkpoints/16/ema/" in name and "/d/" in name:
            bucket.objects[name] = generation, content[: len(content) // 2]
    with pytest.warns(UserWarning, match="16 is damaged"):
        assert train(load_config(CONFIG, ["steps=12"]), music, RUN).step == 12
    assert saved_steps(resumed) == [8, 12] and any("/damaged/16-" in name for name in bucket.objects)


def test_a_data_set_is_read_by_the_window_and_an_outage_is_named(bucket, music, tmp_path, monkeypatch):
    assert main(["prepare", str(music), "-o", str(tmp_path), "--config", CONFIG]) == 0
    config, url = load_config(CONFIG), "gs://bucket/data"
    with pytest.raises(InputError, match="run `cqtdiff prepare`, and copy"):
        train(config, url, tmp_path / "run")
    for path in tmp_path.rglob("*.*"):
        bucket.objects[f"data/{path.relative_to(tmp_path)}"] = 1, path.read_bytes()
    asked = []
    monkeypatch.setattr(bucket, "refuses", lambda _, name: asked.append(name))
    corpora = [open_data(place, config)[0] for place in (url, tmp_path)]
    assert set(asked) == {f"data/{MANIFEST}"}
    asked.clear()
    assert np.array_equal(*(corpus.draw(1024, 8000, np.random.default_rng(0)) for corpus in corpora))
    assert len(asked) == 1
    monkeypatch.setattr(bucket, "refuses", lambda _, name: "shards" in name and 403)
    with pytest.raises(InputError, match=r"cannot read gs://bucket/data/shards/.*check the network"):
        train(config, url, tmp_path / "run")
