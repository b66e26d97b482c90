"""`with_options`, and networks that are registered under another name."""

import dataclasses
import functools
import re
from types import SimpleNamespace

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cqtdiff_jax import InputError
from cqtdiff_jax.accelerators import resolve_dtype
from cqtdiff_jax.models import Model, ModelConfig, init_model, register_network
from cqtdiff_jax.models.model import parameter_shapes
from cqtdiff_jax.network.blocks import Layer
from cqtdiff_jax.network.initial_weights import draw_weights
from cqtdiff_jax.network.unet import UNet

pytestmark = pytest.mark.usefixtures("quick_compiles")

SIZES = {"sample_rate": 8000, "length": 1024, "octaves": 2, "bins_per_octave": 4, "embedding_size": 8}
PAPER = ModelConfig(**SIZES, widths=(16, 16), layers=(0, 1), attention=(False, False, True), heads=2)
HINTED = ModelConfig(**SIZES, widths=(16,), layers=(1,), attention=(False, False), hinted=True)
X, DIRECTION = 0.1 * np.random.default_rng(0).standard_normal((2, 1, 1024), np.float32)
SIGMA = np.float32([0.1])

quickly_compiled = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def with_open_gates(config):
    rng = np.random.default_rng(1)
    shapes = parameter_shapes(config)
    return Model(jax.tree.map(lambda w: rng.uniform(-0.3, 0.3, w.shape).astype(np.float32), shapes), config)


def loss(model, x):
    return model.loss({"audio": x}, SIGMA, DIRECTION).sum()


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def test_the_plain_network_equals_the_tuned_one_with_its_gradients(error):
    tuned = with_open_gates(PAPER)
    plain = tuned.with_options(tuned=False)
    both = quickly_compiled(jax.value_and_grad(loss, (0, 1)))
    (value, gradients), (plain_value, plain_gradients) = both(tuned, X), both(plain, X)
    np.testing.assert_allclose(plain_value, value, rtol=1e-5)
    for got, wanted in zip(plain_gradients, gradients, strict=True):
        assert error(flat(got), flat(wanted)) < 1e-4
    assert "custom_vjp" in str(jax.make_jaxpr(loss)(tuned, X))
    assert "custom_vjp" not in str(jax.make_jaxpr(loss)(plain, X))


@pytest.mark.parametrize("config", [PAPER, HINTED], ids=["paper", "hinted"])
def test_the_plain_network_has_a_forward_mode_and_second_derivatives(config):
    @quickly_compiled
    def along_a_line(model, t):
        def height(t):
            return jnp.vdot(model.denoise(X + t * DIRECTION, SIGMA), DIRECTION)

        return jax.jvp(jax.value_and_grad(height), (t,), (1.0,))

    model, step = with_open_gates(config).with_options(tuned=False), 0.01
    (_, gradient), (slope, curvature) = along_a_line(model, 0.0)
    below, above = (np.array(along_a_line(model, t)[0]) for t in (-step, step))
    np.testing.assert_allclose(slope, gradient, rtol=1e-4)
    np.testing.assert_allclose([slope, curvature], (above - below) / (2 * step), rtol=0.03)


@pytest.mark.parametrize("config", [PAPER, HINTED], ids=["paper", "hinted"])
def test_forward_mode_on_the_tuned_network_names_the_option(config):
    def tangent(model):
        return jax.jvp(lambda x: model.denoise(x, SIGMA), (X,), (DIRECTION,))

    with pytest.raises(TypeError, match=r"with_options\(tuned=False\)"):
        jax.jit(tangent)(with_open_gates(config))


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
@pytest.mark.parametrize("config", [PAPER, HINTED], ids=["paper", "hinted"])
def test_float32_means_float32_products_in_every_gradient(config, platform):
    model = with_open_gates(config).with_options(remat=True)
    text = jax.jit(jax.grad(loss, (0, 1))).trace(model, X).lower(lowering_platforms=(platform,)).as_text()
    products = re.findall(r"stablehlo\.(?:convolution|dot_general).*", text)
    assert len(products) > 30
    assert [line for line in products if line.count("HIGHEST") != 2] == []


@pytest.mark.parametrize(
    ("platform", "capability", "dtype"),
    [("cpu", "", "float32"), ("tpu", "", "bfloat16"), ("gpu", "7.5", "float32"), ("gpu", "12.0", "bfloat16")],
)
def test_auto_is_bfloat16_on_an_accelerator_that_has_it(platform, capability, dtype, monkeypatch):
    device = SimpleNamespace(platform=platform, compute_capability=capability)
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    assert Model({}, PAPER).with_options(dtype="auto").dtype == dtype
    assert resolve_dtype("float32") == "float32"


def test_the_environment_picks_a_formulation_and_wrong_options_are_explained(monkeypatch):
    monkeypatch.setenv("CQTDIFF_CONVOLUTION", "folded")
    model = Model({}, PAPER)
    assert model.convolution == "folded" and model.with_options(convolution="auto").convolution == "auto"
    for name in ("dtype", "convolution"):
        with pytest.raises(InputError, match=f"{name} must be"):
            model.with_options(**{name: "fast"})
    monkeypatch.setenv("CQTDIFF_CONVOLUTION", "fast")
    with pytest.raises(InputError, match=r"CQTDIFF_CONVOLUTION must be one of .*by_frames"):
        Model({}, PAPER)


class Subclass(UNet):
    pass


class Wrapper(nn.Module):
    """Our U-Net, and a weight with an initialiser of its own."""

    @nn.compact
    def __call__(self, octaves, c_noise):
        gain = self.param("gain", nn.initializers.normal(1.0), (2,))
        return [gain * y for y in unet(UNet, PAPER, name="inner")(octaves, c_noise)]


def unet(kind, config, **fields):
    return kind(config.widths, config.layers, config.attention, config.heads, config.embedding_size, **fields)


def registered(name, build):
    register_network(name, build)
    return init_model(dataclasses.replace(PAPER, network=name), jax.random.key(3))


def recomputed_layers(model):
    return len(re.findall(r"prevent_cse", str(jax.make_jaxpr(loss)(model, X))))


def test_a_unet_under_another_name_starts_and_trains_as_ours():
    key = jax.random.key(3)
    ours = init_model(PAPER, key)
    by_name = draw_weights(
        parameter_shapes(PAPER), np.random.default_rng(np.asarray(jax.random.key_data(key)))
    )
    subclass = registered("subclass", lambda config: unet(Subclass, config))
    wrapper = registered("wrapper", lambda _: Wrapper())
    for params in (by_name, subclass.params, wrapper.params["inner"]):
        np.testing.assert_array_equal(flat(params), flat(ours.params))
    assert 0 < np.abs(ours.params["middle"]["layer_0"]["gate"]["kernel"]).max() < 1e-7
    assert wrapper.params["gain"].std() > 0

    layers = recomputed_layers(ours.with_options(remat=True))
    assert layers > recomputed_layers(subclass) == 0
    assert [recomputed_layers(model.with_options(remat=True)) for model in (subclass, wrapper)] == [
        layers
    ] * 2


def test_flax_alone_draws_the_papers_weights_too():
    params = jax.jit(Layer(1).init)(jax.random.key(0), jnp.zeros((1, 4, 4, 32)), jnp.zeros((1, 64)))["params"]
    assert np.std(params["gate"]["kernel"]) == pytest.approx(1e-7 / 8, rel=0.05)
    assert np.std(params["conv"]["kernel"]) == pytest.approx((3 * 15 * 32) ** -0.5, rel=0.05)
