"""Check the paper's two networks against the authors' code, on seeded weights. Needs 6 GB and two minutes.

python scripts/quality/check_full_size.py
"""

import functools
import json
import math
import sys
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from cqtdiff_jax.diffusion import edm
from cqtdiff_jax.models import Model
from cqtdiff_jax.models.recipes.paper import Paper
from cqtdiff_jax.models.storage.native import assemble
from cqtdiff_jax.models.storage.release import convert, infer_config

REFERENCE = Path(__file__).parents[2] / "tests" / "reference"
TOLERANCE = 1e-4


def seeded_weight(key: str, shape: tuple[int, ...]) -> np.ndarray:
    """The weight that the reference outputs were computed with, in the release's layout."""
    u = 2 * np.random.RandomState(zlib.crc32(key.encode())).random_sample(shape) - 1
    offset, scale = {"gamma": (1, 0.2), "bias": (0, 0.5), "RFF_freq": (0, 16)}.get(
        key.rpartition(".")[2], (0, math.sqrt(3 / math.prod(shape[1:])))
    )
    return (offset + scale * u).astype(np.float32)


def seeded_model(name: str) -> Model:
    path = REFERENCE / f"{name}_keys.json"
    shapes = {key: shape for key, shape in json.loads(path.read_text()).items() if not key.endswith("kernel")}
    args = {"exp": {"sample_rate": {"musicnet": 44100, "maestro": 22050}[name], "audio_len": 184184}}
    config = infer_config(shapes, args, path)
    tensors = dict(convert(key, seeded_weight(key, shape), config.octaves) for key, shape in shapes.items())
    return assemble(tensors, config, path)


def reference_input() -> tuple[jax.Array, jax.Array]:
    x = 0.08 * np.random.RandomState(1).standard_normal((1, 184184))
    return jnp.asarray(x, jnp.float32), jnp.array([0.05])


def relative_error(actual: jax.Array | np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(actual) - expected) / np.linalg.norm(expected))


@jax.jit
def unfiltered(model: Model, x: jax.Array, sigma: jax.Array) -> jax.Array:
    return edm.denoise(
        functools.partial(Paper(model.config).on_signals, model._on_octaves),
        x,
        sigma,
        model.config.sigma_data,
    )


def main() -> int:
    expected, errors = np.load(REFERENCE / "full_size.npz"), []
    for key, denoise in (
        ("musicnet", unfiltered),
        ("musicnet_filtered", Model.denoise),
        ("maestro", unfiltered),
    ):
        model = seeded_model(key.partition("_")[0])
        errors.append(relative_error(denoise(model, *reference_input())[0, ::23], expected[key]))
        weights = sum(w.size for w in jax.tree.leaves(model))
        print(f"{key}: {weights:,} weights, relative error {errors[-1]:.1e}", flush=True)
    return 0 if all(error < TOLERANCE for error in errors) else 1


if __name__ == "__main__":
    sys.exit(main())
