"""Measure detection on undamaged and damaged copies of real music.

    python scripts/detection/measure_detection.py FILE_OR_FOLDER...

Each recording is mastered in several ways. Whatever is detected in a whole undamaged master is a false
alarm. Then an excerpt gets a dropout every two seconds, and one counts as found if nine tenths of it are
covered in every channel that it changed. The other kinds of damage (glitches.py) come about once a second in
the 16-bit master, and one counts as found if the gaps hold nine tenths of its error's energy.
The table `coded` needs ffmpeg.
"""

import argparse
import collections
import itertools
import subprocess
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.signal
import soundfile
from glitches import GLITCHES, Audio

from cqtdiff_jax.audio import find_audio, read_audio, resample, write_audio
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.damage.detect.dropouts import detect_gaps
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.repair import inpaint

LENGTH_CLASSES_MS = (1, 5, 20, 100, 500)
RECODINGS = ("resampled", "mp3", "ogg", "opus")
PAUSE = 10 ** (-60 / 20)  # no dropout is placed where the music is this far below its peak
SOUND = 10 ** (-40 / 20)  # nor, in the table of codings, where either side is under this
CODINGS = {"MP3, 128 kbit/s": ["-b:a", "128k", "coded.mp3"], "Opus, 24 kbit/s": ["-b:a", "24k", "coded.opus"]}


class Dropout(NamedTuple):
    start: int
    stop: int
    channels: list[int]


class Decoded(ArraySource):
    """Audio from a lossy file. The commands know that of a file, and the detectors use it."""

    lossy = True


def detect(audio: Audio, rate: int, find: str | None = None, lossy: bool = False) -> list[Gap]:
    return detect_gaps((Decoded if lossy else ArraySource)(audio, rate), find=find)


def covered_by(gaps: list[Gap], audio: Audio, rate: int) -> np.ndarray:
    mask = np.zeros(audio.shape, bool)
    for gap in gaps:
        channels = slice(None) if gap.channel is None else gap.channel
        mask[round(gap.start * rate) : round(gap.end * rate), channels] = True
    return mask


def quantise(audio: Audio, bits: int) -> Audio:
    full_scale = 2 ** (bits - 1)
    return np.rint(audio * full_scale).clip(-full_scale, full_scale - 1) / full_scale


def low_pass(audio: Audio, rate: int) -> Audio:
    # The offset keeps the filter out of denormal numbers, which are slow.
    return scipy.signal.sosfilt(scipy.signal.butter(4, 100, fs=rate, output="sos"), audio + 1e-20, axis=0)


# Each takes audio that peaks at full scale.
MASTERS: dict[str, Callable[[Audio, int], Audio]] = {
    "float": lambda audio, rate: audio,
    "16-bit": lambda audio, rate: quantise(0.9 * audio, 16),
    "16-bit, peak at -40 dB": lambda audio, rate: quantise(0.01 * audio, 16),
    "16-bit, clipped by 12 dB": lambda audio, rate: quantise(4 * audio, 16),
    "16-bit, below 100 Hz only": lambda audio, rate: quantise(low_pass(audio, rate), 16),
    "8-bit": lambda audio, rate: quantise(0.9 * audio, 8),
}


def place_dropouts(audio: Audio, rate: int, rng: np.random.Generator) -> Iterator[Dropout]:
    """Lengths are log-uniform. One dropout in four is in a single channel."""
    for slot in range(0, len(audio) - 2 * rate + 1, 2 * rate):
        start = slot + round(rng.uniform(0.2, 1.2) * rate)
        milliseconds = np.exp(rng.uniform(*np.log([LENGTH_CLASSES_MS[0], LENGTH_CLASSES_MS[-1]])))
        stop = start + int(np.ceil(milliseconds * rate / 1000))
        channels = list(range(audio.shape[1])) if rng.random() < 0.75 else [int(rng.integers(audio.shape[1]))]
        sides = audio[start - rate // 50 : start, channels], audio[stop : stop + rate // 50, channels]
        if min(side.std(axis=0).min() for side in sides) > PAUSE:
            yield Dropout(start, stop, channels)


def damage(audio: Audio, dropouts: list[Dropout], value: float | None) -> Audio:
    """With None for a value, the last one is held."""
    damaged = audio.copy()
    for start, stop, channels in dropouts:
        damaged[start:stop, channels] = audio[start - 1, channels] if value is None else value
    return damaged


def through_codec(audio: Audio, rate: int, suffix: str, level: float) -> Audio:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "coded" + suffix)
        with soundfile.SoundFile(path, "w", rate, audio.shape[1], compression_level=level) as file:
            for start in range(0, len(audio), rate):  # the Vorbis encoder overflows its stack on long blocks
                file.write(audio[start : start + rate])
        return read_audio(path)[0]


