"""Print a Markdown table of the presets, samplers and conditioning methods: quality against cost.

Each excerpt gets the paper's four gaps, once short and once long, at the model's own sample rate. All rows
have the same excerpts and seeds.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
from four_gaps import trials, with_blow_ups

from cqtdiff_jax import InputError, load_model
from cqtdiff_jax.diffusion import Variant, consistency, kriging, load_variant, sample
from cqtdiff_jax.diffusion.conditioning import CONDITIONINGS
from cqtdiff_jax.diffusion.samplers import SAMPLERS
from cqtdiff_jax.diffusion.variant import PRESETS
from cqtdiff_jax.models import Model
from cqtdiff_jax.repair import Repairer

SHORT_MS, LONG_MS = 50, 300
NEEDS_A_DONOR = "similarity"  # Without one it is `guidance`.


def variants(model: Model, budgets: list[int]) -> Iterator[tuple[str, Variant]]:
    """The presets; then the model's own settings with another sampler or conditioning, in each budget."""
    for preset in PRESETS:
        if preset != NEEDS_A_DONOR:
            yield f"Preset `{preset}`", load_variant(preset, model)
    changes = [{"sampler": name} for name in SAMPLERS]
    changes += [
        {"conditioning": name}
        for name in CONDITIONINGS
        if name not in (model.config.sampling.conditioning, NEEDS_A_DONOR)
    ]
    for change in changes:
        (name,) = change.values()
        one, two = (evaluations(load_variant(change, model, steps)) for steps in (1, 2))
        for budget in budgets if "sampler" in change else budgets[-1:]:
            yield f"`{name}`", load_variant(change, model, 1 + max(budget - one, 0) // (two - one))


def evaluations(variant: Variant) -> int:
    """How often the sampler calls the denoiser for one window, counted by running it."""
    calls = []

    def denoiser(x: jax.Array, sigma: jax.Array) -> jax.Array:
        calls.append(sigma)
        return x

    with jax.disable_jit():
        sample(variant.sampler, denoiser, variant.sigmas, lambda *_: jnp.zeros((1, 1)))
    return len(calls)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", type=Path, help="undamaged recordings")
    add("--model", default="piano", help="default: %(default)s")
    add("--excerpts", type=int, default=3, help="default: %(default)s")
    add("--budgets", type=int, nargs="+", default=[12, 24], metavar="N", help="of evaluations (12 24)")
    add("--only", nargs="+", default=[""], metavar="WORD", help="the rows with any of these words")
    args = parser.parse_args()

    model = load_model(args.model)
    short, long = map(trials(args.folder, args.excerpts, model.sample_rate), (SHORT_MS, LONG_MS))

    def row(name: str, cost: str, repairer: Repairer) -> None:
        (short_fills, short_wild), (long_fills, long_wild) = short.fills(repairer), long.fills(repairer)
        scores = short.scores(short_fills)[0], *long.scores(long_fills)[1:]
        name = with_blow_ups(name, short_wild + long_wild)
        print("| {} | {} | {:.1f} | {:.3f} | {:.2f} |".format(name, cost, *scores), flush=True)

    print(f"Means over {len(short.clips)} excerpts at {model.sample_rate} Hz.\n")
    heads = f"Gap SDR at {SHORT_MS} ms, dB ↑ | LSD at {LONG_MS} ms ↓ | MOS at {LONG_MS} ms ↑"
    print(f"| Fill | Network evaluations | {heads} |\n|---|---|---|---|---|")
    row("Janssen", "0", Repairer(method="janssen"))
    for name, variant in variants(model, args.budgets):
        if any(word in name for word in args.only):
            plain = variant.conditioning in (consistency, kriging)
            cost = f"{evaluations(variant)}{', no gradient' if plain else ''}"
            row(name, cost, Repairer(model=model, variant=variant, search=False))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        raise SystemExit(f"error: {error}") from None
