import jax
import numpy as np
import optax
import pytest

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.storage.workdir import checksum
from cqtdiff_jax.training.config import load_config
from cqtdiff_jax.training.optimizers import Optimizer, learning_rate, register_optimizer, register_schedule

RATE = np.float32(0.01)


def weights(seed):
    rng = np.random.default_rng(seed)
    shapes = {"kernel": (5, 3, 4, 8), "bias": (8,), "frequencies": (4,)}
    return {name: rng.normal(size=shape).astype(np.float32) for name, shape in shapes.items()}


def optimizer_of(*settings):
    return Optimizer(load_config("smoke", [f"optimizer.{setting}" for setting in settings]), weights(0))


def stepped(optimizer, gradients):
    """The state passes through NumPy between steps, as it does through a checkpoint."""
    params, state, step = weights(0), optimizer.init(weights(0)), jax.jit(optimizer.step)
    for grads in gradients:
        params, state = jax.tree.map(np.array, step(params, state, grads, RATE, np.float32(1)))
        checksum(state)
    return params


def clipped_sgd(learning_rate, limit):
    return optax.chain(optax.clip(limit), optax.sgd(learning_rate))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ("name=adamw b2=0.9 options.weight_decay=0.5", optax.adamw(RATE, b2=0.9, weight_decay=0.5)),
        ("name=optax.lion", optax.lion(RATE)),  # with its own b2, not Adam's
        ("options.mu_dtype=bfloat16", optax.adam(RATE, mu_dtype="bfloat16")),
        ("name=noisy_sgd options.key=3", optax.noisy_sgd(RATE, key=3)),
        ("name=clipped-sgd options.limit=0.1", clipped_sgd(RATE, 0.1)),
    ],
)
def test_an_optimiser_by_name_is_optaxs(settings, expected):
    register_optimizer("clipped-sgd", clipped_sgd)
    gradients, params, state = [weights(1), weights(2)], weights(0), expected.init(weights(0))
    for grads in gradients:
        updates, state = jax.jit(expected.update)(grads, state, params)
        params = optax.apply_updates(params, updates)
    for name, leaf in stepped(optimizer_of(*settings.split()), gradients).items():
        assert leaf == pytest.approx(np.asarray(params[name]), abs=1e-6)


def test_muon_orthogonalises_a_convolutions_kernel_as_one_matrix():
    gradient = weights(1)
    gradient["kernel"] = gradient["kernel"][..., :1] + 0.1 * gradient["kernel"]  # nearly of rank 1

    def spread(name):
        change = stepped(optimizer_of(f"name={name}"), [gradient])["kernel"] - weights(0)["kernel"]
        singular = np.linalg.svd(change.reshape(-1, 8), compute_uv=False)
        return singular[0] / singular[-1]

    assert spread("muon") < 2 and spread("adam") > 8


def test_weight_decay_leaves_untrained_weights_alone():
    gradient = weights(1) | {"frequencies": np.zeros(4, np.float32)}
    after = stepped(optimizer_of("name=adamw", "options.weight_decay=1.0"), [gradient])
    assert np.array_equal(after["frequencies"], weights(0)["frequencies"])


@pytest.mark.parametrize(
    ("settings", "rates"),
    [
        ("schedule=exponential_decay schedule_options.decay_rate=0.25", [0.1, 0.25**0.1, 0.5, 0.25]),
        ("schedule=warmup_cosine_decay_schedule", [0, 1, (1 + np.cos(np.pi * 4 / 9)) / 2, 0]),
        ("schedule=halved schedule_options.at=50", [0.1, 1, 0.5, 0.5]),
    ],
)
def test_a_schedule_takes_the_configs_rate_and_steps_and_warms_up_once(settings, rates):
    register_schedule("halved", lambda peak=1.0, at=0: lambda step: peak / (1 + (step >= at)))
    fields = [f"optimizer.{field}" for field in ("learning_rate=1", "warmup_steps=10", *settings.split())]
    found = learning_rate(np.array([0, 10, 50, 100]), load_config("smoke", ["steps=100", *fields]))
    assert np.asarray(found) == pytest.approx(rates, abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("name=adamw options.wd=0.1", r"'wd'.*It takes learning_rate, b1"),
        ("name=adamw options.weight_decay=much", "cannot use optimizer.name=adamw"),
        ("name=lbfgs", "cannot use optimizer.name=lbfgs"),  # Its line search would evaluate the loss itself.
        ("schedule=exponential_decay", r"decay_rate.*check optimizer\.schedule_options"),
    ],
)
def test_what_optax_would_refuse_is_refused_before_the_step(settings, message):
    with pytest.raises(InputError, match=message):
        optimizer_of(*settings.split()).check()
