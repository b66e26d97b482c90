"""Print a Markdown table of the samplers, conditioning methods and presets: quality against cost.

Each excerpt is 1.5 s long, with one gap in its middle. All rows use the same excerpts and seeds.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cqtdiff_jax import InputError, load_model
from cqtdiff_jax.diffusion import Variant, consistency, load_variant, sample
from cqtdiff_jax.diffusion.conditioning import CONDITIONINGS
from cqtdiff_jax.diffusion.samplers import SAMPLERS
from cqtdiff_jax.diffusion.variant import PRESETS
from cqtdiff_jax.evaluation.excerpts import LENGTH, SAMPLE_RATE, choose_excerpts
from cqtdiff_jax.evaluation.metrics import gap_sdr, lsd, mos
from cqtdiff_jax.models import Model
from cqtdiff_jax.repair import Repairer

SECONDS = 1.5


def variants(model: Model) -> Iterator[tuple[str, Any]]:
    """Each row changes the model's own settings in one way."""
    own = model.config.sampling
    for preset in PRESETS:
        yield f"preset `{preset}`", preset
    for sampler in SAMPLERS:
        if sampler != own.sampler:
            yield f"`{sampler}`", {"sampler": sampler}
    for conditioning in CONDITIONINGS:
        if conditioning != own.conditioning:
            yield f"`{conditioning}`", {"conditioning": conditioning}
        if model.parametrisation.defaults.without_hints:
            yield f"`{conditioning}`, no hints", {"conditioning": conditioning, "hints": False}


def evaluations(variant: Variant) -> str:
    """How often the sampler calls the denoiser for one window, counted by running it."""
    calls = []

    def denoiser(x: jax.Array, sigma: jax.Array) -> jax.Array:
        calls.append(sigma)
        return x

    with jax.disable_jit():
        sample(variant.sampler, denoiser, variant.sigmas, lambda *_: jnp.zeros((1, 1)))
    return str(len(calls)) + ("" if variant.conditioning is consistency else " with gradient")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="undamaged recordings")
    parser.add_argument("--model", default="small", help="default: %(default)s")
    parser.add_argument("--excerpts", type=int, default=6, help="default: %(default)s")
    parser.add_argument(
        "--gap-ms", type=int, default=200, choices=range(1, 801), metavar="MS", help="default: 200"
    )
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="WORD", help="the rows with any of these words"
    )
    args = parser.parse_args()

    model, frames = load_model(args.model), round(SECONDS * SAMPLE_RATE)
    excerpts = choose_excerpts(args.folder, args.excerpts, seed=0)
    clips = [excerpt.reference()[(LENGTH - frames) // 2 :][:frames] for excerpt in excerpts]
    start, stop = (frames // 2 + side * round(args.gap_ms * SAMPLE_RATE / 2000) for side in (-1, 1))
    in_gap = (np.arange(frames) >= start) & (np.arange(frames) < stop)
    gaps = [(start / SAMPLE_RATE, stop / SAMPLE_RATE)]

    def row(name: str, cost: str, repairer: Repairer | None) -> None:
        jobs = [(clip * ~in_gap, SAMPLE_RATE, gaps, seed) for seed, clip in enumerate(clips)]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fills = [job[0] for job in jobs] if repairer is None else list(repairer.repair_arrays(jobs))
        # A fill that blows up is replaced by LPC's, whose scores must not pass for the variant's.
        if wild := sum("LPC fill" in str(warning.message) for warning in caught):
            name += f" ({wild} of {len(clips)} blew up, and LPC took their place)"
        scores = [
            (lsd(clip, fill), gap_sdr(clip, fill, in_gap), mos(clip, fill, SAMPLE_RATE))
            for clip, fill in zip(clips, fills, strict=True)
        ]
        print("| {} | {} | {:.3f} | {:.1f} | {:.2f} |".format(name, cost, *np.mean(scores, 0)), flush=True)

    print(f"Means over {len(clips)} excerpts of {SECONDS} s, each with one gap of {args.gap_ms} ms.\n")
    print("| Fill | Network evaluations | LSD ↓ | Gap SDR, dB ↑ | MOS ↑ |\n|---|---|---|---|---|")
    row("silence", "0", None)
    row("Janssen", "0", Repairer(method="janssen"))
    for name, settings in variants(model):
        if any(word in name for word in args.only):
            variant = load_variant(settings, model)
            row(name, evaluations(variant), Repairer(model=model, variant=variant, search=False))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        raise SystemExit(f"error: {error}") from None
