import jax.numpy as jnp
import numpy as np
import pytest

from cqtdiff_jax.models import Model, ModelConfig


@pytest.fixture(scope="session")
def white():
    """white(s): the exact denoiser of white Gaussian data with standard deviation s."""
    return lambda s: lambda x, sigma: x * s**2 / (s**2 + sigma[:, None] ** 2)


@pytest.fixture
def gaussian_model(monkeypatch):
    """A model whose denoiser is that of a red Gaussian prior. It compiles at once, and counts its traces."""
    power = 0.1 / (1 + (np.arange(2049, dtype=np.float32) / 50) ** 2)
    traces = []

    def denoise(self, x, sigma, hints=None):
        traces.append(x.shape)
        return jnp.fft.irfft(jnp.fft.rfft(x) * power / (power + sigma[:, None] ** 2))

    monkeypatch.setattr(Model, "denoise", denoise)
    sizes = {"sample_rate": 8000, "length": 4096, "octaves": 3, "bins_per_octave": 8, "network": "gaussian"}
    return Model({}, ModelConfig.from_dict(sizes | {"sampling": {"steps": 5}})), traces
