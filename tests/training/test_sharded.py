"""`compute.shard_state` in this process. test_processes.py has it on two hosts."""

import json
import runpy
import shutil
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

from cqtdiff_jax import InputError, load_model, train
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.training import loop, sharded
from cqtdiff_jax.training.config import load_config
from cqtdiff_jax.training.examples import make_example
from cqtdiff_jax.training.loader import Share
from cqtdiff_jax.training.optimizers import register_optimizer
from cqtdiff_jax.training.start import first_state, stored_parts, weightless_model
from cqtdiff_jax.training.step import make_train_step

HERE = Path(__file__).parent
SHARDED = "compute.shard_state=True"


def transformer(*overrides):
    return load_config(str(HERE / "sharded_config.py"), overrides)


@pytest.fixture(scope="module")
def replicated(music, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("replicated")
    train(transformer("steps=8"), music, workdir)
    return workdir


@pytest.fixture(scope="module")
def split(music, tmp_path_factory):
    """The same run with a sharded state, and the models that its callback was given."""
    workdir, models = tmp_path_factory.mktemp("split"), []
    train(transformer("steps=8", SHARDED), music, workdir, [lambda *line: models.append(line[2])])
    return workdir, models


def test_a_flow_transformer_learns_alike_replicated_and_sharded(
    replicated, split, assert_same_run, read_metrics, tmp_path
):
    workdir, models = split
    assert_same_run(workdir, replicated)
    losses = [[row["held_out_loss"] for row in read_metrics(run)[1::2]] for run in (workdir, replicated)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-4) and losses[0][1] < losses[0][0]
    assert main(["export", str(workdir), "-o", str(tmp_path / "model")]) == 0
    assert jax.tree.all(jax.tree.map(np.array_equal, load_model(tmp_path / "model"), models[-1]))


def test_a_device_loads_half_of_each_large_array_of_either_kind_of_checkpoint(replicated, split):
    for workdir in (replicated, split[0]):
        state = stored_parts(transformer(SHARDED), workdir)
        for tree in (state.params, state.ema, state.optimizer.mu, state.optimizer.nu):
            assert tree["block_0"]["widen"]["kernel"].addressable_data(1).shape == (64, 512)
        assert jax.tree.all(jax.tree.map(np.array_equal, state.ema, load_model(workdir).params))


@pytest.mark.parametrize("setting", [True, False])
def test_a_run_resumes_with_the_other_setting_from_before_a_damaged_checkpoint(
    setting, replicated, split, music, tmp_path, assert_same_run
):
    workdir = shutil.copytree(replicated if setting else split[0], tmp_path / "run")
    shutil.rmtree(workdir / "checkpoints/8/ema")  # Other numbers in its place: only the checksum can tell.
    shutil.copytree(workdir / "checkpoints/4/ema", workdir / "checkpoints/8/ema")
    with pytest.warns(UserWarning, match="8 is damaged"):
        train(transformer("steps=8", f"compute.shard_state={setting}", "evaluate.every=0"), music, workdir)
    assert_same_run(workdir, replicated)
    assert len(list((workdir / "damaged").iterdir())) == 1
    assert json.loads((workdir / "run.json").read_text())["version"] == 3


@pytest.mark.parametrize(
    "settings",
    [
        "model.recipe=edm2 optimizer.name=muon compute.accumulate=2 batch_size=3",
        "model.recipe=conditional optimizer.name=lamb compute.remat=True",
    ],
)
def test_other_recipes_and_optimisers_that_mix_a_weights_parts_take_the_same_step(settings, toy, monkeypatch):
    monkeypatch.setattr(sharded, "SMALLEST_SPLIT", 4)
    config, rng = toy(*settings.split(), "optimizer.clip_norm=0.01"), np.random.default_rng(0)
    model, share = weightless_model(config), Share(config.batch_size, 0, 1, 2, config.compute.accumulate)
    weights = jax.tree.map(lambda leaf: rng.normal(0, 0.3, leaf.shape).astype("f4"), model.params)
    windows = rng.normal(0, 0.1, (4, model.length))
    batch = share.stack([make_example(x, model.config, config.augment.to_dict(), rng) for x in windows])
    states = []
    for config.compute.shard_state in (False, True):
        states.append(make_train_step(model, config)(first_state(config, weights), batch, share.places)[0])
    assert not all(leaf.is_fully_replicated for leaf in jax.tree.leaves(states[1].params))
    for expected, found in zip(*map(jax.tree.leaves, states), strict=True):
        assert np.asarray(found) == pytest.approx(np.asarray(expected), rel=1e-4, abs=1e-9)


def test_with_remat_a_layers_weights_are_gathered_again_for_the_backward_pass():
    programs = runpy.run_path(str(HERE.parents[1] / "scripts" / "accelerator_programs.py"))

    def gathers_of_widen(*overrides):
        step, arguments = programs["training_step"](transformer(*overrides), jax.devices())
        text = step.lower(*arguments).as_text()
        return sum("all_gather" in line and line.endswith("<128x512xf32>") for line in text.splitlines())

    assert gathers_of_widen(SHARDED, "compute.remat=True") == 2


def test_an_optimiser_that_joins_the_weights_is_refused_before_any_compile(music, tmp_path, monkeypatch):
    register_optimizer("flat-adam", lambda learning_rate: optax.flatten(optax.adam(learning_rate)))
    monkeypatch.setattr(loop, "random_start", lambda _: pytest.fail("compiled before the refusal"))
    with pytest.raises(InputError, match="flat-adam cannot be sharded"):
        train(transformer(SHARDED, "optimizer.name=flat-adam"), music, tmp_path)


def test_weights_that_the_devices_do_not_divide_stay_whole_with_a_warning():
    with pytest.warns(UserWarning, match="100% of the weights stay whole"):
        sharded.Splitter().check({"kernel": np.zeros((301, 301))}, {}, "adam")
