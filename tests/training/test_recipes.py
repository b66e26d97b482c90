"""Recipes and ordinary Flax networks, from training to a fill, and training from Python."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import soundfile

from cqtdiff_jax import InputError, inpaint, load_model, train
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.models import Model, init_model, recipes, register_network, register_recipe, save_model
from cqtdiff_jax.models.recipes.paper import Paper
from cqtdiff_jax.training import step as steps
from cqtdiff_jax.training.loader import Share
from cqtdiff_jax.training.start import random_start, stored_start, weightless_model
from cqtdiff_jax.training.tracking import weights_and_biases

ROOT = Path(__file__).parents[2]


def same(a, b):
    return jax.tree.all(jax.tree.map(np.array_equal, a, b))


@pytest.mark.parametrize("recipe", ["edm2", "conditional"])
def test_a_recipe_learns_resumes_and_exports(recipe, toy, music, tmp_path):
    evaluate, lines = ("evaluate.every=4", "evaluate.audio=0", "checkpoint.every=100"), []
    config = toy(f"model.recipe={recipe}", "model.sampling.sampler=euler", "steps=8", *evaluate)
    train(config, music, tmp_path / "run", [lambda *line: lines.append(line)])
    assert [(step, row["step"]) for step, row, _ in lines] == [(step, step) for step in range(2, 9, 2)]
    assert all(np.diff([row["held_out_loss"] for _, row, _ in lines[1::2]]) < 0)

    assert main(["export", str(tmp_path / "run"), "-o", str(tmp_path / "model")]) == 0
    model = load_model(tmp_path / "model")
    assert same(model.params, lines[-1][2].params) and not same(model.params, lines[-2][2].params)
    assert model.config == lines[-1][2].config
    assert same(stored_start(config, tmp_path / "run")[1].ema, model.params)
    config.model.recipe = "paper"
    with pytest.raises(InputError, match=f"has model.recipe='{model.config.recipe}', not 'paper'"):
        train(config, music, tmp_path / "run")

    if recipe == "conditional":  # The others are sampled as the paper's recipe is.
        audio, rate = soundfile.read(music / "0.wav")
        fills = [
            inpaint(audio, rate, [(1.0, 1.02)], model=each[2], search=False) for each in (lines[0], lines[-1])
        ]
        assert np.isfinite(fills).all() and not np.allclose(*fills)


def test_the_recipe_in_the_docs_trains_and_is_compared_with_the_papers(
    toy, music, tmp_path, monkeypatch, capsys
):
    page = (ROOT / "docs" / "recipes.md").read_text("utf-8")
    source, commands = re.search(r"(?s)```python\n(# direct.py.*?)```\s*```sh\n(.*?)```", page).groups()
    assert len(source.splitlines()) < 80
    monkeypatch.chdir(tmp_path)
    Path("direct.py").write_text(source)
    shutil.copytree(music, "music")
    Path("held-out").mkdir()
    soundfile.write("held-out/a.wav", np.tile(soundfile.read(music / "0.wav")[0], 2), 8000)
    own, papers, evaluate = (line.split()[1:] for line in commands.splitlines())
    toy()  # Its network stands in for the U-Net, which is slow to compile.
    small = [
        "--steps",
        "2",
        "--set",
        "model.network=training-toy",
        "model.length=1024",
        "model.octaves=1",
        "evaluate.every=0",
    ]
    assert main(own + small) == main(papers + small) == 0

    monkeypatch.delitem(recipes.RECIPES, "direct")  # As in a new process.
    assert main(["generate", "-o", "drawn.wav", "--model", "runs/direct"]) == 1
    assert "unknown recipe 'direct'" in capsys.readouterr().err
    assert main([*evaluate, "--excerpts", "1", "--metric", "sdr", "--examples", "0", "--steps", "1"]) == 0
    table = Path("scores/table.md").read_text("utf-8")
    assert "direct (" in table and "paper (" in table


def test_a_student_learns_what_takes_its_teacher_several_steps(toy, tmp_path):
    example = ROOT / "scripts" / "examples" / "distil.py"
    assert len(example.read_text("utf-8").splitlines()) < 100
    assert runpy.run_path(str(example))["get_config"]().model.sampling.steps == 4
    teacher = init_model(weightless_model(toy()).config, jax.random.key(0))
    save_model(teacher, tmp_path / "teacher")
    audio, noise = np.random.default_rng(0).normal(0, [[[0.06]], [[1]]], (2, 4, 1024)).astype("f4")

    def loss(teacher_steps):
        options = (
            f"model.recipe_options.teacher={tmp_path / 'teacher'}",
            f"model.recipe_options.teacher_steps={teacher_steps}",
        )
        student = Model(teacher.params, weightless_model(toy("model.recipe=distilled", *options)).config)
        return jax.jit(Model.loss)(student, {"audio": audio}, student.recipe.sigmas()[:-1], noise)

    assert loss(1).max() < 1e-6 < 1e-3 < loss(4)[0]


class Ordinary(nn.Module):
    """It has dropout, an option and a further input, and on request statistics, a counter and a table."""

    stateful: bool = False

    @nn.compact
    def __call__(self, octaves, c_noise, loudness, deterministic):
        x = nn.Dense(4)(octaves[0]) * (1 + loudness[:, None, None, None])
        self.sow("losses", "size", jnp.mean(x**2))
        if self.stateful:
            order = self.variable("constants", "order", lambda: jnp.arange(4)[::-1])
            calls = self.variable("counts", "calls", lambda: jnp.int32(0))
            if not deterministic:
                calls.value += 1
            x = nn.BatchNorm(deterministic, momentum=0.5)(x + 3)[..., order.value]
        return [nn.Dense(2)(nn.Dropout(0.5, deterministic=deterministic)(x))]


class Told(Paper):
    def extra_inputs(self):
        return {"loudness": jnp.zeros(1)}

    def on_signals(self, network, x, c_noise):
        return super().on_signals(network, x, c_noise, loudness=x.std(-1))


register_network("ordinary", lambda config: Ordinary(**config.network_options))
register_recipe("told", Told)
ORDINARY = "model.network=ordinary", "model.recipe=told"
AUDIO = np.random.default_rng(0).normal(0, 0.1, (4, 1024)).astype("f4")


def test_dropout_acts_in_training_alone_and_follows_an_examples_place_in_the_batch(toy):
    config, rng = toy(*ORDINARY), np.random.default_rng(0)
    model = jax.tree.map(lambda w: rng.normal(0, 0.5, w.shape).astype("f4"), weightless_model(config))

    @jax.jit
    def losses():
        parts = np.arange(4), np.arange(2), np.arange(2, 4)
        sums = [steps.gradient(model, config, 0, {"audio": AUDIO[part]}, part).loss.sum() for part in parts]
        u, noise = steps.draw_noise(jax.random.fold_in(jax.random.key(0), 0), np.arange(4), 1024)
        return *sums, model.loss({"audio": AUDIO}, model.recipe.sigma(u, config.noise), noise).sum()

    whole, first, second, without = map(float, losses())
    assert whole == pytest.approx(first + second, rel=1e-5) and whole > 1.05 * without
    with pytest.raises(InputError, match=r"calls the network with .* missing .*loudness"):
        weightless_model(toy(ORDINARY[0]))


def test_variables_follow_the_network_and_not_the_optimiser_and_are_saved(toy, tmp_path):
    decay = "optimizer.name=adamw", "optimizer.options.weight_decay=0.5"
    config = toy(*ORDINARY, *decay, "model.network_options.stateful=True")
    places, state = Share(4, local_devices=2).places, random_start(config)
    step = steps.make_train_step(weightless_model(config), config, jax.devices()[:2])
    for _ in range(3):
        state, _ = step(state, {"audio": AUDIO[places]}, places)
    state = jax.device_get(state)
    variables = state.params["_variables"]
    assert variables["counts"]["calls"] == 3 and list(variables["constants"]["order"]) == [3, 2, 1, 0]
    assert variables["batch_stats"]["BatchNorm_0"]["mean"] == pytest.approx([3 * (1 - 0.5**3)] * 4, abs=0.1)

    model = weightless_model(config).replace(params=state.params)
    save_model(model, tmp_path / "model")
    forgetful = model.replace(params=state.params | {"_variables": optax.tree.scale(0.9, variables)})
    denoised = [
        each.denoise(AUDIO, np.full(4, 0.1)) for each in (model, load_model(tmp_path / "model"), forgetful)
    ]
    assert np.array_equal(*denoised[:2]) and not np.allclose(*denoised[1:], atol=1e-4)


def test_weights_pass_between_recipes_whose_networks_fit(toy, tmp_path):
    paper = init_model(weightless_model(toy()).config, jax.random.key(1))
    save_model(paper, tmp_path / "paper")
    start = f"init_from={tmp_path / 'paper'}", "init_weights_only=True"
    params = stored_start(toy(*start, "model.recipe=edm2"), tmp_path)[1].params
    assert list(params.pop("_recipe")) == ["uncertainty"] and same(params, paper.params)
    with pytest.raises(InputError, match="do not fit"):
        stored_start(toy(*start, "model.recipe=conditional"), tmp_path)


def test_weights_and_biases_gets_the_figures(toy, toy_file, music, tmp_path, monkeypatch):
    pytest.importorskip("wandb")
    for name in ("DIR", "CACHE_DIR", "CONFIG_DIR", "DATA_DIR"):
        monkeypatch.setenv(f"WANDB_{name}", str(tmp_path))
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    flags = ["--config", toy_file, "--data", str(music), "--workdir", str(tmp_path / "run"), "--steps", "2"]
    try:
        assert main(["train", *flags, "--wandb", "a-project"]) == 0
    finally:
        sys.modules["wandb"].teardown()
    (record,) = tmp_path.glob("wandb/offline-run-*/*.wandb")
    assert all(word in record.read_bytes() for word in (b"a-project", b"training-toy", b"loss_by_sigma/"))

    monkeypatch.setitem(sys.modules, "wandb", None)
    with pytest.raises(InputError, match=r"cqtdiff-jax\[wandb\]"), weights_and_biases("a", toy(), tmp_path):
        pass
