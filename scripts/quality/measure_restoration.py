"""Print Markdown tables of declipping and of box repair, on 2 s excerpts of undamaged recordings."""

import argparse
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.signal import butter, lfilter

from cqtdiff_jax.audio import read_audio, resample, write_audio
from cqtdiff_jax.damage.boxes import Box, take_boxes
from cqtdiff_jax.evaluation.excerpts import SAMPLE_RATE, choose_excerpts
from cqtdiff_jax.evaluation.metrics import gap_sdr, lsd
from cqtdiff_jax.repair import Gap, Repairer, declip

FRAMES, BAND = 2 * SAMPLE_RATE, (1000.0, 2000.0)


def sdr(clean: np.ndarray, other: np.ndarray) -> float:
    return gap_sdr(clean, other, np.ones(len(clean), bool))


def cell(clips: list[np.ndarray], results: Iterable[np.ndarray], span: slice = slice(None)) -> str:
    scores = [(sdr(x[span], y[span]), lsd(x[span], y[span])) for x, y in zip(clips, results, strict=True)]
    return "{:.1f} / {:.2f}".format(*np.mean(scores, axis=0))


def clipped_to(x: np.ndarray, decibels: float) -> np.ndarray:
    level = brentq(lambda level: sdr(x, x.clip(-level, level)) - decibels, 0, 0.999 * np.abs(x).max())
    return x.clip(-level, level)


def print_clipping(clips: list[np.ndarray], model: str) -> None:
    print(f"| Clipped | No model | `--model {model}` |\n|---|---|---|")
    for decibels in (10, 20):
        clipped = [clipped_to(x, decibels) for x in clips]
        results = [[declip(y, SAMPLE_RATE, model=name) for y in clipped] for name in (None, model)]
        print("|", " | ".join(cell(clips, each) for each in [clipped, *results]), "|", flush=True)


def shaped(x: np.ndarray, how: str) -> np.ndarray:
    """What is no damage, and so happens to the reference too."""
    if how == "a 20 Hz high-pass":
        return lfilter(*butter(1, 20, "high", fs=SAMPLE_RATE), x)
    return x * np.repeat([1, 0.6], FRAMES // 2) if how == "a change of gain" else x


def passed_on(clipped: np.ndarray, how: str) -> np.ndarray:
    if how in ("a 20 Hz high-pass", "a change of gain"):
        return np.rint(shaped(clipped, how) * 2**15) / 2**15
    if how == "stray peaks":
        return np.where(np.arange(FRAMES) % 30000 == 9000, 2 * clipped.max(), clipped)
    if how == "resampling":
        return resample(resample(clipped, SAMPLE_RATE, 48000), 48000, SAMPLE_RATE)[:FRAMES]
    with tempfile.TemporaryDirectory() as folder:
        write_audio(path := Path(folder, "coded." + how), clipped, SAMPLE_RATE)
        return read_audio(path)[0][:FRAMES, 0]


def print_hidden_levels(clips: list[np.ndarray]) -> None:
    print("| Clipped to 15 dB, then | Level found | Before | After |\n|---|---|---|---|")
    for how in ("stray peaks", "resampling", "mp3", "ogg", "a 20 Hz high-pass", "a change of gain"):
        clean = [shaped(x, how) for x in clips]
        before = [passed_on(clipped_to(x, 15), how) for x in clips]
        after = [declip(y, SAMPLE_RATE) for y in before]
        found = sum(not np.array_equal(y, z) for y, z in zip(before, after, strict=True))
        print(
            f"| {how} | {found} of {len(clips)} | {cell(clean, before)} | {cell(clean, after)} |", flush=True
        )


def print_boxes(clips: list[np.ndarray], model: str) -> None:
    print(
        f"| Box | Damaged | Band silenced | `--method janssen` | `--model {model}` |\n|---|---|---|---|---|"
    )
    repairers = Repairer(method="janssen"), Repairer(model=model, search=False)
    for seconds in (0.1, 0.3, 1.0):
        gap = Gap(1 - seconds / 2, 1 + seconds / 2, band=BAND)
        box = Box(round(gap.start * SAMPLE_RATE), round(gap.end * SAMPLE_RATE), None, *BAND)
        inner = Box(box.start + 100, box.stop - 100, None, BAND[0] + 100, BAND[1] - 100)
        noise = take_boxes(np.zeros(FRAMES), np.random.RandomState(0).randn(FRAMES), [inner], SAMPLE_RATE)
        damaged = [x + noise * x.std() / noise[box.start : box.stop].std() for x in clips]
        results = [damaged, [take_boxes(y, 0 * y, [box], SAMPLE_RATE) for y in damaged]]
        results += [list(r.repair_arrays((y, SAMPLE_RATE, [gap], 0) for y in damaged)) for r in repairers]
        cells = [cell(clips, each, slice(box.start, box.stop)) for each in results]
        print(f"| {seconds} s |", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="undamaged recordings")
    parser.add_argument("--model", default="small", help="default: %(default)s")
    parser.add_argument("--excerpts", type=int, default=6, help="default: %(default)s")
    parser.add_argument("--levels-only", action="store_true", help="print only the table that needs no model")
    args = parser.parse_args()
    clips = [excerpt.reference()[:FRAMES] for excerpt in choose_excerpts(args.folder, args.excerpts, seed=0)]
    print(f"SDR in dB / LSD, as means over {len(clips)} excerpts.\n")
    print_hidden_levels(clips)
    if args.levels_only:
        return
    print()
    print_clipping(clips, args.model)
    print()
    print_boxes(clips, args.model)


if __name__ == "__main__":
    main()
