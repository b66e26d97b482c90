import jax
import numpy as np
import pytest

from cqtdiff_jax import InputError
from cqtdiff_jax.diffusion import load_variant
from cqtdiff_jax.inference import runner, traces
from cqtdiff_jax.models import Model, ModelConfig


def sample(model):
    variant = load_variant({"steps": 2, "sampler": "euler"}, model)
    return list(runner.Runner(model, 1).run(variant, None, [runner.Problem(np.uint32(0))]))


def test_each_option_of_the_network_has_a_trace_of_its_own(monkeypatch):
    monkeypatch.setattr(runner, "_TRACED", {})
    monkeypatch.setattr(runner, "runs_our_source", lambda: True)
    monkeypatch.setattr(runner, "traced_once", lambda *_, **__: lambda *arguments: arguments[-1])
    model = Model({}, ModelConfig())
    for options in ({}, {}, {"convolution": "direct"}, {"tuned": False}, {"dtype": "bfloat16"}):
        sample(model.with_options(**options))
    assert len(runner._TRACED) == 4


@pytest.mark.parametrize("network", ["unet", "not ours, so never traced to disk"])
def test_the_sampler_is_compiled_with_the_devices_options(network, monkeypatch, tmp_path):
    monkeypatch.setenv("CQTDIFF_CACHE", str(tmp_path))
    monkeypatch.setattr(runner, "enable_compilation_cache", lambda: None)
    monkeypatch.setattr(runner, "compiler_options", lambda device: {"no_such_option": 1})
    monkeypatch.setattr(runner, "_TRACED", {})
    monkeypatch.setattr(runner, "runs_our_source", lambda: True)
    monkeypatch.setattr(traces, "runs_our_source", lambda: True)
    monkeypatch.setattr(runner, "sampling_program", runner.sampling_program.__wrapped__)
    monkeypatch.setattr(Model, "denoise", lambda self, x, sigma, hints: x / 2)
    with pytest.raises(Exception, match="no_such_option"):
        sample(Model({}, ModelConfig(network=network)))


def test_replaced_code_takes_effect_and_leaves_no_trace(monkeypatch, tmp_path):
    monkeypatch.setenv("CQTDIFF_CACHE", str(tmp_path))
    monkeypatch.setattr(runner, "enable_compilation_cache", lambda: None)
    for level in (1.0, 2.0):
        monkeypatch.setattr(Model, "denoise", lambda self, x, sigma, hints, level=level: 0 * x + level)
        np.testing.assert_allclose(sample(Model({}, ModelConfig()))[0], level)
    assert not list(tmp_path.glob("traces/*"))


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_memory_names_the_fix_in_any_call(kind, monkeypatch):
    """JAX raises the first kind in a program's first call, and the second in later ones."""

    def program(*_):
        raise kind(message)

    monkeypatch.setattr(runner, "_cached_program", lambda *_: program)
    message = "RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes."
    with pytest.raises(InputError, match="smaller --batch-size"):
        sample(Model({}, ModelConfig()))
    message = "another fault"
    with pytest.raises(kind, match=r"^another fault"):
        sample(Model({}, ModelConfig()))


def test_a_sampler_that_belongs_to_no_module_runs(monkeypatch):
    names = {}
    exec("def sampler(denoiser, x, step): return 0 * x + 3, x", names)
    monkeypatch.setattr(runner, "enable_compilation_cache", lambda: None)
    model = Model({}, ModelConfig())
    variant = load_variant({"steps": 2, "sampler": names["sampler"]}, model)
    (drawn,) = runner.Runner(model, 1).run(variant, None, [runner.Problem(np.uint32(0))])
    np.testing.assert_allclose(drawn, 3)
