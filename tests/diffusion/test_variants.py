"""Choosing a variant, and running it in batches on several devices."""

import dataclasses

import jax
import numpy as np
import pytest

from cqtdiff_jax import InputError, load_model
from cqtdiff_jax.diffusion import (
    clipping,
    dpmpp_2m,
    euler,
    gaussian_noise,
    guidance,
    heun,
    load_variant,
    sample,
    schedule,
    time_mask,
)
from cqtdiff_jax.inference.runner import Problem, Runner

CLEAN = 0.06 * np.random.RandomState(0).standard_normal((3, 4096)).astype(np.float32)
KNOWN = (np.abs(np.arange(4096) - np.array([[500], [2000], [3000]])) > 200).astype(np.float32)


def run(model, settings, batch_size, seed=0):
    problems = [Problem(np.uint32(seed + i), KNOWN[i] * CLEAN[i], (KNOWN[i],)) for i in range(3)]
    return np.array(list(Runner(model, batch_size).run(load_variant(settings, model), time_mask, problems)))


def test_each_example_has_its_own_mask_and_key_on_any_number_of_devices(gaussian_model, error):
    model, _ = gaussian_model
    assert jax.local_device_count() >= 2
    alone = run(model, {"steps": 11}, batch_size=1)  # More steps than one chunk holds.
    assert error(run(model, {"steps": 11}, batch_size=4), alone) < 1e-5

    denoiser = guidance(model.denoise, time_mask(KNOWN), KNOWN * CLEAN)
    in_one_scan = sample(heun, denoiser, schedule(11), gaussian_noise(np.arange(3), 4096), churn=10.0)
    assert error(np.asarray(in_one_scan), alone) < 1e-4


def test_numbers_change_the_result_without_a_recompile(gaussian_model):
    model, traces = gaussian_model
    results = [run(model, {"sampler": "euler"}, 2)]
    assert traces
    traces.clear()
    for change in ({"xi": 0.5}, {"churn": 1}, {"steps": 23}, {"sigma_max": 2}, {"temperature": 0.5}):
        results.append(run(model, {"sampler": "euler", **change}, 2))
    results.append(run(model, {"sampler": "euler"}, 2, seed=9))
    assert not traces
    assert len({result.tobytes() for result in results}) == len(results)


def test_vmap_sweeps_a_variants_numbers(gaussian_model, error):
    model, _ = gaussian_model

    def draw(variant, seed):
        denoiser = variant.conditioning(model.denoise, time_mask(KNOWN[0]), KNOWN[:1] * CLEAN[:1], variant.xi)
        noise = gaussian_noise(seed[None], 4096)
        return sample(variant.sampler, denoiser, variant.sigmas, noise, churn=variant.churn)

    variants = [load_variant({"sampler": "euler", "xi": xi, "churn": 4 * xi}, model) for xi in (0.1, 0.4)]
    swept = jax.jit(jax.vmap(draw))(jax.tree.map(lambda *leaves: np.stack(leaves), *variants), np.arange(2))
    assert error(np.asarray(swept[1]), np.asarray(jax.jit(draw)(variants[1], np.array(1)))) < 1e-5
    assert error(np.asarray(swept[0]), np.asarray(swept[1])) > 0.1


def test_presets_and_steps_apply_over_the_models_own_settings(tiny):
    own, fast = load_variant(None, tiny), load_variant("fast", tiny)
    assert (own.sampler, own.conditioning, own.xi, own.churn) == (heun, guidance, 0.25, 10)
    np.testing.assert_array_equal(own.sigmas, schedule(70))
    assert (fast.sampler, len(fast.sigmas), len(load_variant("thorough", tiny).sigmas)) == (euler, 36, 141)
    assert fast.churn == 10 and load_variant("fast", load_model()).sampler is dpmpp_2m
    assert len(load_variant("lean", tiny).sigmas) == 25
    np.testing.assert_array_equal(load_variant("fast", tiny, steps=7).sigmas, schedule(7))
    stretched = load_variant({"sigmas": [1, 0.01, 0]}, tiny, steps=3).sigmas
    np.testing.assert_allclose(stretched, [1, 0.1, 0.01, 0], rtol=1e-6)


def test_a_hinted_model_has_another_schedule_without_its_hints():
    model = load_model("small")
    own = load_variant(None, model)
    assert own.hints
    for settings in ({"hints": False}, {"degradation": clipping(0.1)}):
        prior = load_variant(settings, model)
        assert not prior.hints
        assert len(prior.sigmas) > len(own.sigmas) and prior.sigmas[-2] < own.sigmas[-2]
    assert len(load_variant({"hints": False, "steps": 3}, model).sigmas) == 4

    sampling = dataclasses.replace(model.config.sampling, hints=False, steps=9)
    tuned = model.replace(config=dataclasses.replace(model.config, sampling=sampling))
    assert len(load_variant({"hints": False}, tuned).sigmas) == 10


def test_a_config_file_is_run_once_for_each_version(tiny, tmp_path):
    path = tmp_path / "mine.py"
    path.write_text("def get_config(): return {'sampler': lambda denoiser, x, step: (x, x)}")
    assert load_variant(path, tiny).sampler is load_variant(str(path), tiny).sampler
    path.write_text("def get_config(): return {'sampler': 'euler'}")
    assert load_variant(path, tiny).sampler is euler


@pytest.mark.parametrize(
    ("variant", "message"),
    [
        (
            "fats",
            r"did you mean 'fast'.*default, fast, thorough, paper, lean, kriging, similarity, or the path",
        ),
        (3, "a preset's name, a config file or a dictionary"),
        ({"sampler": "huen"}, r"did you mean 'heun'.*or a function"),
        ({"conditioning": None}, "guidance, consistency, dps, pigdm"),
        ({"step": 3}, "did you mean 'steps'"),
        ({"steps": 2.5}, "whole number"),
        ({"xi": "0.1"}, "xi must be a number of 0 or more"),
        ({"churn": np.nan}, "churn must be a number"),
        ({"hints": "no"}, "True or False"),
        ({"sigma_min": 2}, "sigma_max must be above sigma_min"),
        ({"sigmas": [1, 0.1]}, "ends in 0"),
        ({"sigmas": [np.inf, 0]}, "ends in 0"),
        ({"sigmas": "karras"}, "ends in 0"),
        ({"sampler": lambda x, step: x}, r"a sampler must be a function of \(denoiser, x, step\)"),
        ({"conditioning": lambda denoiser, y: y}, r"\(denoiser, degradation, y, xi\)"),
        ({"degradation": "clipping"}, r"a degradation must be a function of \(x\)"),
    ],
)
def test_a_wrong_setting_says_what_was_expected(tiny, variant, message):
    with pytest.raises(InputError, match=message):
        load_variant(variant, tiny)


@pytest.mark.parametrize(
    ("source", "message"), [("steps = 3", r"must define get_config\(\)"), ("1 / 0", "ZeroDivisionError")]
)
def test_a_wrong_config_file_says_what_was_expected(tiny, tmp_path, source, message):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(InputError, match=message):
        load_variant(tmp_path / "mine.py", tiny)


def test_a_conditioning_must_return_a_denoiser(gaussian_model):
    with pytest.raises(InputError, match="must return a denoiser"):
        run(gaussian_model[0], {"conditioning": lambda denoiser, degradation, y, xi: y}, 1)
