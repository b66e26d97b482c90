"""Every back end's twin of each operation, run on the CPU against the plain one, with its gradients."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from cqtdiff_jax.network import ops, options, tuned
from cqtdiff_jax.network.tuned import convolution, cpu, resampling

PLATFORM = jax.make_user_context()


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


@pytest.fixture(params=["cpu", "cuda", "tpu"])
def back_end(request):
    """Takes that platform's branch wherever there is a choice."""

    def take_branch(*arguments, **branches):
        return branches.get(request.param, branches["default"])(*arguments)

    # The context is part of `jax.jit`'s key, so no trace for another platform is reused, here or later.
    with pytest.MonkeyPatch.context() as patch, PLATFORM(request.param):
        patch.setattr(lax, "platform_dependent", take_branch)
        yield request.param


def assert_same_with_gradients(twin, plain, arguments, error):
    def value_and_gradients(function, arguments, dy):
        y, pull_back = jax.vjp(function, *arguments)
        return y, *pull_back(dy)

    dy = normal(9, *jax.eval_shape(plain, *arguments).shape)
    both = jax.jit(lambda *given: [value_and_gradients(f, *given) for f in (twin, plain)])(arguments, dy)
    for got, wanted in zip(*both, strict=True):
        assert error(got, wanted) < 1e-5


def test_twins_and_their_gradients_take_shared_weights_under_shard_map(back_end):
    """Only the types are at stake, so nothing is compiled."""

    def loss(weights, x):
        kernel, scale = weights
        h = tuned.convolve(tuned.normalise(x, scale, True), kernel, 2)
        return sum(map(jnp.sum, tuned.gradients_in_order(tuned.upsample(tuned.downsample(h)), kernel)))

    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("batch",))
    specs, arguments = (
        (jax.P(), jax.P("batch")),
        ((normal(0, 5, 3, 8, 8), normal(1, 1, 8)), normal(2, 2, 6, 8, 8)),
    )
    gradients = jax.shard_map(jax.grad(loss, (0, 1)), mesh=mesh, in_specs=specs, out_specs=specs)
    assert jax.tree.map(np.shape, jax.eval_shape(gradients, *arguments)) == jax.tree.map(np.shape, arguments)


def at(dilation, convolve):
    return lambda x, kernel: convolve(x, kernel, dilation)


@pytest.mark.parametrize(
    ("shape", "outputs", "dilation"),
    [
        ((2, 12, 8, 6), 16, 1),  # two frames at once; on a TPU, narrow inputs
        ((1, 10, 7, 24), 8, 4),  # an odd number of frames; on a TPU, narrow outputs
        ((2, 22, 95, 32), 32, 2),  # Winograd, with ragged strips
        ((1, 12, 90, 64), 64, 16),  # Winograd, dilated beyond the rows
    ],
)
def test_convolution(shape, outputs, dilation, back_end, error):
    arguments = normal(0, *shape), normal(1, 5, 3, shape[3], outputs)
    assert cpu.suits_winograd(arguments[0], outputs) == (outputs >= 32)
    assert_same_with_gradients(at(dilation, tuned.convolve), at(dilation, ops.convolve), arguments, error)


@pytest.mark.parametrize("gelu", [False, True])
def test_norm(gelu, back_end, error):
    twin, plain = (functools.partial(module.normalise, gelu=gelu) for module in (tuned, ops))
    assert_same_with_gradients(twin, plain, (normal(0, 2, 5, 6, 24) + 0.7, normal(1, 2, 24)), error)


@pytest.mark.parametrize(("name", "frames"), [("down", 4), ("down", 32), ("up", 2), ("up", 16), ("up", 32)])
def test_resampling(name, frames, back_end, error, monkeypatch):
    monkeypatch.setattr(resampling, "_LONGEST_MATRIX", 32)
    twin, plain = (getattr(module, f"{name}sample") for module in (tuned, ops))
    assert_same_with_gradients(twin, plain, (normal(0, 2, 3, frames, 5),), error)


@pytest.mark.parametrize("batch", [1, 2])
def test_a_gate_may_go_into_the_kernel(batch, back_end, error):
    def gated(split_gate):
        def layer(x, kernel, gate):
            gain, gate = split_gate(gate)
            return x @ (kernel * gain) * gate[:, None]

        return layer

    arguments = normal(0, batch, 3, 4), normal(1, 4, 5), normal(2, batch, 5)
    assert_same_with_gradients(gated(tuned.split_gate), gated(lambda gate: (1, gate)), arguments, error)
    assert np.all(tuned.split_gate(arguments[2])[1] == 1) == (back_end == "tpu" and batch == 1)


def test_the_identities_change_nothing(back_end, error):
    def twin(x, y):
        return jnp.multiply(*tuned.gradients_in_order(tuned.computed_once(x), y))

    assert_same_with_gradients(twin, jnp.multiply, (normal(0, 3, 4), normal(1, 3, 4)), error)


def test_each_back_end_and_each_setting_gives_a_program_of_its_own(error):
    x, kernel = normal(0, 1, 22, 95, 32), normal(1, 5, 3, 32, 32)

    def operations(name, platform):
        with options.using(options.Options(convolution=name)):
            gradient = jax.jit(jax.grad(lambda *both: (tuned.convolve(*both, 2) ** 2).sum(), (0, 1)))
            text = gradient.trace(x, kernel).lower(lowering_platforms=(platform,)).as_text()
        return tuple(text.count(f"stablehlo.{name}") for name in ("convolution", "pad", "dot_general"))

    chosen = {name: operations(name, "cpu") for name in convolution.FORMULATIONS}
    assert len({counts[:2] for counts in chosen.values()}) == len(chosen)
    for platform, lowered_for in (("cpu", "cpu"), ("gpu", "cuda"), ("tpu", "tpu")):
        assert operations("auto", lowered_for) == chosen[convolution.DEFAULTS[platform]]
    with options.using(options.Options(convolution="direct")):
        assert_same_with_gradients(at(2, tuned.convolve), at(2, ops.convolve), (x, kernel), error)


@pytest.mark.parametrize("name", convolution.FORMULATIONS)
def test_one_examples_nan_stays_out_of_the_others(name):
    x, kernel = normal(0, 2, 22, 95, 32), normal(1, 5, 3, 32, 32)
    with options.using(options.Options(convolution=name)):
        clean = np.array(tuned.convolve(x, kernel, 1))
        assert np.isfinite(clean).all()
        x[0] = np.nan
        np.testing.assert_array_equal(tuned.convolve(x, kernel, 1)[1], clean[1])


def test_forward_mode_outside_jit_names_the_option():
    x = normal(0, 1, 1, 4, 1)
    with pytest.raises(TypeError, match=r"with_options\(tuned=False\)"):
        jax.jvp(tuned.upsample, (x,), (x,))


@pytest.mark.parametrize("module", [ops, tuned])
def test_the_norms_gradient_is_finite_on_silence(module):
    gradient = jax.jit(jax.grad(lambda x: module.normalise(x, jnp.ones((1, 8)), True).sum()))
    assert np.isfinite(gradient(jnp.zeros((1, 4, 4, 8)))).all()
