"""Print the table of recipes in docs/results.md, for the runs of `scripts/ablations/train_recipes.py`.

    python scripts/quality/compare_recipes.py TUNING SCORED RUN [RUN ...] [--keep DIR]

A run takes the sampler that ranks best on TUNING, and is scored on SCORED as `evaluate --model-only` would.
Each window has one gap, which gives a few short recordings more pairs to compare than excerpts do.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from four_gaps import Audio, GappedClips, windows, with_difference
from jaxtyping import Float
from scipy import stats

from cqtdiff_jax import InputError, load_model
from cqtdiff_jax.diffusion import load_variant
from cqtdiff_jax.diffusion.variant import PRESETS, Sampling
from cqtdiff_jax.evaluation.model_only import OwnSamples
from cqtdiff_jax.models import Model
from cqtdiff_jax.repair import Gap, Repairer

SHORT_MS, LONG_MS = 50, 300
WINDOWS = 6  # of each recording
SIGMAS = (0.003, 0.01, 0.03, 0.1)

_KRIGING = PRESETS["kriging"](Sampling())
FOR_A_PRIOR = {
    "Kriging, 8 steps": _KRIGING,
    "Kriging, 8 steps from σ = 1": {**_KRIGING, "sigma_max": 1.0},
    "Kriging, 16 steps from σ = 1": {**_KRIGING, "sigma_max": 1.0, "steps": 16},
}
_ANCESTRAL = {"sampler": "ancestral", "churn": 0.0}
WITH_HINTS = {
    "Ancestral, 8 steps": {**_ANCESTRAL, "steps": 8},
    "Ancestral, 24 steps from σ = 1": {**_ANCESTRAL, "sigma_max": 1.0, "steps": 24},
}

Fill = Callable[[GappedClips, int], Audio]
Cases = dict[int, list[GappedClips]]
Scores = Float[np.ndarray, "3 windows"]
"""Gap SDR in the short gap, and LSD and MOS with the long one."""


def cases_in(folder: Path, model: Model) -> Cases:
    """The windows for each length of gap, in the model's band."""
    return {
        ms: [w._replace(clips=[model.recipe.h_post(w.clips[0])]) for w in windows(folder, model, WINDOWS, ms)]
        for ms in (SHORT_MS, LONG_MS)
    }


def classical(method: str) -> Fill:
    return lambda case, seed: case.fills(Repairer(method=method), seed)[0][0]


def sampled(model: Model, settings: dict[str, Any] | None) -> Fill:
    own = OwnSamples(model, load_variant(settings, model), 1)

    def fill(case: GappedClips, seed: int) -> Audio:
        (filled,) = own.fill([(case.clips[0] * case.known, case.rate, [Gap(*case.gaps[0])], seed)])
        return filled

    return fill


def score(fill: Fill, cases: Cases) -> Scores:
    short = [case.sdr([fill(case, seed)]) for seed, case in enumerate(cases[SHORT_MS])]
    long = [case.scores([fill(case, seed)])[1:] for seed, case in enumerate(cases[LONG_MS])]
    return np.vstack([short, np.transpose(long)])


def denoising(model: Model, cases: Cases) -> Float[np.ndarray, " windows"]:
    """The SDR of D(x, σ) with no hints, averaged over `SIGMAS`."""
    denoise, rng, result = jax.jit(Model.denoise), np.random.default_rng(0), []
    for case in cases[SHORT_MS]:
        clean = np.asarray(case.clips[0] / model.recipe.level(case.clips[0]), np.float32)[None]
        noise = rng.standard_normal(clean.shape, np.float32)
        errors = [np.asarray(denoise(model, clean + s * noise, np.full(1, s))) - clean for s in SIGMAS]
        result.append(np.mean([10 * np.log10(np.sum(clean**2) / np.sum(error**2)) for error in errors]))
    return np.array(result)


def main(args: argparse.Namespace) -> None:
    def kept(name: str, measure: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
        if args.keep is None:
            return measure(*arguments)
        args.keep.mkdir(parents=True, exist_ok=True)
        if not (path := args.keep / f"{name}.npy").exists():
            np.save(path, measure(*arguments))
        return np.load(path)

    piano, runs = load_model("piano"), {run.name: load_model(run) for run in args.runs}
    tuning, scored = (cases_in(folder, piano) for folder in (args.tuning, args.scored))
    rows = {(name, ""): kept(name, score, classical(name.lower()), scored) for name in ("LPC", "Janssen")}
    rows["piano", "Its own"] = kept("piano", score, sampled(piano, None), scored)
    controls = {}
    for name, model in runs.items():
        candidates = WITH_HINTS if model.recipe.defaults.without_hints is not None else FOR_A_PRIOR
        fills = {label: sampled(model, settings) for label, settings in candidates.items()}
        means = np.array([kept(f"tuning {name} {k}", score, f, tuning).mean(1) for k, f in fills.items()])
        best = list(fills)[stats.rankdata(means * [-1, 1, -1], axis=0).sum(1).argmin()]
        for label, mean in zip(fills, means, strict=True):
            print("Tuning {}: {}: {:.1f} dB, LSD {:.3f}, MOS {:.2f}".format(name, label, *mean), flush=True)
        rows[name, best] = kept(f"{name} {best}", score, fills[best], scored)
        controls[best] = functools.partial(sampled, model.without_network(), candidates[best])
    for label, control in controls.items():
        rows["No network", label] = kept(f"control {label}", score, control(), scored)
    denoised = {
        name: kept(f"denoising {name}", denoising, m, scored) for name, m in {"piano": piano, **runs}.items()
    }

    janssen, own = rows["Janssen", ""], rows["piano", "Its own"]
    heads = f"Gap SDR at {SHORT_MS} ms, dB ↑ | MOS at {LONG_MS} ms ↑ | LSD at {LONG_MS} ms ↓"
    print(f"\n| Fill | Sampler | {heads} | Denoising SDR, dB ↑ |\n|---|---|---|---|---|---|")
    for (name, label), (sdr, lsd, mos) in rows.items():
        cells = map(with_difference, (sdr, mos, lsd), (janssen[0], janssen[2], own[1]), (1, 2, 3))
        last = with_difference(denoised[name], denoised["piano"], 2) if name in denoised else ""
        print(f"| {name} | {label} | {' | '.join(cells)} | {last} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("tuning", type=Path, metavar="TUNING", help="undamaged recordings, and nothing else")
    add("scored", type=Path, metavar="SCORED", help="other such recordings")
    add("runs", type=Path, nargs="+", metavar="RUN", help="workdirs with `piano`'s rate and window")
    add("--keep", type=Path, metavar="DIR", help="store the scores here, and reuse those that it holds")
    try:
        main(parser.parse_args())
    except InputError as error:
        parser.exit(1, f"error: {error}\n")
