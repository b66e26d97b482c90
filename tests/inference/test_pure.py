"""`inpaint_windows`. A U-Net compiles slowly, so most of these tests use a network of one weight."""

import functools
import re

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

from cqtdiff_jax import InputError, inpaint_windows, load_model
from cqtdiff_jax.diffusion import load_variant
from cqtdiff_jax.models import ModelConfig, init_model, register_network
from cqtdiff_jax.models.recipes import BUILT_IN

LENGTH, RATE = 2048, 8000
N = np.arange(LENGTH)
CLEAN = np.float32(
    np.sin(2 * np.pi * np.array([[900], [1300]]) * N / RATE)
    + 0.5 * np.sin(2 * np.pi * 60 * N / RATE)  # Under the model's band.
    + 0.01 * np.random.default_rng(0).standard_normal((2, LENGTH))
)
KNOWN = np.stack([(N < 900) | (N >= 1000), (N + 300) % 600 >= 50])
HOLED, SEEDS = np.where(KNOWN, CLEAN, np.float32(np.nan)), np.array([1, 2**32 - 1], np.uint32)
pytestmark = pytest.mark.usefixtures("quick_compiles")

COLLECTIVE = re.compile("all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute")


class Gain(nn.Module):
    outputs: int

    @nn.compact
    def __call__(self, levels, c_noise, **extra):
        gain = self.param("gain", nn.initializers.constant(0.3), ())
        return [gain * level[..., : self.outputs] for level in levels]


@functools.cache
def toy(recipe="paper"):
    register_network("gain", lambda config: Gain(BUILT_IN[config.recipe].outputs))
    sizes = {"sample_rate": RATE, "length": LENGTH, "octaves": 3, "bins_per_octave": 4, "widths": [8] * 3}
    return init_model(ModelConfig.from_dict(sizes | {"network": "gain", "recipe": recipe}), jax.random.key(0))


@pytest.fixture(scope="module")
def fill():
    """Kriging with no network, which continues a steady tone."""
    return functools.partial(inpaint_windows, toy().without_network(), variant="kriging")


@pytest.fixture(scope="module")
def filled(fill):
    return np.asarray(fill(HOLED, KNOWN, SEEDS))


def test_known_samples_stay_and_what_lay_in_a_gap_is_ignored(fill, filled, sdr):
    assert filled.dtype == np.float32 and filled[KNOWN].tobytes() == CLEAN[KNOWN].tobytes()
    assert all(sdr(CLEAN[row, ~KNOWN[row]], filled[row, ~KNOWN[row]]) > 20 for row in range(2))
    np.testing.assert_array_equal(fill(np.where(KNOWN, CLEAN, np.float32(np.inf)), KNOWN, SEEDS), filled)


def test_each_row_may_have_any_level(fill, filled):
    gains = np.float32([[2.0**-90], [2.0**100]])
    np.testing.assert_array_equal(fill(gains * HOLED, KNOWN, SEEDS), gains * filled)
    assert not np.asarray(fill(0 * HOLED, KNOWN, SEEDS)).any()
    np.testing.assert_array_equal(fill(CLEAN, np.stack([N < 0, N >= 0]), SEEDS), [[0], [1]] * CLEAN)


def test_a_row_depends_on_its_own_inputs_alone(fill, filled):
    np.testing.assert_allclose(fill(HOLED[::-1], KNOWN[::-1], SEEDS[::-1])[::-1], filled, atol=1e-5)
    beside_nan = fill(HOLED * np.float32([[1], [np.nan]]), KNOWN | np.array([[False], [True]]), SEEDS)
    np.testing.assert_array_equal(beside_nan[0], filled[0])
    reseeded = np.asarray(fill(HOLED, KNOWN, np.uint32([1, 3])))
    assert (reseeded == filled).all(1).tolist() == [True, False]


def sharded(kind):
    mesh = jax.make_mesh((2,), ("rows",), (kind,))
    return mesh, jax.device_put((HOLED, KNOWN, SEEDS), NamedSharding(mesh, jax.P("rows")))


