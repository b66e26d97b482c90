"""Print the scores of docs/piano.md: the paper's four gaps in each excerpt, at the model's sample rate.

    python scripts/check_piano.py FOLDER [--pictures OUT]

The rows marked "sampler" put the sampler's own result into the gaps, with no classical fill at the edges.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from cqtdiff_jax import InputError, inpaint, load_model
from cqtdiff_jax.audio import resample
from cqtdiff_jax.baselines import BASELINES
from cqtdiff_jax.baselines.runs import find_runs
from cqtdiff_jax.cqt.transform import h_post_on_host
from cqtdiff_jax.diffusion import load_variant, time_mask
from cqtdiff_jax.evaluation.excerpts import (
    SAMPLE_RATE,
    check_gap_lengths,
    choose_excerpts,
    gap_spans,
    stable_seed,
)
from cqtdiff_jax.evaluation.metrics import gap_sdr, lsd, mos
from cqtdiff_jax.inference.runner import Problem, Runner
from cqtdiff_jax.models import Model, init_model
from cqtdiff_jax.plots import save_spectrograms

TAKES = 8

Audio = Float[np.ndarray, " frames"]
Known = Bool[np.ndarray, " frames"]
Fill = Callable[[Audio, Known], Audio]


def known_samples(frames: int, rate: int, gap_ms: float) -> Known:
    known = np.ones(frames, bool)
    for start, _ in gap_spans(gap_ms):
        known[round(start * rate / SAMPLE_RATE) :][: round(gap_ms * rate / 1000)] = False
    return known


def gaps_in_seconds(known: Known, rate: int) -> list[tuple[float, float]]:
    return [(start / rate, stop / rate) for start, stop in find_runs(known)]


def sampler_alone(model: Model, settings: dict[str, Any], take: int = 0) -> Fill:
    """Each gap is sampled in a window centred on it, at the level that the model knows."""
    runner, variant = Runner(model), load_variant(settings, model)

    def fill(gapped: Audio, known: Known) -> Audio:
        result = gapped.copy()
        for start, stop in find_runs(known):
            first = int(np.clip((start + stop - model.length) // 2, 0, len(known) - model.length))
            window, mask = gapped[first : first + model.length], known[first : first + model.length]
            level = model.parametrisation.level(window[mask]) or 1.0
            y, damage = (window / level).astype(np.float32), (mask.astype(np.float32),)
            problem = Problem(np.uint32(stable_seed(take, int(start), window.tobytes())), y, damage)
            (drawn,) = runner.run(variant, time_mask, [problem])
            result[start:stop] = level * drawn[start - first : stop - first]
        return result

    return fill


def fills(model: Model) -> dict[str, Fill]:
    rate = model.sample_rate
    takes = [sampler_alone(model, {}, take) for take in range(TAKES)]

    def command(gapped: Audio, known: Known, **settings: Any) -> Audio:
        return inpaint(gapped, rate, gaps_in_seconds(known, rate), search=False, **settings)

    return {
        "LPC": lambda gapped, known: BASELINES["lpc"](gapped, known, rate),
        "Janssen": lambda gapped, known: BASELINES["janssen"](gapped, known, rate),
        "sampler": takes[0],
        "sampler, consistency alone": sampler_alone(model, {"xi": 0.0}),
        "sampler, untrained": sampler_alone(init_model(model.config, jax.random.key(0)), {}),
        f"sampler, mean of {TAKES} takes": lambda *damaged: np.mean([take(*damaged) for take in takes], 0),
        "`inpaint`": functools.partial(command, model=model),
        "`inpaint` with `small`": functools.partial(command, model="small"),
    }


def print_denoising(model: Model, clips: list[Audio]) -> None:
    """The network beside the best linear denoiser: the Wiener filter for these windows' mean spectrum."""
    starts = range(0, len(clips[0]) - model.length, model.length)
    windows = [
        h_post_on_host(model.config.frame, clip[at:][: model.length]) for clip in clips for at in starts
    ]
    clean = np.array([window / (model.parametrisation.level(window) or 1.0) for window in windows])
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
    rate, excerpts = model.sample_rate, choose_excerpts(args.folder, args.excerpts, seed=0)
    clips = [resample(excerpt.reference(), SAMPLE_RATE, rate) for excerpt in excerpts]
    rows = {name: fill for name, fill in fills(model).items() if not any(w in name for w in args.skip)}

    print(f"Means over {len(clips)} excerpts at {rate} Hz.\n")
    print_denoising(model, clips)
    print("\n| Gap | Fill | Gap SDR, dB ↑ | LSD ↓ | MOS ↑ |\n|---|---|---|---|---|")
    for gap_ms in check_gap_lengths(args.gap_ms):
        known, shown = known_samples(len(clips[0]), rate, gap_ms), {"Original": clips[0]}
        for name, fill in rows.items():
            pairs = [(clip, fill(clip * known, known)) for clip in clips]
            sdr, distance, opinion = np.mean(
                [(gap_sdr(*p, ~known), lsd(*p), mos(*p, rate)) for p in pairs], 0
            )
            print(f"| {gap_ms:g} ms | {name} | {sdr:.1f} | {distance:.3f} | {opinion:.2f} |", flush=True)
            shown[name] = pairs[0][1]
        if args.pictures:
            args.pictures.mkdir(parents=True, exist_ok=True)
            save_spectrograms(args.pictures / f"{gap_ms:g}ms.png", shown, rate, gaps_in_seconds(known, rate))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        raise SystemExit(f"error: {error}") from None