def damaged_copies(
    name: str, master: Audio, rate: int, dropouts: list[Dropout], rng: np.random.Generator
) -> Iterator[tuple[str, Audio]]:
    silenced = damage(master, dropouts, 0)
    yield "digital silence", silenced
    yield "held value", damage(master, dropouts, None)
    if name == "float":
        yield "NaN", damage(master, dropouts, np.nan)
    if name == "16-bit":
        yield "silence, then dither", quantise(silenced + rng.triangular(-1, 0, 1, master.shape) / 2**15, 16)
        yield "silence, then MP3", through_codec(silenced, rate, ".mp3", 0.4)  # LAME's V4
        yield "silence, then Vorbis", through_codec(silenced, rate, ".ogg", 0.5)  # quality 5
        yield "silence, then Opus", recoded(silenced, rate, "opus")


def is_found(dropout: Dropout, channels: list[int], gaps: list[Gap], rate: int) -> bool:
    def covered(channel: int) -> float:
        own = (gap for gap in gaps if gap.channel in (None, channel))
        return sum(max(min(g.end * rate, dropout.stop) - max(g.start * rate, dropout.start), 0) for g in own)

    return all(covered(channel) >= 0.9 * (dropout.stop - dropout.start) for channel in channels)


def places(audio: Audio, rate: int, rng: np.random.Generator) -> list[int]:
    """About one a second, where there is music."""
    starts = np.arange(0.4, len(audio) / rate - 0.9, 1.0)
    frames = np.rint(rate * (starts + rng.uniform(0, 0.2, len(starts)))).astype(int).tolist()
    return [at for at in frames if audio[at - rate // 50 : at].std(axis=0).min() > PAUSE]


def glitch_trials(clean: Audio, rate: int, rng: np.random.Generator) -> Iterator[tuple[str, bool]]:
    for name, (glitch, find) in GLITCHES.items():
        damaged = clean.copy()
        spans = [glitch(damaged, rate, start, rng) for start in places(clean, rate, rng)]
        damaged = quantise(damaged, 16)
        covered, error = covered_by(detect(damaged, rate, find), damaged, rate), (damaged - clean) ** 2
        for start, stop in spans:
            if start == stop:
                yield name, bool(covered[start - 1 : start + 1].all())
            else:
                yield name, error[start:stop][covered[start:stop]].sum() >= 0.9 * error[start:stop].sum()


def coded_trials(clean: Audio, rate: int, rng: np.random.Generator) -> Iterator[tuple[str, int, int, int]]:
    """For each of ffmpeg's codings: the dropouts of 100 to 500 ms, those found, and the false alarms."""
    dropouts, start, side = [], rate // 2, rate // 50
    while start < len(clean) - rate:
        stop = start + round(rng.choice([0.1, 0.1, 0.2, 0.5]) * rate)
        if min(clean[at : at + side].std(axis=0).min() for at in (start - side, stop)) > SOUND:
            dropouts.append(Dropout(start, stop, list(range(clean.shape[1]))))
            start = stop + round(rng.uniform(0.25, 0.5) * rate)
        start += round(0.07 * rate)
    for name, options in CODINGS.items():
        gaps, alarms = (
            detect(*through_ffmpeg(x, rate, options), lossy=True) for x in (damage(clean, dropouts, 0), clean)
        )
        yield (
            name,
            len(dropouts),
            sum(is_found(each, each.channels, gaps, rate) for each in dropouts),
            len(alarms),
        )


def through_ffmpeg(audio: Audio, rate: int, options: list[str]) -> tuple[Audio, int]:
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(Path(folder, "plain.wav"), audio, rate)
        subprocess.run(
            ["ffmpeg", "-v", "error", "-nostdin", "-i", "plain.wav", *options], check=True, cwd=folder
        )
        return read_audio(Path(folder, options[-1]))


def recoded(audio: Audio, rate: int, how: str) -> Audio:
    if how == "resampled":
        return quantise(resample(resample(audio, rate, 2 * rate - 8000), 2 * rate - 8000, rate), 16)[
            : len(audio)
        ]
    with tempfile.TemporaryDirectory() as folder:
        coded_rate = 48000 if how == "opus" else rate
        write_audio(path := Path(folder, "coded." + how), resample(audio, rate, coded_rate), coded_rate)
        coded = read_audio(path)[0]
    return resample(coded, coded_rate, rate)[: len(audio)]


def edge_trials(clean: Audio, rate: int, rng: np.random.Generator) -> Iterator[tuple[str, float]]:
    """After a repair, the peak above 6 kHz within 1 ms of each edge, in dB over the original's.

    Where the codec's own noise is louder than that, it is the measure.
    """
    high_pass = scipy.signal.butter(8, 6000, "high", fs=rate, output="sos")
    dropouts = [
        Dropout(start, start + round(rng.uniform(0.02, 0.05) * rate), list(range(clean.shape[1])))
        for start in places(clean, rate, rng)
    ]
    for how in RECODINGS:
        damaged = recoded(damage(clean, dropouts, 0), rate, how)
        gaps = detect(damaged, rate, lossy=how != "resampled")
        after, coded, original = (
            np.abs(scipy.signal.sosfiltfilt(high_pass, x, axis=0))
            for x in (inpaint(damaged, rate, gaps, search=False), recoded(clean, rate, how), clean)
        )
        before = np.maximum(coded, original[: len(coded)])
        found = [round(time * rate) for gap in gaps for time in gap[:2]]
        for edge in (edge for dropout in dropouts for edge in dropout[:2]):
            nearest = min(found, key=lambda other: abs(other - edge), default=edge)
            windows = [slice(at - rate // 1000, at + rate // 1000) for at in (edge, nearest)]
            yield how, max(20 * np.log10(after[near].max() / before[near].max()) for near in windows)


class Tally:
    def __init__(self, masters: list[str], excerpt_seconds: int, tables: list[str], rounds: int) -> None:
        self.tables, self.rounds = tables, rounds
        self.glitches: dict[str, list[bool]] = collections.defaultdict(list)
        self.edges: dict[str, list[float]] = collections.defaultdict(list)
        self.coded: dict[str, list[list[int]]] = collections.defaultdict(list)
        self.changed: dict[str, tuple[int, int]] = {}
        self.excerpt_seconds = excerpt_seconds
        self.hours = 0.0
        self.false_alarms = dict.fromkeys(masters, 0)
        self.trials: dict[tuple[str, str], list[tuple[float, bool]]] = collections.defaultdict(list)
        self.strays: collections.Counter[tuple[str, str]] = collections.Counter()

    def add(self, path: Path) -> None:
        audio, rate = read_audio(path)
        audio /= np.abs(audio).max()
        self.hours += len(audio) / rate / 3600
        rng = np.random.default_rng(zlib.crc32(path.name.encode()))
        first = rng.integers(max(len(audio) - self.excerpt_seconds * rate, 0) + 1)
        excerpt = slice(first, first + self.excerpt_seconds * rate)
        dropouts = list(place_dropouts(audio[excerpt], rate, rng))
        master = MASTERS["16-bit"](audio, rate)
        if "changed" in self.tables:
            gaps = detect(master, rate, "all")
            self.changed[str(path)] = int(covered_by(gaps, master, rate).sum()), master.size
            if gaps:
                print(f"--find all: {path.name}: {dict(collections.Counter(gap.label for gap in gaps))}")
        for _ in range(self.rounds if "kinds" in self.tables else 0):
            for name, found in glitch_trials(master[excerpt], rate, rng):
                self.glitches[name].append(found)
        for _ in range(self.rounds if "coded" in self.tables else 0):
            for name, *counts in coded_trials(master[excerpt] * rng.uniform(0.3, 1), rate, rng):
                self.coded[name].append(counts)
        for name, excess in edge_trials(master[excerpt], rate, rng) if "edges" in self.tables else ():
            self.edges[name].append(excess)
        for name in self.false_alarms if "dropouts" in self.tables else ():
            master = MASTERS[name](audio, rate)
            for gap in detect(master, rate):
                self.false_alarms[name] += 1
                print(f"false alarm: {path.name}, {name}: {gap.start:.4f} to {gap.end:.4f} s, {gap.label}")
            for kind, damaged in (
                damaged_copies(name, master[excerpt], rate, dropouts, rng) if dropouts else ()
            ):
                self._score((name, kind), master[excerpt], damaged, rate, dropouts)

    def _score(
        self, row: tuple[str, str], clean: Audio, damaged: Audio, rate: int, dropouts: list[Dropout]
    ) -> None:
        gaps = detect(damaged, rate, lossy=row[1].endswith(("MP3", "Vorbis", "Opus")))
        for dropout in dropouts:
            span = slice(dropout.start, dropout.stop)
            if changed := [c for c in dropout.channels if (clean[span, c] != damaged[span, c]).any()]:
                milliseconds = 1000 * (dropout.stop - dropout.start) / rate
                self.trials[row].append((milliseconds, is_found(dropout, changed, gaps, rate)))
        for gap in gaps:
            self.strays[row] += not any(
                gap.start * rate < d.stop and gap.end * rate > d.start for d in dropouts
            )

    def print(self) -> None:
        if self.changed:
            shares = [100 * changed / size for changed, size in self.changed.values()]
            changed, size = np.sum(list(self.changed.values()), axis=0)
            print(
                f"\n--find all changes {100 * changed / size:.4f}% of {self.hours:.2f} h of undamaged music,"
            )
            print(f"at most {max(shares):.4f}% of a recording, and 0.01% in {sum(s >= 0.01 for s in shares)}")
        if self.glitches:
            print("\n| Damage | Count | Found, % |\n|---|---|---|")
        for name, found in self.glitches.items():
            print(f"| {name} | {len(found)} | {100 * np.mean(found):.1f} |")
        if self.coded:
            print("\n| Coding | Dropouts | Found | False alarms without dropouts |\n|---|---|---|---|")
        for name, rows in self.coded.items():
            print(f"| {name} | " + " | ".join(map(str, np.sum(rows, axis=0))) + " |")
        if self.edges:
            print("\n| After the dropout | Edges | Median, dB | Worst, dB | Over 6 dB |\n" + "|---" * 5 + "|")
        for name, excess in self.edges.items():
            over = sum(each > 6 for each in excess)
            print(f"| {name} | {len(excess)} | {np.median(excess):.1f} | {max(excess):.1f} | {over} |")
        if "dropouts" in self.tables:
            self._print_dropouts()

    def _print_dropouts(self) -> None:
        print(f"\n| Undamaged master | False alarms in {self.hours:.2f} h | An hour |\n|---|---|---|")
        for name, count in self.false_alarms.items():
            print(f"| {name} | {count} | {count / self.hours:.2f} |")
        classes = list(itertools.pairwise(LENGTH_CLASSES_MS))
        heads = " | ".join(f"{low}–{high} ms" for low, high in classes)
        print(f"\n| Master | Dropout | Count | Found, % | {heads} | Found elsewhere |\n" + "|---" * 9 + "|")
        for row, trials in self.trials.items():
            lengths, found = np.array(trials).T
            groups = np.searchsorted(LENGTH_CLASSES_MS[1:-1], lengths, side="right")
            rates = [found.mean(), *(found[groups == group].mean() for group in range(len(classes)))]
            cells = [*row, len(found), *(f"{100 * rate:.1f}" for rate in rates), self.strays[row]]
            print("| " + " | ".join(map(str, cells)) + " |")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("music", type=Path, nargs="+", help="undamaged mono or stereo music of up to 48 kHz")
    parser.add_argument("--masters", nargs="+", choices=MASTERS, default=list(MASTERS), metavar="NAME")
    parser.add_argument("--excerpt-seconds", type=int, default=24, help="0 counts only false alarms")
    tables = ["dropouts", "kinds", "edges", "changed", "coded"]
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--rounds", type=int, default=1, help="how often an excerpt gets each kind of damage")
    args = parser.parse_args()
    paths = [path for each in args.music for path in (find_audio(each) if each.is_dir() else [each])]
    tally = Tally(args.masters, args.excerpt_seconds, args.tables, args.rounds)
    for path in paths:
        tally.add(path)
    print(f"\n{len(paths)} recordings")
    tally.print()


if __name__ == "__main__":
    main()
