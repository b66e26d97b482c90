"""Scoring restored files against their references: one pair, or two folders."""

import contextlib
import dataclasses
import functools
import os
import re
import statistics
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from cqtdiff_jax.audio import find_audio, open_audio, read_audio
from cqtdiff_jax.damage.gaps import Gap
from cqtdiff_jax.damage.lists.reading import read_gap_list
from cqtdiff_jax.damage.locate import Damage, locate_damage
from cqtdiff_jax.dsp.runs import runs_of
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.metrics import fad, gap_sdr, load_embedding, lsd, mos, odg, onset_correlation
from cqtdiff_jax.evaluation.metrics.embeddings import Embed
from cqtdiff_jax.evaluation.metrics.opinion import require_zimtohrli
from cqtdiff_jax.evaluation.metrics.signals import Audio, as_pair
from cqtdiff_jax.progress import Progress
from cqtdiff_jax.tables import Table, write_csv

Location = str | os.PathLike[str]

_TITLES = {
    "lsd": "LSD",
    "sdr": "Gap SDR (dB)",
    "odg": "ODG (open PEMO-Q)",
    "mos": "MOS (Zimtohrli)",
    "onsets": "Onsets",
}
_CHANCE_MATCH_SECONDS = 0.002  # A fill can equal its reference for a few samples; they are still in the gap.


class Pair(NamedTuple):
    name: str
    reference: Path
    restored: Path


@dataclasses.dataclass(frozen=True)
class Scores:
    """Each restored file's scores by metric ("sdr" and "onsets" are None without a gap), and FAD."""

    files: dict[str, dict[str, float | None]]
    fad: float | None = None
    embedding: str | None = None

    @property
    def means(self) -> dict[str, float | None]:
        """Each metric's mean over the files that have it."""
        rows = list(self.files.values())
        columns = {key: [value for row in rows if (value := row[key]) is not None] for key in rows[0]}
        return {key: statistics.mean(values) if values else None for key, values in columns.items()}

    def markdown(self) -> str:
        def cells(row: dict[str, float | None]) -> list[str]:
            return ["n/a" if v is None else f"{v:z.{3 if key == 'lsd' else 2}f}" for key, v in row.items()]

        header = ["File", *(_TITLES[key] for key in self.means)]
        rows = [[name, *cells(row)] for name, row in self.files.items()]
        if len(rows) > 1:
            rows.append(["mean", *cells(self.means)])
        parts = [Table("Scores", header, rows).markdown()] if self.means else []
        if self.fad is not None:
            parts.append(f"FAD ({self.embedding}): {self.fad:.4g}")
        return "\n\n".join(parts)

    def write_csv(self, path: Location) -> None:
        """A row for each file. FAD belongs to the whole set, so every row repeats it."""
        shared = {} if self.fad is None else {f"fad_{self.embedding}": self.fad}
        header = ["file", *("gap_sdr_db" if key == "sdr" else key for key in self.means), *shared]
        rows = ([name, *row.values(), *shared.values()] for name, row in self.files.items())
        write_csv(Path(path), header, rows)


def score(
    reference: Location,
    restored: Location,
    *,
    gaps: Sequence[Gap | tuple[float, float]] = (),
    gap_list: Location | None = None,
    metrics: Sequence[str] = (),
    embedding: Location | Embed | None = None,
    progress: bool = False,
) -> Scores:
    """Score a file against its reference, or each file of a folder against its namesake in another.

    Gap SDR and onsets cover `gaps` (seconds, in every file) and those of `gap_list`; with neither, where the
    files differ. `metrics` are among "lsd", "sdr", "odg", "mos", "onsets" and "fad". By default all are
    computed, but MOS only if Zimtohrli is installed, and FAD only for folders or if `embedding` is given.
    """
    pairs = _pair_files(Path(reference), Path(restored))
    chosen = _choose(metrics, with_fad=Path(restored).is_dir() or embedding is not None)
    listed = None if gap_list is None else read_gap_list(Path(gap_list))
    damages = []
    for pair in pairs:
        own = [] if listed is None else listed.for_file(pair.reference) or listed.for_file(pair.restored)
        damages.append(_check(pair, [*gaps, *own] if len(gaps) or listed is not None else None))
    embed = load_embedding(embedding or "whisper-tiny") if "fad" in chosen else None

    files, originals, restorations = {}, {}, []
    with Progress("scoring", len(pairs), "files", show=progress and len(pairs) > 1) as bar:
        for pair, damage in zip(pairs, damages, strict=True):
            (clean, rate), (repaired, _) = read_audio(pair.reference), read_audio(pair.restored)
            with _naming(pair):
                files[pair.name] = _score_pair(pair, *as_pair(clean, repaired), rate, damage, chosen)
                if embed is not None:
                    restorations.append(embed(repaired, rate))
                    if pair.reference not in originals:
                        originals[pair.reference] = embed(clean, rate)
            bar.advance()
    return (
        Scores(files) if embed is None else Scores(files, fad(originals.values(), restorations), embed.name)
    )


