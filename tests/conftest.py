"""Fixtures for all tests. They run on two CPU devices, with caches of their own."""

import csv
import os
import tempfile
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
_CACHE = tempfile.TemporaryDirectory(prefix="cqtdiff-tests-")
os.environ.setdefault("CQTDIFF_CACHE", _CACHE.name)

import hypothesis
import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np
import pytest
import shapes
from hypothesis.internal.conjecture import providers

shapes.install()

from cqtdiff_jax.diffusion.variant import Defaults, Sampling
from cqtdiff_jax.inference import solver
from cqtdiff_jax.models import Model, ModelConfig, Recipe, load_model, save_model
from cqtdiff_jax.repair import Repairer

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")
# Hypothesis mixes in constants from the modules imported so far, so examples would follow the tests' order.
providers._get_local_constants = lambda: providers._local_constants


SLOW_FILES = ("test_processes", "test_examples", "test_piano", "test_pinned_outputs", "test_notebook")


def pytest_collection_modifyitems(items):
    """The slowest files start first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.stem not in SLOW_FILES)


@pytest.fixture(scope="session")
def shared_audio():
    """The folder with clips/, formats/ and published/: other people's audio, which the repo cannot hold."""
    folder = os.environ.get("CQTDIFF_TEST_AUDIO")
    if not folder:
        pytest.skip("CQTDIFF_TEST_AUDIO is not set")
    return Path(folder)


@pytest.fixture(scope="module")
def quick_compiles():
    """For programs that run a few times, so that optimising them would take longer than it saves."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def unchecked():
    """For tests of our own errors for wrong arrays, which the check of shapes would come before."""
    jaxtyping.config.update("jaxtyping_disable", True)
    yield
    jaxtyping.config.update("jaxtyping_disable", False)


@pytest.fixture(scope="session")
def reference():
    """The folder of outputs of the authors' PyTorch code."""
    return Path(__file__).parent / "reference"


@pytest.fixture(scope="session")
def tiny(reference):
    return load_model(reference / "tiny.pt")


@pytest.fixture(scope="session")
def expected(reference):
    """What the authors' code computes with the tiny model."""
    values = dict(np.load(reference / "tiny.npz"))
    values["noisy"] = values["clean"] + values["sigma"][:, None] * values["eps"]
    return values


@pytest.fixture(scope="session")
def error():
    """The relative error in the 2-norm."""

    def relative(actual, wanted):
        assert np.shape(actual) == np.shape(wanted)
        return np.linalg.norm(np.ravel(actual - wanted)) / np.linalg.norm(np.ravel(wanted))

    return relative


@pytest.fixture(scope="session")
def music():
    """music(seconds, rate, seed): a steady chord over a little noise, another for each seed."""

    def make(seconds=2.0, rate=8000, seed=0, noise=0.002):
        random = np.random.default_rng(seed)
        time = np.arange(round(seconds * rate))[:, None] / rate
        partials = np.sin(2 * np.pi * (random.uniform(100, 1500, 5) * time + random.random(5)))
        return 0.08 * partials.sum(axis=1) + noise * random.standard_normal(len(time))

    return make


@pytest.fixture(scope="session")
def read_csv():
    def read(path):
        with open(path, encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    return read


class NoiseModel:
    """Stands in for a model and its runner: it fills with seeded white noise at the known samples' level."""

    longest_gap, refining = 0.4 / 0.75, Recipe.refining

    def __init__(self, sample_rate=8000, batch_size=4, gain=1.0):
        self.sample_rate, self.batch_size, self.gain = sample_rate, batch_size, gain
        self.length, self.defaults = round(0.75 * sample_rate), Defaults(Sampling(), 1.0)
        self.config = self.recipe = self
        self.calls = []

    def encode(self, window, known, estimate, hints):
        assert window.shape == known.shape == (self.length,)
        assert np.isfinite(window).all() and known.any()
        level = np.sqrt(3 * np.mean(window[known] ** 2))
        return window, known, None, lambda noise, fade: np.where(known, window, self.gain * level * noise)

    def run(self, variant, degradation, problems, progress):
        self.calls.append([problem.damage[0] > 0 for problem in problems])
        progress(len(problems))
        return [np.random.default_rng(problem.seed).uniform(-1, 1, self.length) for problem in problems]


@pytest.fixture
def noise_model(monkeypatch):
    """noise_model(**settings) makes one, and has it stand in for the diffusion method."""
    real = Repairer._solver.func

    def install(**settings):
        model = NoiseModel(**settings)
        with monkeypatch.context() as patch:
            patch.setattr(solver, "Runner", lambda *_: model)
            own = solver.ModelSolver(model)
        stand_in = property(lambda self: own if self.method == "diffusion" else real(self))
        monkeypatch.setattr(Repairer, "_solver", stand_in)
        return model

    return install


PARTIALS_HZ = np.array([60.0, 620.0, 930.0, 1500.0, 2300.0])


@pytest.fixture(scope="session")
def partials():
    """partials(seconds, rate, seed): a chord over a little noise. Its bass is under the model's band."""

    def make(seconds=2.0, rate=8000, seed=0):
        random = np.random.default_rng(seed)
        time = np.arange(round(seconds * rate))[:, None] / rate
        partials = np.sin(2 * np.pi * (PARTIALS_HZ * time + random.random(5)))
        return 0.08 * partials.sum(axis=1) + 0.001 * random.standard_normal(len(time))

    return make


@pytest.fixture(scope="session")
def sdr():
    return lambda clean, other: 10 * np.log10(np.sum(clean**2) / np.sum((clean - other) ** 2))


@pytest.fixture
def wiener_model(monkeypatch, tmp_path):
    """The path of a model at 8 kHz whose denoiser is the Wiener filter for `partials`."""
    hertz = np.fft.rfftfreq(4096, 1 / 8000)[:, None]
    power = (1e-6 + (0.5 / (1 + (hertz - PARTIALS_HZ[1:]) ** 2) ** 2).sum(axis=1)).astype(np.float32)

    def denoise(self, x, sigma, hints=None):
        return jnp.fft.irfft(jnp.fft.rfft(x) * power / (power + sigma[:, None] ** 2))

    monkeypatch.setattr(Model, "denoise", denoise)
    sizes = {"sample_rate": 8000, "length": 4096, "octaves": 4, "bins_per_octave": 8, "network": "wiener"}
    config = ModelConfig.from_dict(sizes | {"sampling": {"sampler": "euler", "steps": 100, "churn": 30}})
    save_model(Model({"unused": np.zeros(1)}, config), tmp_path / "wiener.safetensors")
    return str(tmp_path / "wiener.safetensors")
