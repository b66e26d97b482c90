import functools
import json
import math
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

from cqtdiff_jax import InputError
from cqtdiff_jax.diffusion import edm
from cqtdiff_jax.models import ModelConfig
from cqtdiff_jax.models.model import parameter_shapes
from cqtdiff_jax.models.recipes.paper import Paper
from cqtdiff_jax.models.storage.native import flatten
from cqtdiff_jax.models.storage.release import convert, infer_config

pytestmark = pytest.mark.usefixtures("quick_compiles")


def test_denoiser_matches_the_release(tiny, expected, error):
    x, sigma = expected["noisy"], expected["sigma"]
    for got, wanted in zip(tiny.denoise(x, sigma), expected["filtered"], strict=True):
        assert error(got, wanted) < 1e-5

    @jax.jit
    def unfiltered(model):
        network, sigma_data = (
            functools.partial(Paper(model.config).on_signals, model._on_octaves),
            model.config.sigma_data,
        )
        residual = edm.training_error(
            network, np.broadcast_to(expected["clean"], x.shape), sigma, expected["eps"], sigma_data
        )
        return edm.denoise(network, x, sigma, sigma_data), (residual**2).mean(-1)

    denoised, loss = unfiltered(tiny)
    assert error(denoised, expected["denoised"]) < 1e-5
    np.testing.assert_allclose(loss, expected["loss_unfiltered"], rtol=1e-5)


@pytest.mark.parametrize("remat", [False, True])
def test_loss_and_gradients_match_the_release(tiny, expected, error, remat):
    def mean_loss(model):
        losses = model.loss({"audio": np.tile(expected["clean"], (3, 1))}, expected["sigma"], expected["eps"])
        return losses.mean(), losses

    gradient, losses = jax.jit(jax.grad(mean_loss, has_aux=True))(tiny.with_options(remat=remat))
    np.testing.assert_allclose(losses, expected["loss"], rtol=1e-5)
    np.testing.assert_allclose(jax.jit(optax.tree.norm)(gradient), expected["grad_norm"], rtol=1e-4)
    keys = [key for key in expected if key.startswith("grad.")]
    assert len(keys) == 3
    for key in keys:
        name, wanted = convert(key.removeprefix("grad."), expected[key], tiny.config.octaves)
        assert error(flatten(gradient.params)[name], wanted) < 1e-4


def test_bfloat16_is_close_but_not_equal(tiny, expected, error):
    denoised = tiny.with_options(dtype="bfloat16").denoise(expected["noisy"], expected["sigma"])
    assert denoised.dtype == np.float32
    assert 1e-5 < error(denoised, expected["filtered"]) < 3e-2


@pytest.mark.filterwarnings("ignore:.*gives no rate")
@pytest.mark.parametrize(("name", "count"), [("musicnet", 242_249_120), ("maestro", 186_279_648)])
def test_published_shapes_give_the_papers_networks(reference, name, count):
    shapes = json.loads((reference / f"{name}_keys.json").read_text())
    config = infer_config(shapes, None, Path(name))
    ours = {key: w.shape for key, w in flatten(parameter_shapes(config)).items()}
    theirs = dict(
        convert(key, np.broadcast_to(0, shape), config.octaves)
        for key, shape in shapes.items()
        if not key.endswith("kernel")
    )
    assert ours == {key: w.shape for key, w in theirs.items()}
    assert sum(math.prod(shape) for shape in ours.values()) == count
    assert (config == ModelConfig()) == (name == "musicnet")


@pytest.mark.usefixtures("unchecked")
def test_denoise_names_the_shape_it_takes(tiny):
    with pytest.raises(InputError, match=r"x\[batch, 4096\]"):
        tiny.denoise(np.zeros(4096), np.ones(1))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"width": [8]}, "expected widths"),
        ({"octaves": 3}, "3 octaves need 3"),
        ({"widths": [12] * 8}, "multiples"),
        ({"length": 4096.5}, "type int"),
        ({"length": 2048}, "twice the frames"),
        ({"sampling": {"step": 3}}, "expected steps"),
    ],
)
def test_a_wrong_config_is_explained(fields, message):
    with pytest.raises(InputError, match=message):
        ModelConfig.from_dict(fields)


def test_a_control_has_the_models_settings_and_a_denoiser_of_zeros(tiny):
    control = tiny.without_network()
    assert not jax.tree.leaves(control) and control.config.sampling == tiny.config.sampling
    assert not np.asarray(
        control.denoise(np.ones((1, tiny.length), np.float32), np.ones(1, np.float32))
    ).any()
