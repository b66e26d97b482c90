import numpy as np

from cqtdiff_jax.training.config import load_config
from cqtdiff_jax.training.start import random_start


def test_the_fourier_scale_narrows_the_embeddings_frequencies():
    papers, narrow = (
        random_start(load_config("smoke", overrides)).params["embedding"]["frequencies"]
        for overrides in ([], ["init.fourier_scale=1"])
    )
    assert 10 < papers.std() < 22
    np.testing.assert_array_equal(narrow * 16, papers)
