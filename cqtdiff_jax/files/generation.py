"""Drawing audio from a model with no recording to guide it."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from cqtdiff_jax.atomic import refuse_existing
from cqtdiff_jax.audio import write_audio
from cqtdiff_jax.audio.writing import codec_for
from cqtdiff_jax.diffusion.variant import Sampling, VariantLike, make_variant, run_file
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.inference.runner import Problem, Runner
from cqtdiff_jax.models.model import Model
from cqtdiff_jax.progress import Progress

_MAX_TAKES = 10_000


def take_paths(output: str | os.PathLike[str], takes: int, overwrite: bool) -> list[Path]:
    """`name.wav`, `name.take2.wav` and so on, once each is known to be free."""
    if takes not in range(1, _MAX_TAKES + 1):
        raise InputError(f"the number of takes must be from 1 to {_MAX_TAKES}, not {takes}")
    first = Path(output)
    refuse_existing(first, overwrite, audio=True)
    codec_for(first)
    others = [first.with_stem(f"{first.stem}.take{take}") for take in range(2, takes + 1)]
    for path in others:
        refuse_existing(path, overwrite, audio=True)
    return [first, *others]


def generate_files(
    paths: list[Path],
    model: Model,
    variant: VariantLike,
    steps: int | None,
    seed: int,
    batch_size: int | None,
) -> None:
    """Write one window of the model's prior to each path. Each depends on the seed and its place alone."""
    run_file(variant)
    defaults, task = model.recipe.defaults, dict[str, Any](hints=False)
    # A model that is tuned for gaps may start from less noise than would hide its music.
    if "sigma_max" not in (defaults.without_hints or {}) and defaults.sampling.sigma_max < Sampling.sigma_max:
        task |= {"sigma_max": Sampling.sigma_max, "rho": Sampling.rho}
    variant = make_variant(variant, defaults, steps, task)
    problems = (Problem(np.random.SeedSequence([seed, n]).generate_state(1)[0]) for n in range(len(paths)))
    with Progress("Generating", len(paths), "takes") as progress:
        takes = Runner(model, batch_size).run(variant, None, problems, progress.advance)
        for path, audio in zip(paths, takes, strict=True):
            if not np.isfinite(audio).all():
                raise InputError(f"the sampler gave NaN or infinity for {path}; try more --steps")
            write_audio(path, audio, model.sample_rate)
