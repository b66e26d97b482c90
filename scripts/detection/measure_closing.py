"""Measure how often `--close` cuts a real loss, and how often it takes inserted silence out exactly.

    python scripts/detection/measure_closing.py FILE_OR_FOLDER...

Each trial is up to six seconds of one recording, in 16 bits at 16 or 48 kHz with its peak at 0.2. Every other
trial has white hiss at -60 dBFS. Gaps are 10 to 120 ms long, and are detected as a user's would be. The
warning that recommends `--close` names no gap that it would not cut.
"""

import argparse
import collections
import itertools
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from glitches import Audio
from measure_detection import quantise

from cqtdiff_jax.audio import find_audio, read_audio, resample
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.damage.joins import close_gaps
from cqtdiff_jax.damage.locate import locate_damage

RATES, SECONDS, PEAK, HISS = (16000, 48000), 6, 0.2, 1e-3
PAUSE = 10 ** (-40 / 20)  # No silence is inserted where the sound is this far below its peak. Losses are.
PACKETS_MS = (10, 20, 20, 30, 40, 60, 80, 120)

Scene = tuple[float, bool, Callable[[int], bool]]
SCENES: dict[str, Scene] = {
    "Losses": (0.25, False, lambda index: True),
    "Losses in a burst": (0.04, True, lambda index: True),
    "Losses and insertions in turn": (0.4, True, lambda index: index % 2 == 0),
    "One loss among insertions": (0.6, False, lambda index: index == 1),
    "One loss among insertions of its length": (0.6, True, lambda index: index == 1),
    "Insertions of one length": (0.6, True, lambda index: False),
    "Insertions of any length": (0.6, False, lambda index: False),
}
"""The seconds between gaps, whether all are equally long, and which of them lose audio."""
MOST_GAPS = 20


def trial(
    clean: Audio, rate: int, scene: Scene, hiss: float, rng: np.random.Generator
) -> list[tuple[bool, bool]]:
    """For each gap, whether it was a loss, and whether it was cut: a loss at all, an insertion exactly."""
    spacing, equal, is_lost = scene
    master = quantise(clean + hiss * rng.standard_normal(clean.shape), 16)
    length, parts, done = int(rng.choice(PACKETS_MS)) * rate // 1000, [], 0
    gaps: list[tuple[int, int, bool]] = []
    at = round(rng.uniform(0.2, 0.6) * rate)
    while at < len(clean) - rate // 3 and len(gaps) < MOST_GAPS:
        length = length if equal else round(rng.uniform(0.01, 0.12) * rate)
        lost = is_lost(len(gaps))
        if lost or min(clean[at - rate // 50 : at].std(), clean[at : at + rate // 50].std()) > PAUSE * PEAK:
            parts += [master[done:at], np.zeros((length, 1))]
            gaps.append((sum(map(len, parts)) - length, length, lost))
            done = at = at + lost * length
        at += round(spacing * rng.uniform(0.8, 1.2) * rate)
    source = ArraySource(np.concatenate([*parts, master[done : at + rate // 3]]), rate)
    cuts = close_gaps(source, locate_damage(source, None), close=True).cuts
    return [
        (lost, any(a < start + length and b > start and (lost or b - a == length) for a, b in cuts))
        for start, length, lost in gaps
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", type=Path, nargs="+", help="undamaged speech or music")
    parser.add_argument("--rounds", type=int, default=1, help="the trials of each kind for each recording")
    args = parser.parse_args()
    columns = list(itertools.product(RATES, (0, HISS)))
    cut: dict[tuple[str, bool], dict[tuple[int, float], list[bool]]]
    cut = collections.defaultdict(lambda: collections.defaultdict(list))
    for path in (
        path for each in args.recordings for path in (find_audio(each) if each.is_dir() else [each])
    ):
        audio, own_rate = read_audio(path)
        rng = np.random.default_rng(zlib.crc32(path.name.encode()))
        for _, (rate, hiss) in itertools.product(range(args.rounds), columns):
            first = rng.integers(max(len(audio) - SECONDS * own_rate, 0) + 1)
            clean = resample(audio[first : first + SECONDS * own_rate, :1], own_rate, rate)
            for name, scene in SCENES.items():
                for lost, was_cut in trial(clean * PEAK / np.abs(clean).max(), rate, scene, hiss, rng):
                    cut[name, lost][rate, hiss].append(was_cut)
    heads = [f"{rate // 1000} kHz" + ", hiss" * bool(hiss) for rate, hiss in columns]
    print("| Recording | Gaps | " + " | ".join(heads) + " | All |\n" + "|---" * (len(heads) + 3) + "|")
    for (name, lost), row in sorted(cut.items(), key=lambda item: not item[0][1]):
        groups = [*(row[column] for column in columns), list(itertools.chain(*row.values()))]
        cells = [f"{sum(g)} of {len(g)}" if lost else f"{100 * np.mean(g):.1f}%" for g in groups]
        print(f"| {name} | {'Losses cut' if lost else 'Insertions closed'} | " + " | ".join(cells) + " |")


if __name__ == "__main__":
    main()
