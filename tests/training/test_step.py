import math

import jax
import numpy as np
import optax
import pytest

from cqtdiff_jax.models import ModelConfig
from cqtdiff_jax.models.recipes.paper import Paper
from cqtdiff_jax.training import step as steps
from cqtdiff_jax.training.config import default_config, load_config
from cqtdiff_jax.training.loader import Share
from cqtdiff_jax.training.start import blank_state, first_state, weightless_model


def random_state(config):
    """Weights of order 1, unlike a fresh model's closed gates, so that every gradient matters."""
    rng = np.random.default_rng(0)
    draw = lambda leaf: rng.normal(0, 0.3, leaf.shape).astype(np.float32)  # noqa: E731
    return first_state(config, jax.tree.map(draw, weightless_model(config).params))


def audio_for(config, step):
    return np.random.default_rng(step).normal(0, 0.1, (config.batch_size, config.model.length)).astype("f4")


def stepper(config, devices):
    share = Share(config.batch_size, local_devices=devices, passes=config.compute.accumulate)
    train_step = steps.make_train_step(weightless_model(config), config, jax.devices()[:devices])
    return lambda state, audio: train_step(state, {"audio": audio[share.places % len(audio)]}, share.places)[
        0
    ]


def run(config, devices, count):
    state, step = random_state(config), stepper(config, devices)
    for number in range(count):
        state = step(state, audio_for(config, number))
    return jax.device_get(state)


def assert_close(tree, expected, tolerance=1e-4):
    assert optax.tree.norm(optax.tree.sub(tree, expected)) <= tolerance * optax.tree.norm(expected)


def test_the_step_is_clipped_adam_with_warm_up_and_an_ema(toy):
    config = toy(
        "optimizer.clip_norm=0.05", "optimizer.warmup_steps=3", "ema.rampup_examples=10", "ema.rate=0.9"
    )
    model, params = weightless_model(config), random_state(config).params

    @jax.jit
    def gradient(params, step, audio):
        u, eps = steps.draw_noise(jax.random.fold_in(jax.random.key(0), step), np.arange(4), model.length)
        sigma = (10**0.1 + u * (1e-5**0.1 - 10**0.1)) ** 10
        return jax.grad(lambda p: model.replace(params=p).loss({"audio": audio}, sigma, eps).mean())(params)

    schedule = optax.linear_schedule(0.02 / 3, 0.02, 2)
    optimiser = optax.chain(optax.clip_by_global_norm(0.05), optax.adam(schedule))
    moments, ema, norms = optimiser.init(params), params, []
    for step, rate in enumerate([0, 0.4, 0.8, 0.9]):
        grads = gradient(params, step, audio_for(config, step))
        norms.append(optax.tree.norm(grads))
        updates, moments = optimiser.update(grads, moments)
        params = optax.apply_updates(params, updates)
        ema = optax.incremental_update(params, ema, 1 - rate)

    state = run(config, 2, 4)
    assert max(norms) > 0.05
    assert_close(state.params, params, 1e-5)
    assert_close(state.ema, ema, 1e-5)
    assert state.totals.grad_norm == pytest.approx(float(sum(norms[2:])), rel=1e-4)  # log_every is 2
    assert state.totals.examples.sum() == 8


def test_two_devices_with_remat_and_accumulation_equal_one_on_the_u_net():
    shape = ["model.octaves=1", "model.widths=(8,)", "model.layers=(1,)", "model.attention=(False, False)"]
    one = run(load_config("smoke", shape), 1, 2)
    two = run(load_config("smoke", [*shape, "compute.remat=true", "compute.accumulate=2"]), 2, 2)
    for name in ("params", "ema", "optimizer", "totals"):
        assert_close(getattr(two, name), getattr(one, name))
    assert_close(two.optimizer.mu, one.optimizer.mu)
    assert optax.tree.norm(one.optimizer.mu) > 0


def test_a_batch_that_does_not_divide_over_the_devices_gives_the_same_result(toy):
    config = toy("batch_size=3")
    padded, exact = run(config, 2, 2), run(config, 1, 2)
    assert_close((padded.params, padded.totals), (exact.params, exact.totals))


def test_a_non_finite_step_is_skipped_and_counted_and_the_state_is_donated(toy):
    config = toy()
    step, good = stepper(config, 2), audio_for(config, 0)
    bad = good.copy()
    bad[3, 0] = np.nan  # on one device only
    before = jax.tree.map(np.array, step(random_state(config), good))
    skipped = step(step(before, bad), bad)
    assert (skipped.step, skipped.skipped, skipped.skipped_in_a_row) == (3, 2, 2)
    assert_close(
        (skipped.params, skipped.ema, skipped.optimizer), (before.params, before.ema, before.optimizer), 0
    )
    donated = step(skipped, good)
    after = step(donated, good)
    assert all(
        leaf.is_deleted() for leaf in jax.tree.leaves((donated.params, donated.ema, donated.optimizer))
    )
    assert (after.skipped, after.skipped_in_a_row) == (2, 0)


def test_bfloat16_keeps_the_state_in_float32_and_nearly_the_same_gradient(toy):
    exact, rounded = (run(toy(f"compute.dtype={dtype}"), 1, 1) for dtype in ("float32", "bfloat16"))
    assert jax.tree.map(np.result_type, rounded) == jax.tree.map(np.result_type, blank_state(toy()))
    assert_close(rounded.optimizer.mu, exact.optimizer.mu, 0.03)
    assert rounded.totals.grad_norm != exact.totals.grad_norm


def test_sigma_spans_its_range_and_an_infinite_rho_is_the_limit():
    sigma_at, noise, u = Paper(ModelConfig()).sigma, default_config().noise, np.linspace(0, 1, 7)
    assert sigma_at(u, noise)[[0, -1]] == pytest.approx([10, 1e-5])
    noise.rho = 1e7
    nearly = sigma_at(u, noise)
    noise.rho = math.inf
    assert sigma_at(u, noise) == pytest.approx(nearly, rel=1e-4)


@pytest.mark.parametrize(
    ("decay", "later"), [("none", [1, 1, 1]), ("linear", [0.75, 0.5, 0]), ("cosine", [0.853553, 0.5, 0])]
)
def test_learning_rate(decay, later):
    config = load_config("musicnet", [f"optimizer.decay={decay}", "steps=50000"])
    rates = steps.learning_rate(np.array([4999, 9999, 20000, 30000, 50000]), config) / 2e-4
    assert np.asarray(rates) == pytest.approx([0.5, 1, *later], abs=1e-5)
