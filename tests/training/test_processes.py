"""train.py as real processes: signals, kills, and two hosts on loopback. No cluster detection runs."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from cqtdiff_jax.cli.main import main
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.storage.workdir import saved_steps
from cqtdiff_jax.training.config import load_config
from cqtdiff_jax.training.loop import train

TRAIN = Path(__file__).parents[2] / "train.py"
ENDLESS = 100_000
PATIENCE_SECONDS = 300


@pytest.fixture
def launch(toy_file, music, tmp_path):
    """Start train.py. Whatever is still running at the end of the test is killed."""
    started = []

    def start(workdir, steps, *flags, devices=2, config=toy_file):
        command = [sys.executable, TRAIN, "--config", config, "--data", music, "--workdir", workdir]
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
        environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        environment["JAX_LOG_COMPILES"] = str("--processes=2" in flags)
        log = tmp_path / f"{len(started)}.log"
        with open(log, "w") as file:
            process = subprocess.Popen([*command, f"--steps={steps}", *flags], env=environment, stderr=file)
        process.said = log.read_text
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def launch_pair(launch, toy_file):
    def start(workdir, steps, *flags, config=toy_file, devices=2):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            cluster = [f"--coordinator=127.0.0.1:{free.getsockname()[1]}", "--processes=2"]
        return [
            launch(workdir, steps, *flags, *cluster, f"--process-id={number}", config=config, devices=devices)
            for number in range(2)
        ]

    return start


@pytest.fixture
def unbroken(toy, music, tmp_path):
    def run(steps, *overrides):
        train(toy(f"steps={steps}", f"checkpoint.every={ENDLESS}", *overrides), music, tmp_path / "unbroken")
        return tmp_path / "unbroken"

    return run


def wait_until(condition, *processes):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, [process.said() for process in processes]
        for process in processes:
            assert process.poll() is None, process.said()
        time.sleep(0.002)


def assert_exit(code, *processes):
    for process in processes:
        assert process.wait(PATIENCE_SECONDS) == code, process.said()
        assert "Traceback" not in process.said()


def assert_one_clear_line(process, who):
    wait_until(lambda: "cqtdiff: error" in process.said())
    assert re.match(f"cqtdiff: error: lost contact with {who}", process.said().splitlines()[-1])
    assert process.said().count("cqtdiff: error") == 1
    assert not any(words in process.said() for words in ("Gloo all", "stack trace", "GRPC", "Traceback"))


def test_sigterm_saves_and_sigkill_in_a_save_loses_nothing(
    launch, unbroken, assert_same_run, toy, music, tmp_path
):
    workdir = tmp_path / "workdir"
    process = launch(workdir, ENDLESS, "--set", f"checkpoint.every={ENDLESS}")
    wait_until(
        lambda: (workdir / "metrics.jsonl").exists() and (workdir / "metrics.jsonl").read_text(), process
    )
    with pytest.raises(InputError, match="another run is using"):
        train(toy(), music, workdir)
    process.terminate()
    assert_exit(143, process)
    (stopped_at,) = saved_steps(workdir)
    assert f"Stopped and saved at step {stopped_at};" in process.said()

    def frozen_in_a_save():
        if len(saved_steps(workdir)) < 2 or not any(workdir.glob("checkpoints/*tmp*/*")):
            return False
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        return any(workdir.glob("checkpoints/*tmp*")) or process.send_signal(signal.SIGCONT)

    process = launch(workdir, ENDLESS, devices=3)
    wait_until(frozen_in_a_save, process)
    process.kill()
    process.wait()

    steps = saved_steps(workdir)[-1] + 9
    assert_exit(0, launch(workdir, steps, devices=1))
    assert not any(workdir.glob("checkpoints/*tmp*"))
    assert_same_run(workdir, unbroken(steps))


QUICK_HEARTBEAT = """
import functools, runpy, jax

