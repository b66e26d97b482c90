"""Print kriging's tables in docs/results.md.

    python scripts/quality/check_kriging.py piano FOLDER [--keep DIR]  # a model's default against kriging
    python scripts/quality/check_kriging.py oracle FOLDER              # at 44.1 kHz, four gaps a window

Each row's differences from the first are paired by window, with a 95% interval.
"""

import argparse
import functools
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from four_gaps import Audio, GappedClips, trials, windows, with_difference
from jax import Array

from cqtdiff_jax import InputError, load_model
from cqtdiff_jax.diffusion import Variant, gaussian_noise, load_variant, sample, time_mask
from cqtdiff_jax.diffusion.kriging import interpolator
from cqtdiff_jax.diffusion.stft import istft, stft
from cqtdiff_jax.models import Model, ModelConfig
from cqtdiff_jax.repair import Repairer

ORACLE_FRAME = 4096

Fill = Callable[[GappedClips, int], Audio]
"""Of a trial with one clip, and a seed."""


def repaired(repairer: Repairer, trial: GappedClips, seed: int) -> Audio:
    (fill,), blown_up = trial.fills(repairer, seed)
    if blown_up:
        raise InputError("a fill blew up, and LPC's scores must not pass for it")
    return fill


@jax.jit
def _with_oracle(variant: Variant, trust: float, clean: Array, known: Array, seeds: Array) -> Array:
    """The denoiser is a Wiener filter that knows the clean spectrogram's power, but not its phases."""
    power = (
        trust
        * jnp.abs(stft(clean, ORACLE_FRAME, ORACLE_FRAME // 4)) ** 2
        / np.sum(np.hanning(ORACLE_FRAME + 1) ** 2)
    )

    def denoiser(x: Array, sigma: Array) -> Array:
        return istft(
            stft(x, ORACLE_FRAME, ORACLE_FRAME // 4) * power / (power + sigma[:, None, None] ** 2), x.shape[1]
        )

    y, noise = known * clean, gaussian_noise(seeds, clean.shape[1])
    start = interpolator(known)(y, None) if variant.warm_start else 0.0
    conditioned = variant.conditioning(denoiser, time_mask(known), y, variant.xi)
    return sample(variant.sampler, conditioned, variant.sigmas, noise, churn=variant.churn, start=start)


def with_oracle(preset: str, trust: float, trial: GappedClips, seed: int) -> Audio:
    """With a `trust` of 0 the denoiser is zero."""
    model, (clip,) = Model({}, ModelConfig()), trial.clips
    level = model.recipe.level(clip, trial.known)
    clean, variant = np.asarray(clip / level, np.float32), load_variant(preset, model)
    fill = _with_oracle(variant, trust, clean[None], trial.known[None], np.array([seed]))[0]
    return np.where(trial.known, clip, level * np.asarray(fill))


def print_rows(rows: Mapping[str, Fill], cases: list[GappedClips], gap_ms: float, keep: Path | None) -> None:
    """The rows take turns, so that their CPU times see the same load. The median leaves out the compile."""
    scores: dict[str, list[np.ndarray]] = {name: [] for name in rows}
    seconds: dict[str, list[float]] = {name: [] for name in rows}
    for number, trial in enumerate(cases):
        for name, fill in rows.items():
            kept = keep and keep / f"{name} {gap_ms:g} {number} of {len(cases)}.npy"
            if kept and kept.exists():
                result = np.load(kept)
            else:
                started = time.process_time()
                result = fill(trial, 2 * number)
                seconds[name].append(time.process_time() - started)
                if kept:
                    np.save(kept, result)
            scores[name].append(trial.scores([result]))
    first = np.transpose(next(iter(scores.values())))
    for name in rows:
        cells = map(with_difference, np.transpose(scores[name]), first, (1, 3, 2))
        cost = f"{np.median(seconds[name]):.2f}" if seconds[name] else "kept"
        print(f"| {gap_ms:g} ms | {name} | {' | '.join(cells)} | {cost} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("model", help="a model without hints, or 'oracle'")
    add("folder", type=Path, help="undamaged recordings, and nothing else")
    add("--count", type=int, default=6, help="windows of each recording; for the oracle, in all (6)")
    add("--gap-ms", type=int, nargs="+", default=[50, 300], help="default: 50 300")
    add("--keep", type=Path, metavar="DIR", help="store the fills here, and reuse those that it holds")
    args = parser.parse_args()
    if args.keep:
        args.keep.mkdir(parents=True, exist_ok=True)

    rows: dict[str, Fill]
    if args.model == "oracle":
        trial_of = trials(args.folder, args.count, ModelConfig().sample_rate)
        cases = {ms: [trial_of(ms)._replace(clips=[c]) for c in trial_of(ms).clips] for ms in args.gap_ms}
        rows = {
            "The paper's sampler": functools.partial(with_oracle, "paper", 1.0),
            "Kriging": functools.partial(with_oracle, "kriging", 1.0),
            "Kriging with D = 0": functools.partial(with_oracle, "kriging", 0.0),
        }
    else:
        model = load_model(args.model)
        cases = {ms: windows(args.folder, model, args.count, ms) for ms in args.gap_ms}
        repairers = {
            "The default": Repairer(model=model, search=False),
            "Kriging": Repairer(model=model, variant="kriging", search=False),
            "Kriging with D = 0": Repairer(model=model.without_network(), variant="kriging", search=False),
            "Janssen": Repairer(method="janssen"),
        }
        rows = {name: functools.partial(repaired, repairer) for name, repairer in repairers.items()}

    print("| Gap | Fill | Gap SDR, dB ↑ | LSD ↓ | MOS ↑ | CPU seconds a window |\n|---|---|---|---|---|---|")
    for gap_ms in args.gap_ms:
        print_rows(rows, cases[gap_ms], gap_ms, args.keep)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        raise SystemExit(f"error: {error}") from None
