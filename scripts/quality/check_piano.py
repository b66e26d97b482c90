"""Print `piano`'s scores for docs/results.md: the paper's four gaps in each excerpt, at the model's rate.

    python scripts/quality/check_piano.py FOLDER [--pictures OUT]

The fills are those of `inpaint` without its search for donors.
"""

import argparse
import functools
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from four_gaps import Audio, GappedClips, trials, with_blow_ups

from cqtdiff_jax import InputError, load_model
from cqtdiff_jax.cqt.transform import h_post_on_host
from cqtdiff_jax.dsp.noise import missing_noise
from cqtdiff_jax.dsp.runs import runs_of
from cqtdiff_jax.evaluation.excerpts import check_gap_lengths
from cqtdiff_jax.models import Model, init_model
from cqtdiff_jax.plots import save_spectrograms
from cqtdiff_jax.repair import Repairer

TAKES = 8
# In short gaps one draw's SDR scatters widely, so these rows also get its mean and standard deviation.
SCATTERED, LONGEST_SHORT_MS = ("The model", "With consistency alone"), 50


def rows(model: Model) -> dict[str, tuple[Repairer, int]]:
    """Each with the number of takes whose mean is scored."""
    untrained, guided = init_model(model.config, jax.random.key(0)), Repairer(model=model, search=False)
    unguided = Repairer(model=model, variant={"conditioning": "consistency"}, search=False)
    return {
        "LPC": (Repairer(method="lpc"), 1),
        "Janssen": (Repairer(method="janssen"), 1),
        "The model": (guided, 1),
        "With consistency alone": (unguided, 1),
        f"The mean of {TAKES} takes": (guided, TAKES),
        "Untrained": (Repairer(model=untrained, search=False), 1),
        "`small`": (Repairer(search=False), 1),
    }


def with_noise(trial: GappedClips, fill: Audio) -> Audio:
    """A classical fill and the noise that it lacks. Its scores show what a fill pays for being a draw."""
    noisy = fill.copy()
    for start, stop in runs_of(~trial.known).tolist():
        noisy[start:stop] += missing_noise(fill, trial.known, start, stop, trial.rate, seed=start)
    return noisy


def print_scores(trial: GappedClips, gap_ms: float, name: str, fills: list[Audio]) -> None:
    print(
        "| {:g} ms | {} | {:.1f} | {:.3f} | {:.2f} |".format(gap_ms, name, *trial.scores(fills)), flush=True
    )


def print_scatter(trial: GappedClips, gap_ms: float, name: str, takes: Sequence[list[Audio]]) -> None:
    sdr = [trial.sdr(fills) for fills in takes]
    cell = f"{np.mean(sdr):.2f} ± {np.std(sdr, ddof=1):.2f}"
    print(f"| {gap_ms:g} ms | {name}, over {len(takes)} seeds | {cell} | | |", flush=True)


def print_denoising(model: Model, clips: list[Audio]) -> None:
    """The network beside the best linear denoiser: the Wiener filter for these windows' mean spectrum."""
    starts = range(0, len(clips[0]) - model.length, model.length)
    windows = [
        h_post_on_host(model.config.frame, clip[at:][: model.length]) for clip in clips for at in starts
    ]
    clean = np.array([window / (model.recipe.level(window) or 1.0) for window in windows])
    power = np.mean(np.abs(np.fft.rfft(clean)) ** 2, axis=0) / model.length
    noise = np.random.default_rng(0).standard_normal(clean.shape)
    print("| σ | SDR of the network, dB ↑ | Of the best linear denoiser |\n|---|---|---|")
    for sigma in (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0):
        noisy = clean + sigma * noise
        linear = np.fft.irfft(np.fft.rfft(noisy) * power / (power + sigma**2), model.length)
        learnt = np.concatenate([model.denoise(jnp.array(x[None]), jnp.array([sigma])) for x in noisy])
        ours, theirs = (10 * np.log10(np.sum(clean**2) / np.sum((x - clean) ** 2)) for x in (learnt, linear))
        print(f"| {sigma:g} | {ours:.1f} | {theirs:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="undamaged piano recordings")
    parser.add_argument("--model", default="piano", help="one without hints (default: %(default)s)")
    parser.add_argument("--excerpts", type=int, default=3, help="default: %(default)s")
    parser.add_argument("--gap-ms", type=int, nargs="+", default=[25, 50, 300], help="default: 25 50 300")
    parser.add_argument("--skip", nargs="+", default=[], metavar="WORD", help="leave out rows with these")
    parser.add_argument("--pictures", type=Path, metavar="OUT", help="a folder for spectrograms")
    args = parser.parse_args()

    model = load_model(args.model)
    trial_of = trials(args.folder, args.excerpts, model.sample_rate)
    chosen = {name: row for name, row in rows(model).items() if not any(word in name for word in args.skip)}
    lengths = check_gap_lengths(args.gap_ms)

    clips = trial_of(lengths[0]).clips
    print(f"Means over {len(clips)} excerpts at {model.sample_rate} Hz.\n")
    print_denoising(model, clips)
    print("\n| Gap | Fill | Gap SDR, dB ↑ | LSD ↓ | MOS ↑ |\n|---|---|---|---|---|")
    for gap_ms in lengths:
        trial, shown = trial_of(gap_ms), {"Original": clips[0]}
        take = functools.cache(trial.fills)
        for name, (repairer, count) in chosen.items():
            takes, wild = zip(*(take(repairer, seed) for seed in range(count)), strict=True)
            fills = list(np.mean(takes, 0))
            print_scores(trial, gap_ms, with_blow_ups(name, sum(wild)), fills)
            if name == "LPC":
                print_scores(trial, gap_ms, "LPC with noise", [with_noise(trial, fill) for fill in fills])
            shown[name] = fills[0]
        for name in SCATTERED:
            if name in chosen and gap_ms <= LONGEST_SHORT_MS:
                takes, wild = zip(*(take(chosen[name][0], seed) for seed in range(TAKES)), strict=True)
                print_scatter(trial, gap_ms, with_blow_ups(name, sum(wild)), takes)
        if args.pictures:
            args.pictures.mkdir(parents=True, exist_ok=True)
            save_spectrograms(args.pictures / f"{gap_ms:g}ms.png", shown, trial.rate, trial.gaps)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        raise SystemExit(f"error: {error}") from None
