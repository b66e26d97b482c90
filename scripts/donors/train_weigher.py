"""Train the weigher, which decides how a gap's donors and the model's fill are blended.

    python scripts/donors/train_weigher.py MUSIC CACHE [-o FILE] [--steps N]

MUSIC is a folder of whole pieces. CACHE keeps the model's fills and the evidence, which take most of the
time; delete its `examples` after a change to the search or the evidence.
"""

import argparse
import pickle
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import safetensors.numpy
from weigher.cases import cases
from weigher.examples import Example, examples

from cqtdiff_jax.atomic import atomic_path
from cqtdiff_jax.audio import find_audio
from cqtdiff_jax.repair.donors.weigher import Mix, weigh

ASSET = Path(__file__).parents[2] / "cqtdiff_jax/assets/weigher.safetensors"
DONOR_WIDTH, WIDTH = 16, 48
BATCH, FRAMES, LEARNING_RATE = 12, 10, 6e-3
SDR_WEIGHT, STRUCTURE_WEIGHT = 0.4, 1.0
QUIETEST = 1e-7  # Of the context's power. Nothing below this is heard.


def initial_weights(example: Example, rng: np.random.Generator) -> dict[str, np.ndarray]:
    own, shared = example.evidence.by_donor.shape[-1], example.evidence.shared.shape[-1]
    shapes = {
        "donor": (own, DONOR_WIDTH),
        "shared": (shared, DONOR_WIDTH),
        "verdict": (DONOR_WIDTH, 2),
        "first": (DONOR_WIDTH + shared + 4, WIDTH),
        "second": (WIDTH, WIDTH),
        "out": (WIDTH, 7),
    }
    weights = {}
    for name, shape in shapes.items():
        scale = 0.1 if name in ("verdict", "out") else 1.0
        weights[f"{name}.kernel"] = rng.normal(0, scale / np.sqrt(shape[0]), shape).astype(np.float32)
        weights[f"{name}.bias"] = np.zeros(shape[1], np.float32)
    return weights


def losses(recipe: Mix, batch: Example) -> jax.Array:
    """Logarithms of the error in level, of the error in its local pattern, and of the waveform's error."""
    gram = batch.overlaps
    a, b, truth = recipe.model, recipe.coherent, gram[..., 0, 0]
    sure = a * a * gram[..., 1, 1] + 2 * a * b * gram[..., 1, 2] + b * b * gram[..., 2, 2] + 1e-9
    in_phase = (a * gram[..., 0, 1] + b * gram[..., 0, 2]) * jnp.sqrt(jnp.minimum(recipe.power / sure, 1))
    error = ((truth + recipe.power - 2 * in_phase) * batch.unit).sum((1, 2))
    waveform = jnp.log(error / ((truth * batch.unit).sum((1, 2)) + 1e-6) + 0.003)

    def local(x: jax.Array) -> jax.Array:
        return jax.lax.reduce_window(x, 0.0, jax.lax.add, (1, 5, 3), (1, 1, 1), "VALID") / 15

    x, y = (jnp.log(power + 0.003 + QUIETEST / batch.unit) for power in (truth, recipe.power))
    level = jnp.log(jnp.sqrt((x - y) ** 2 + 0.01).mean((1, 2)))
    # As in SSIM. An error in level alone would be least for a blur.
    vx, vy, cov = (local(p * q) - local(p) * local(q) for p, q in ((x, x), (y, y), (x, y)))
    structure = jnp.log(1.05 - ((2 * cov + 0.1) / (vx + vy + 0.1)).mean((1, 2)))
    return jnp.stack([level.mean(), structure.mean(), waveform.mean()])


def draw(pool: list[Example], rng: np.random.Generator) -> Example:
    """Runs of frames from random gaps."""
    crops = []
    for index in rng.integers(len(pool), size=BATCH):
        example = pool[index]
        frames = (np.arange(FRAMES) + rng.integers(max(len(example.unit) - FRAMES, 0) + 1)) % len(
            example.unit
        )
        crops.append(jax.tree.map(lambda part, frames=frames: part[frames], example))
    return jax.tree.map(lambda *parts: np.stack(parts), *crops)


def train(
    rule: Callable[..., Mix],
    weights: dict[str, np.ndarray],
    pool: list[Example],
    steps: int,
    learning_rate: float,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """`rule` is called as `weigh` is, and starts from `weights`."""
    schedule = optax.warmup_cosine_decay_schedule(0, learning_rate, steps // 20, steps, 1e-4)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(schedule, weight_decay=0.02))
    state, history = optimiser.init(weights), []

    @jax.jit
    def step(weights: dict, state: optax.OptState, batch: Example) -> tuple[dict, optax.OptState, jax.Array]:
        batch = jax.tree.map(jnp.float32, batch)

        def total(weights: dict) -> tuple[jax.Array, jax.Array]:
            parts = losses(rule(weights, batch.evidence, xp=jnp), batch)
            return parts @ jnp.array([1, STRUCTURE_WEIGHT, SDR_WEIGHT]), parts

        gradient, parts = jax.grad(total, has_aux=True)(weights)
        updates, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state, parts

    for number in range(1, steps + 1):
        weights, state, parts = step(weights, state, draw(pool, rng))
        history.append(np.asarray(parts))
        if number % 250 == 0:
            print(
                f"step {number}: level, structure, waveform", np.mean(history[-250:], 0).round(3), flush=True
            )
    return jax.device_get(weights)


def load_examples(music: Path, cache: Path) -> list[Example]:
    for folder in ("fills", "examples"):
        (cache / folder).mkdir(parents=True, exist_ok=True)
    pool = []
    for case in cases(find_audio(music), cache / "fills"):
        path = cache / "examples" / f"{case.name}.pickle"
        if not path.exists():
            with atomic_path(path) as partial:
                partial.write_bytes(pickle.dumps(list(examples(case))))
        pool += pickle.loads(path.read_bytes())
    return pool


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("music", type=Path, metavar="MUSIC")
    parser.add_argument("cache", type=Path, metavar="CACHE")
    parser.add_argument("-o", "--output", type=Path, default=ASSET, metavar="FILE")
    parser.add_argument("--steps", type=int, default=2500, metavar="N")
    args = parser.parse_args()
    pool = load_examples(args.music, args.cache)
    print(f"{len(pool)} examples", flush=True)
    rng = np.random.default_rng(0)
    trained = train(weigh, initial_weights(pool[0], rng), pool, args.steps, LEARNING_RATE, rng)
    with atomic_path(args.output) as partial:
        partial.write_bytes(safetensors.numpy.save(trained, {"version": "1"}))
