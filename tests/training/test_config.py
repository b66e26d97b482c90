import math

import jax
import pytest

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.training.config import load_config
from cqtdiff_jax.training.start import weightless_model


@pytest.mark.parametrize(("name", "weights"), [("musicnet", 242_249_120), ("maestro", 186_279_648)])
def test_the_papers_recipes(name, weights):
    config = load_config(name)
    assert sum(leaf.size for leaf in jax.tree.leaves(weightless_model(config).params)) == weights
    assert (config.batch_size, config.data.layout, config.model.sigma_data) == (4, name, 0.063)
    assert config.noise.to_dict() == {"sigma_min": 1e-5, "sigma_max": 10, "rho": 10}
    assert config.ema.to_dict() == {"rate": 0.9999, "rampup_examples": 10_000}
    adam = {"learning_rate": 2e-4, "b1": 0.9, "b2": 0.999, "eps": 1e-8}
    adam |= {"name": "adam", "options": {}, "schedule": "", "schedule_options": {}}
    assert config.optimizer.to_dict() == adam | {"warmup_steps": 10_000, "decay": "none", "clip_norm": 1}


def test_overrides_take_the_type_of_their_field():
    overrides = "steps=1e3 noise.rho=inf noise.sigma_max=2 compute.remat=true model.widths=[8,16,16]"
    config = load_config("smoke", [*overrides.split(), "data.held_out=2024", "data.weights=[('a b', 2)]"])
    assert (config.steps, config.noise.rho, config.noise.sigma_max) == (1000, math.inf, 2.0)
    assert (config.compute.remat, config.model.widths) == (True, (8, 16, 16))
    assert (config.data.held_out, config.data.weights) == ("2024", (("a b", 2),))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("batch_size", "FIELD=VALUE"),
        ("batchsize=8", "did you mean batch_size"),
        ("learning_rate=1", "did you mean optimizer.learning_rate"),
        ("batch_size=2.5", "takes a value like 4"),
        ("batch_size=0", "must be positive"),
        ("optimizer.learning_rate=nan", "must be positive"),
        ("compute.dtype=float16", "one of auto, float32, bfloat16"),
        ("data.speed_range=(2,1)", "two rising factors"),
        ("data.weights=(1,2)", "pairs"),
        ("noise.sigma_min=20", "above noise.sigma_min"),
        ("optimizer.name=adamv", "did you mean adam"),
        ("optimizer.name=scale_by_adam", "optax does not have"),
        ("optimizer.schedule=cosine_schedule", "did you mean cosine_"),
        ("optimizer.options={}", "optimizer.options.NAME=VALUE"),
        ("optimizer.options.mask={1}", "a number, text or list"),
        ("checkpoint.keep=1", "2 or more"),
        ("model.octaves=4", "4 octaves need"),
        ("init_from=small model.sigma_data=0.1", "init_weights_only"),
    ],
)
def test_bad_overrides(overrides, message):
    with pytest.raises(InputError, match=message):
        load_config("smoke", overrides.split())


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return 1 / 0", "ZeroDivisionError"),
        ("return {}", "must return"),
        ("c = default_config(); c.optimizer.learnig_rate = 1.0; return c", "did you mean"),
        ("c = default_config(); del c.ema; return c", "lacks ema"),
    ],
)
def test_bad_config_files(tmp_path, body, message):
    path = tmp_path / "mine.py"
    path.write_text(f"from cqtdiff_jax.training.config import default_config\ndef get_config(): {body}\n")
    with pytest.raises(InputError, match=message):
        load_config(str(path))


def test_bundled_configs_load_by_name_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load_config("smoke") == load_config("configs/smoke.py")
    with pytest.raises(InputError, match="maestro, musicnet"):
        load_config("nope")
