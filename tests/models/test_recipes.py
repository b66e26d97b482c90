"""The recipes' maths, around networks whose answer is known, and the config that chooses one."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors

from cqtdiff_jax import InputError, cqt
from cqtdiff_jax.models import Model, ModelConfig, Recipe, load_model, register_recipe, save_model
from cqtdiff_jax.models.model import parameter_shapes
from cqtdiff_jax.models.recipes import recipe_of
from cqtdiff_jax.models.recipes.paper import Paper
from cqtdiff_jax.training.config import default_config, load_config

pytestmark = pytest.mark.usefixtures("quick_compiles")

SIZES = {"sample_rate": 8000, "length": 1024, "octaves": 2, "bins_per_octave": 6, "network": "transformer"}
SIGMA = np.array([0.003, 0.4], np.float32)
AUDIO, NOISE = np.random.default_rng(0).standard_normal((2, 2, 1024), np.float32) * np.float32(
    [[[0.06]], [[1]]]
)
KNOWN = np.abs(np.arange(1024) - np.array([[300], [700]])) > 60


def recipe(name, **options):
    return recipe_of(ModelConfig(**SIZES, recipe=name, recipe_options=options))


def giving(config, signal):
    """A network whose output, as a signal, is `signal` whatever it is given."""
    return lambda *_: [jnp.stack([c.real, c.imag], -1) for c in cqt.forward(config.frame, signal)]


def test_the_true_velocity_has_no_loss_and_denoises_exactly(error):
    flow = recipe("flow")
    audio, noise = np.fft.irfft(np.fft.rfft([AUDIO, NOISE]) * (flow.config.frame.response > 0.999))

    @jax.jit
    def run(sign):
        network = giving(flow.config, sign * (noise - audio / 0.063))
        denoised = flow.denoise(network, jnp.asarray(audio + SIGMA[:, None] * noise), SIGMA, None)
        return flow.loss(network, {"audio": audio}, SIGMA, noise), denoised

    (loss, denoised), (wrong, _) = run(1.0), run(-1.0)
    assert loss.max() < 1e-6 and wrong.min() > 1
    assert error(denoised, audio) < 1e-3


def test_edm2_draws_a_log_normal_sigma_and_its_best_weighting_is_the_log_of_the_loss():
    edm2, noise = recipe("edm2", median=0.5, spread=1), default_config().noise
    logs = np.log(edm2.sigma(np.arange(2000, dtype=np.float32) / 2000, noise)[1:])
    assert (logs.mean(), logs.std()) == pytest.approx((np.log(0.5 * 0.063), 1), abs=0.01)
    assert edm2.sigma(np.zeros(1, np.float32), noise) == np.float32(noise.sigma_min)

    @jax.jit
    def losses(u):
        network = giving(edm2.config, 3 * NOISE)
        network.weights = {"uncertainty": jnp.zeros(16).at[0].set(u)}
        return [each.loss(network, {"audio": AUDIO}, SIGMA, NOISE)[0] for each in (edm2, recipe("paper"))]

    best = np.log(losses(0.0)[1])
    assert losses(best)[0] == pytest.approx(1 + best, rel=1e-5)
    assert losses(best)[0] < min(losses(best - 0.1)[0], losses(best + 0.1)[0])


def test_the_conditional_network_gets_the_known_audio_and_the_mask_but_nothing_of_the_gap(error):
    conditional = recipe("conditional")

    @jax.jit
    def told(audio):
        seen = []

        def network(octaves, c_noise):
            seen.append(octaves[-1])
            return [c[..., :2] for c in octaves]

        signal, kept, hints, _ = conditional.encode(audio, jnp.asarray(KNOWN), hints=True)
        denoised = conditional.denoise(network, jnp.asarray(NOISE), SIGMA, hints)
        same = jnp.where(kept, audio, 0) * jnp.linalg.norm(signal, axis=1, keepdims=True)
        same /= jnp.linalg.norm(conditional.h_post(jnp.where(kept, audio, 0)), axis=1, keepdims=True)
        conditional.loss(network, {"audio": same, "known": kept}, SIGMA, NOISE)
        return seen, (denoised - signal) * kept

    (sampling, training), change = told(np.where(KNOWN, AUDIO, np.nan))
    assert not change.any() and np.abs(sampling[..., 2:4]).mean() > 0.1
    assert error(sampling[..., 2:], training[..., 2:]) < 1e-4
    mask, frames = np.asarray(sampling[:, 0, :, 4]), sampling.shape[2]
    assert mask.mean(1) == pytest.approx(121 / 1024, rel=0.01)
    assert mask @ np.arange(frames) / mask.sum(1) * 1024 / frames == pytest.approx([300, 700], abs=1)
    assert conditional.defaults.sampling.conditioning == "consistency"


def test_every_conditional_example_has_a_gap_and_some_have_nothing_else():
    rngs = map(np.random.default_rng, range(300))
    known = np.array([recipe("conditional").example(AUDIO[0], {}, rng)["known"] for rng in rngs])
    assert not known.all(1).any() and 15 < np.sum(~known.any(1)) < 50


@pytest.mark.parametrize("name", ["paper", "hinted"])
def test_an_encoding_is_the_same_traced_and_on_the_host_at_any_level(name, music, error):
    encoder = recipe_of(ModelConfig(**SIZES | {"length": 4096}, recipe=name))
    known = np.abs(np.arange(4096) - np.array([[1500], [2500]])) > 60
    audio = np.where(
        known,
        music(0.512).astype(np.float32) * np.array([[1e-25 if name == "paper" else 1e-3], [9.0]]),
        np.nan,
    )

    def restored(audio, known):
        signal, kept, _, decode = encoder.encode(audio, known, hints=True)
        return decode(signal + 0.01 * np.sin(2.0 * np.arange(4096)) * ~kept)

    traced = jax.jit(jax.vmap(restored))(audio, known)
    for row, expected in zip(np.asarray(traced, np.float64), restored(audio, known), strict=True):
        assert error(row, expected) < 1e-3


def test_a_config_of_the_first_format_keeps_its_fields_and_a_newer_one_is_marked(tmp_path):
    hinted = ModelConfig(recipe="hinted")
    assert hinted == ModelConfig(hinted=True) == ModelConfig.from_dict(hinted.to_dict())
    assert list(hinted.to_dict())[-2:] == ["hinted", "sampling"]
    assert load_config("small", ["model.hinted=False", "model.network=transformer"]).model.recipe == "paper"

    config = ModelConfig(**SIZES, recipe="mine", recipe_options={"a": [1, {"b": None}]})
    save_model(Model({"w": np.ones(1)}, config), tmp_path / "m")
    with safetensors.safe_open(tmp_path / "m", "numpy") as file:
        assert json.loads(file.metadata()["cqtdiff"])["format_version"] == 2
    assert {load_model(tmp_path / "m").config} == {config}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["model.recipe=flo"], "unknown recipe 'flo'.*flow"),
        (["model.recipe=edm2", "model.recipe_options.sprad=1"], "expected spread"),
        (["model.recipe=edm2", "model.recipe_options.spread=wide"], "a value like 2.0"),
        (["model.recipe=edm2", "model.recipe_options.median=0"], "must be positive"),
        (["model.recipe=conditional", "model.recipe_options.shortest_gap=2"], "shortest_gap"),
        (["model.recipe_options.a=1"], "takes none"),
        (["model.network_options.depth=2"], "U-Net takes no"),
        (["model.network=transformer", "model.network_options.dept=2"], "no option 'dept'"),
        (["model.network=transformer", "model.network_options.heads=5"], "multiple"),
        (["model.network=transformer", "model.network_options.dropout=1"], "under 1"),
    ],
)
def test_bad_settings_are_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        load_config("smoke", overrides)


def test_a_bad_recipe_is_refused(unchecked):
    class Mean(Paper):
        def loss(self, network, batch, sigma, noise):
            return noise.mean()

    for name, bad, message in [
        ("flow", Mean, "built-in"),
        ("a", len, "subclass"),
        ("a", Recipe, "denoise and loss"),
    ]:
        with pytest.raises(InputError, match=message):
            register_recipe(name, bad)
    register_recipe("mean", Mean)
    with pytest.raises(InputError, match="one number for each example"):
        Model({}, ModelConfig(**SIZES, recipe="mean")).loss({}, SIGMA, NOISE)


def test_the_transformer_mixes_octaves_and_obeys_the_options(error):
    options = {"width": 8, "depth": 1, "patch_bins": 4, "patch_frames": 24}  # Neither divides an octave.
    config = ModelConfig(**SIZES, embedding_size=8, network_options=options)
    rng = np.random.default_rng(0)
    model = Model(
        jax.tree.map(lambda w: rng.normal(0, 0.1, w.shape).astype("f4"), parameter_shapes(config)), config
    )
    low, high = (rng.standard_normal((1, *shape, 2), np.float32) for shape in model.recipe.levels())
    top = jax.jit(lambda model, low: model._on_octaves([low, high], SIGMA[:1])[1])
    assert error(top(model, -low), top(model, low)) > 1e-4
    assert 1e-5 < error(top(model.with_options("bfloat16", remat=True), low), top(model, low)) < 0.03
