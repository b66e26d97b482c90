import os
from types import SimpleNamespace

import pytest

from cqtdiff_jax.cli import main
from cqtdiff_jax.files import shards

SECOND_NODE = "SLURM_NODEID=1 SLURM_LOCALID=1 SLURM_STEP_TASKS_PER_NODE="


@pytest.mark.parametrize(
    ("variables", "cards"),
    [
        (f"{SECOND_NODE}4(x2),2", "1"),
        (f"{SECOND_NODE}4,2(x3) CUDA_VISIBLE_DEVICES=4,5,6,7", "5,7"),
        (f"{SECOND_NODE}4(x2) CUDA_VISIBLE_DEVICES=2,3 SLURM_GPUS_PER_TASK=2", "2,3"),
        (f"{SECOND_NODE}4(x2) CUDA_VISIBLE_DEVICES=", ""),
        ("OMPI_COMM_WORLD_LOCAL_RANK=6 OMPI_COMM_WORLD_LOCAL_SIZE=8", "2"),
        ("SLURM_ARRAY_TASK_ID=3 SLURM_ARRAY_TASK_COUNT=8", None),
    ],
)
def test_the_tasks_of_a_node_share_out_its_cards(variables, cards, tmp_path, monkeypatch):
    for name in ("nvidia0", "nvidia1", "nvidia2", "nvidia3", "nvidiactl"):
        (tmp_path / name).touch()
    monkeypatch.setattr(shards, "_DEVICE_FILES", tmp_path)
    monkeypatch.setattr(os, "environ", dict(pair.split("=") for pair in variables.split()))
    shards.take_own_cards()
    assert os.environ.get("CUDA_VISIBLE_DEVICES") == cards
    assert ("XLA_PYTHON_CLIENT_PREALLOCATE" in os.environ) == ("OMPI" in variables)


@pytest.mark.parametrize(
    ("command", "files", "variables", "alone"),
    [
        ("inpaint", "accel0 accel1 accel2 accel3", {}, True),
        ("generate", "vfio/0 vfio/1 vfio/2 vfio/3 vfio/vfio", {}, True),
        ("train", "accel0 accel1 accel2 accel3", {}, False),
        ("inpaint", "vfio/0 vfio/vfio", {}, False),
        ("inpaint", "accel0 accel1 accel2 accel3", {"TPU_VISIBLE_CHIPS": "0"}, False),
    ],
)
def test_a_host_of_a_tpu_pod_waits_for_the_others_only_to_train(
    command, files, variables, alone, tmp_path, monkeypatch
):
    (tmp_path / "vfio").mkdir()
    for name in files.split():
        (tmp_path / name).touch()
    monkeypatch.setattr(shards, "_DEVICE_FILES", tmp_path)
    monkeypatch.setattr(os, "environ", dict(variables))
    seen = {}
    parsed = SimpleNamespace(command=command, run=lambda _: seen.update(os.environ))
    monkeypatch.setattr(main, "_parse", lambda _: parsed)
    assert main.main([command]) == 0
    assert (seen.get("TPU_PROCESS_BOUNDS") == "1,1,1") == alone