def test_vmap_sweeps_a_variant_on_an_explicit_mesh_with_no_collective(fill, filled):
    own, (_, arguments) = load_variant("kriging", toy()), sharded(AxisType.Explicit)
    variants = jax.tree.map(lambda *leaves: np.stack(leaves), own.replace(temperature=0.5), own)
    sweep = jax.vmap(lambda variant, *rows: fill(*rows, variant=variant), (0, None, None, None))
    program = jax.jit(sweep).lower(variants, *arguments).compile()
    assert not COLLECTIVE.search(program.as_text())
    swept = program(variants, *arguments)
    assert swept.sharding.shard_shape(swept.shape) == (2, 1, LENGTH)
    np.testing.assert_allclose(np.asarray(swept)[1], filled, atol=1e-3)


def test_each_device_of_an_automatic_mesh_gets_its_own_rows(fill):
    program = jax.make_jaxpr(fill)(*sharded(AxisType.Auto)[1])
    assert "shard_map" in str(program) and f"f32[1,{LENGTH}]" in str(program)


def test_the_gradient_is_that_of_finite_differences():
    settings = {"conditioning": "kriging", "sampler": "ancestral", "steps": 2, "sigma_min": 0.05}
    # A silent row must not spoil the weights' gradient.
    audio, weights = HOLED * np.float32([[1], [0]]), np.float32(~KNOWN * CLEAN)

    @jax.jit
    @functools.partial(jax.value_and_grad, argnums=(0, 1))
    def loss(model, audio):
        return jnp.sum(inpaint_windows(model, audio, KNOWN, SEEDS, {**settings, "sigma_max": 0.1}) * weights)

    def slope(of_model, of_audio):
        def at(t):
            return loss(jax.tree.map(lambda w: w + t * of_model, toy()), audio + t * of_audio)[0]

        return float(at(0.01) - at(-0.01)) / 0.02

    by_model, by_audio = jax.device_get(loss(toy(), audio)[1])
    assert not by_audio[~KNOWN].any() and np.isfinite(by_audio).all()
    direction = np.float32(by_audio / np.linalg.norm(by_audio) * np.array([[1], [0]]))
    assert slope(0, direction) == pytest.approx(np.sum(by_audio * direction), rel=0.05)
    assert 0 != by_model.params["gain"] == pytest.approx(slope(1, 0), rel=0.05)


@pytest.mark.parametrize("recipe", BUILT_IN)
def test_every_recipe_fills_under_shard_map(recipe):
    (mesh, arguments), rows = sharded(AxisType.Auto), jax.P("rows")
    each = jax.shard_map(inpaint_windows, mesh=mesh, in_specs=(jax.P(), rows, rows, rows), out_specs=rows)
    function = jax.jit(each).lower(toy(recipe), *arguments).compile()
    assert not COLLECTIVE.search(function.as_text())
    result = np.asarray(function(toy(recipe), *arguments))
    assert result[KNOWN].tobytes() == CLEAN[KNOWN].tobytes()
    assert 0.3 < result[~KNOWN].std() < 3
    zeroed = jax.tree.map(jnp.zeros_like, toy(recipe))
    assert np.abs(np.asarray(function(zeroed, *arguments)) - result).max() > 1e-3


def test_a_plain_model_needs_no_callback_and_takes_any_float():
    model = load_model("piano").without_network()
    audio, known = jnp.zeros((1, model.length), jnp.bfloat16), np.ones((1, model.length), bool)
    program = jax.make_jaxpr(lambda audio: inpaint_windows(model, audio, known, [2**31], "kriging"))(audio)
    assert "callback" not in str(program) and program.out_avals[0].dtype == jnp.bfloat16


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "piano"}, "load_model"),
        ({"audio": CLEAN[0]}, r"shape \[batch, 2048\].*got \[2048\]"),
        ({"audio": CLEAN[:, 1:]}, r"got \[2, 2047\]"),
        ({"audio": np.int16(CLEAN)}, "floats, not int16"),
        ({"known": KNOWN[0]}, r"known must .* got bool\[2048\]"),
        ({"known": np.float32(KNOWN)}, "known must be boolean"),
        ({"seeds": 0}, r"for each row, \[2\]"),
        ({"seeds": [0.5, 1]}, "an integer for each row"),
        ({"variant": "krigging"}, "did you mean 'kriging'"),
    ],
)
def test_bad_input_says_what_was_expected(changes, message):
    with pytest.raises(InputError, match=message):
        inpaint_windows(**{"model": toy(), "audio": CLEAN, "known": KNOWN, "seeds": SEEDS, **changes})