get_config = runpy.run_path({toy_file!r})["get_config"]
jax.distributed.initialize = functools.partial(jax.distributed.initialize, heartbeat_timeout_seconds=20)
"""


def test_two_processes_equal_one_through_a_kill_and_a_pre_emption(
    launch_pair, toy_file, unbroken, assert_same_run, read_metrics, tmp_path
):
    workdir, config = tmp_path / "workdir", tmp_path / "quick.py"
    config.write_text(QUICK_HEARTBEAT.format(toy_file=toy_file))  # JAX's own wait is 100 s.
    first, second = launch_pair(workdir, ENDLESS, config=config)
    wait_until(lambda: saved_steps(workdir), first, second)
    second.kill()
    assert first.wait(PATIENCE_SECONDS) != 0
    assert_one_clear_line(first, "(another process|process 1),")  # Only a missed heartbeat names it.

    killed_at = saved_steps(workdir)[-1]
    first, second = launch_pair(workdir, ENDLESS)
    wait_until(lambda: saved_steps(workdir)[-1] > killed_at, first, second)
    second.terminate()  # only the host that does not save hears of it
    assert_exit(143, first, second)
    assert f"Resuming at step {killed_at}:" in first.said() and "on 4 × cpu" in first.said()
    assert f"Stopped and saved at step {saved_steps(workdir)[-1]};" in first.said()

    steps, evaluate = saved_steps(workdir)[-1] + 5, f"evaluate.every={ENDLESS}"
    assert_exit(0, *launch_pair(workdir, steps, "--set", evaluate))
    expected = unbroken(steps, evaluate, "evaluate.audio=0")
    assert_same_run(workdir, expected)
    held_out, expected_held_out = (read_metrics(path)[-1]["held_out_loss"] for path in (workdir, expected))
    assert held_out == pytest.approx(expected_held_out, rel=1e-4)

    refused = launch_pair(workdir, steps + 1, "--set", "seed=1")
    assert_exit(1, *refused)
    assert all("does not fit" in process.said() for process in refused)
    for process in (first, second):  # The restart found the step, by pmap's name for it.
        assert process.said().count("cache hit for 'jit__fun'") == 1


def test_two_processes_with_a_sharded_state_equal_one_and_each_saves_its_part(
    launch_pair, assert_same_run, read_metrics, music, tmp_path
):
    config, workdir = str(Path(__file__).with_name("sharded_config.py")), tmp_path / "workdir"
    settings = ["compute.shard_state=True", "evaluate.audio=1"]
    assert_exit(0, *launch_pair(workdir, 4, "--set", *settings, config=config))
    for host in range(2):
        parts = workdir.glob(f"checkpoints/4/ema/ocdbt.process_{host}/d/*")
        assert sum(path.stat().st_size for path in parts) > 500_000
    assert read_metrics(workdir)[-1]["held_out_gaps"]["sdr"] is not None
    assert_exit(
        0, *launch_pair(workdir, 8, "--set", settings[0], "evaluate.every=0", config=config, devices=1)
    )
    train(load_config(config, ["steps=8"]), music, tmp_path / "unbroken")
    assert_same_run(workdir, tmp_path / "unbroken")
    held_out, expected = (read_metrics(run)[1]["held_out_loss"] for run in (workdir, tmp_path / "unbroken"))
    assert held_out == pytest.approx(expected, rel=1e-4)


SLOW_FIRST_HOST = """
import runpy, time
from cqtdiff_jax.training import loop

get_config, stored_start = runpy.run_path({toy_file!r})["get_config"], loop.stored_start
loop.stored_start = lambda *arguments: time.sleep({seconds}) or stored_start(*arguments)
"""


def test_a_slow_first_host_is_waited_for_and_its_death_is_one_line(launch_pair, toy_file, tmp_path):
    config = tmp_path / "slow.py"
    config.write_text(SLOW_FIRST_HOST.format(toy_file=toy_file, seconds=40))  # Gloo connects for 30.
    first, second = launch_pair(tmp_path / "workdir", ENDLESS, config=config)
    wait_until(lambda: time.sleep(0.1) or saved_steps(tmp_path / "workdir"), first, second)
    first.kill()
    assert second.wait(PATIENCE_SECONDS) != 0
    assert_one_clear_line(second, "")


def test_the_smoke_config_logs_loss_and_audio_for_tensorboard(launch, tmp_path):
    assert_exit(0, launch(tmp_path / "workdir", 4, config="smoke", devices=1))
    (events,) = (tmp_path / "workdir/tensorboard").iterdir()
    for tag in (b"held_out_loss", b"loss_by_sigma/1..10", b"held_out_gaps/lpc_sdr", b"held_out_0/inpainted"):
        assert tag in events.read_bytes()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--processes 2", "give all three"),
        ("--coordinator 127.0.0.1 --processes 2 --process-id 0", "HOST:PORT"),
        ("--coordinator 127.0.0.1:1 --processes 2 --process-id 2", "--process-id is 2"),
    ],
)
def test_bad_cluster_flags(flags, message, capsys):
    assert main(["train", "--config=smoke", "--data=.", "--workdir=.", *flags.split()]) == 1
    assert message in capsys.readouterr().err