def _pair_files(reference: Path, restored: Path) -> list[Pair]:
    """Match by path within the folders, allowing for what `cqtdiff inpaint` does to a name's ending."""
    for path in (reference, restored):
        if not path.exists():
            raise InputError(f"{path} does not exist; check the path")
    if reference.is_dir() != restored.is_dir():
        raise InputError(f"only one of {reference} and {restored} is a folder; give two files or two folders")
    if not restored.is_dir():
        return [Pair(restored.name, reference, restored)]
    names = set(_names(reference, without=restored))
    by_stem: dict[Path, list[Path]] = {}
    for name in sorted(names):
        by_stem.setdefault(name.with_suffix(""), []).append(name)
    pairs = []
    for name in _names(restored, without=reference):
        found: list[Path] = []
        for stem in (name.stem, re.sub(r"(?<=.)\.take\d+$", "", name.stem)):
            exact = [n for n in (name.with_name(stem + name.suffix), name.with_name(stem)) if n in names]
            found = found or exact[:1] or by_stem.get(name.with_name(stem), [])
        if len(found) != 1:
            problem = "several references" if found else "no reference"
            raise InputError(f"{restored / name} has {problem} in {reference}; give the two the same name")
        pairs.append(Pair(name.as_posix(), reference / found[0], restored / name))
    if unused := sorted({reference / name for name in names} - {pair.reference for pair in pairs}):
        message = f"references with no restoration are left out: {len(unused)}, the first being {unused[0]}"
        warnings.warn(message, stacklevel=3)
    return pairs


def _names(folder: Path, without: Path) -> list[Path]:
    """The recordings in `folder`, relative to it, but for those of the other folder if that lies inside."""
    names = [path.relative_to(folder) for path in find_audio(folder)]
    if folder.resolve() in without.resolve().parents:
        inner = without.resolve().relative_to(folder.resolve())
        names = [name for name in names if not name.is_relative_to(inner)]
    if not names:
        raise InputError(f"{folder} holds no audio files; give a folder of recordings")
    return names


def _choose(metrics: Sequence[str], with_fad: bool) -> set[str]:
    known = [*_TITLES, "fad"]
    chosen = {metrics} if isinstance(metrics, str) else set(metrics)
    if unknown := sorted(chosen.difference(known)):
        raise InputError(f"there is no metric {unknown[0]!r}; choose from {', '.join(known)}")
    chosen = chosen or set(known if with_fad else _TITLES)
    if "mos" in chosen:
        try:
            require_zimtohrli()
        except InputError as error:
            if metrics:
                raise
            warnings.warn(str(error), stacklevel=3)
            chosen.remove("mos")
    return chosen


@contextlib.contextmanager
def _naming(pair: Pair) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{pair.name}: {error}") from error


def _check(pair: Pair, gaps: Sequence[Gap | tuple[float, float]] | None) -> Damage | None:
    """Stop on a pair that can't be compared, before any is scored."""
    with open_audio(pair.reference) as reference, open_audio(pair.restored) as restored:
        layouts = [f"{r.frames} frames × {r.channels} at {r.sample_rate} Hz" for r in (reference, restored)]
        if layouts[0] != layouts[1]:
            raise InputError(
                f"{pair.reference} has {layouts[0]}, but {pair.restored} has {layouts[1]}; "
                "give aligned files of one length, channel count and rate"
            )
        with _naming(pair):
            return None if gaps is None else locate_damage(reference, gaps)


def _score_pair(
    pair: Pair, reference: Audio, restored: Audio, rate: int, damage: Damage | None, chosen: set[str]
) -> dict[str, float | None]:
    @functools.cache
    def gaps() -> np.ndarray:
        in_gap = _differing(reference, restored, rate) if damage is None else ~damage.known(0, len(reference))
        if damage is None and in_gap.mean(axis=0).max() > 0.5:
            warnings.warn(
                f"{pair.name} differs from its reference in most samples, so its gap SDR is not that of gaps "
                "alone; give them with --gap or --gaps",
                stacklevel=1,
            )
        return in_gap

    functions = {
        "lsd": lambda: lsd(reference, restored),
        "sdr": lambda: gap_sdr(reference, restored, gaps()) if gaps().any() else None,
        "odg": lambda: odg(reference, restored, rate),
        "mos": lambda: mos(reference, restored, rate),
        "onsets": lambda: onset_correlation(reference, restored, gaps(), rate) if gaps().any() else None,
    }
    return {key: function() for key, function in functions.items() if key in chosen}


def _differing(reference: Audio, restored: Audio, rate: int) -> Bool[np.ndarray, "frames channels"]:
    differing = reference != restored
    for channel in differing.T:
        between = runs_of(channel).ravel()[1:-1].reshape(-1, 2)
        for start, stop in between[between[:, 1] - between[:, 0] <= _CHANCE_MATCH_SECONDS * rate]:
            channel[start:stop] = True
    return differing
