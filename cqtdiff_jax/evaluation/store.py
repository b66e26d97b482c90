"""Fills and scores on disk, filed under what made them, so that a run resumes and nothing is mixed.

cqtdiff-results.json                the format's version, the seed and the excerpts
store/SYSTEM/system.json            its name, and the hashes of its weights and variant
store/SYSTEM/GAPms/EXCERPT.npz      the samples that the fill changed
store/SYSTEM/GAPms/scores.json      by excerpt, and by set of excerpts for FAD
"""

import dataclasses
import json
import shutil
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import filelock
import numpy as np
from jaxtyping import Float

from cqtdiff_jax.atomic import atomic_path, refuse_existing, write_text
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.excerpts import MANIFEST, Excerpt
from cqtdiff_jax.evaluation.systems import NO_SEARCH, System
from cqtdiff_jax.inference.windows import is_wild

FORMAT_VERSION = 1
_LOUDEST_SCORED = 1000  # Times the peak of the excerpt. The models of hearing overflow far beyond it.
_REMEDY = "choose another output folder, or pass --overwrite to replace them"


class Item(NamedTuple):
    """One excerpt with gaps of one length, as one system fills it."""

    system: System
    gap_ms: float
    excerpt: Excerpt


def _read_json(path: Path, *keys: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError:
        content = None
    if not isinstance(content, dict) or not all(key in content for key in keys):
        raise InputError(f"{path} is damaged; restore or delete it, and run the command again")
    return content


def _write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=1) + "\n")


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if (version := _read_json(path, "format_version")["format_version"]) != FORMAT_VERSION:
        raise InputError(f"{folder} holds results in format {version}; upgrade cqtdiff-jax to read them")
    return _read_json(path, "kind", "control", "seed", "excerpts")


def refuse_mixed_folders(recordings: Path, output: Path) -> None:
    """A folder of results is passed over in the search for recordings, so it cannot be where they are."""
    if recordings.resolve().is_relative_to(output.resolve()):
        raise InputError(f"the recordings lie in the output folder, {output}; choose another with -o")


@dataclasses.dataclass(frozen=True)
class Store:
    folder: Path
    seed: int

    @classmethod
    def existing(cls, folder: Path, seed: int) -> Self:
        """Open an earlier run's folder, to read its fills."""
        if not (folder / MANIFEST).is_file():
            raise InputError(f"{folder} holds no results; give the output folder of `cqtdiff evaluate`")
        if (used := _read_manifest(folder)["seed"]) != seed:
            raise InputError(f"{folder} holds results for seed {used}; pass --seed {used} to use them")
        return cls(folder, seed)

    def exclusively(self) -> filelock.BaseFileLock:
        """Held by a task of several while it makes the folder ready, and while it scores and reports."""
        self.folder.mkdir(parents=True, exist_ok=True)
        return filelock.FileLock(self.folder / ".lock")

    def claim(
        self, kind: str, excerpts: Sequence[Excerpt], systems: Sequence[System], overwrite: bool
    ) -> None:
        """Make the folder ready. What disagrees with this run is refused, or with `overwrite` deleted."""
        listed = {e.id: {"file": e.file, "start_seconds": e.start_seconds} for e in excerpts}
        control = systems[0].id  # The system that repairs nothing stands for the kind of damage.
        stale: list[Path] = []

        def conflict(cause: str, paths: Sequence[Path] = ()) -> None:
            if not overwrite:
                raise InputError(f"{self.folder} holds {cause}; {_REMEDY}")
            stale.extend(paths)

        refuse_existing(self.folder / MANIFEST, overwrite=True)
        stored = self.systems()
        if (self.folder / MANIFEST).exists():
            manifest = _read_manifest(self.folder)
            earlier = manifest["excerpts"]
            if manifest["kind"] != kind:
                conflict(f"the files of another command, {manifest['kind']}")
            if manifest["control"] != control:
                conflict("results for another kind of damage", [self._home(system) for system in stored])
            elif manifest["seed"] != self.seed:
                conflict(f"results for seed {manifest['seed']}", [self._home(system) for system in stored])
            elif earlier.keys() >= listed.keys():
                listed = earlier | listed
            elif not earlier.keys() <= listed.keys():
                gone = earlier.keys() - listed.keys()
                fills = [path for path in self.folder.glob("store/*/*ms/*.npz") if path.stem in gone]
                conflict(f"results for other audio, such as from {earlier[min(gone)]['file']}", fills)
        elif self.folder.is_dir() and any(not path.name.startswith(".") for path in self.folder.iterdir()):
            conflict("other files", [self._home(system) for system in stored])

        names, ids = {system.name for system in systems}, {system.id for system in systems}
        for old in stored:
            # The same model with and without the search may share a folder, and `_register` names them apart.
            twins = {old.id_without_search} & ids or {old.id} & {
                system.id_without_search for system in systems
            }
            if old.name in names and old.id not in ids and not twins:
                conflict(f"results for {old.name} with other weights or another variant", [self._home(old)])

        for path in stale:
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
        manifest = {"format_version": FORMAT_VERSION, "kind": kind, "control": control}
        _write_json(self.folder / MANIFEST, manifest | {"seed": self.seed, "excerpts": listed})
        self._register(systems)

    def _register(self, systems: Sequence[System]) -> None:
        releases = {old.id: old.release for old in self.systems()}
        every = {system.id: system for system in (*self.systems(), *systems)}
        twins = {
            system.id_without_search for system in every.values() if system.id_without_search != system.id
        }
        for system in (*systems, *(every[id] for id in twins & every.keys() - {s.id for s in systems})):
            if system.id in twins:
                system = dataclasses.replace(system, name=system.name.removesuffix(NO_SEARCH) + NO_SEARCH)
            release = releases.get(system.id, system.release)
            if release != system.release:
                warnings.warn(
                    f"{system.name} was run by cqtdiff-jax {release}; "
                    f"delete {self._home(system)} to run it anew",
                    stacklevel=2,
                )
            record = {"name": system.name, "settings": system.settings, "release": release}
            _write_json(self._home(system) / "system.json", record)

    def systems(self) -> list[System]:
        """All that have been run here. They hold no model, so they can be scored but not run."""
        paths = sorted(self.folder.glob("store/*/system.json"))
        records = ((path, _read_json(path, "name", "settings", "release")) for path in paths)
        return [System(r["name"], path.parent.name, r["settings"], r["release"]) for path, r in records]

    def _home(self, system: System) -> Path:
        return self.folder / "store" / system.id

    def _fill_path(self, item: Item) -> Path:
        return self._home(item.system) / f"{item.gap_ms:g}ms" / f"{item.excerpt.id}.npz"

    def has_fill(self, item: Item) -> bool:
        return self._fill_path(item).exists()

    def save_fill(self, item: Item, restored: Float[np.ndarray, " length"]) -> None:
        """Only what differs from the damaged excerpt is kept, as float32."""
        scores = self.scores(item.system, item.gap_ms)
        # Scores must not outlive the fill that earned them.
        kept = {key: value for key, value in scores.items() if item.excerpt.id not in key}
        if len(kept) < len(scores):
            self.save_scores(item.system, item.gap_ms, kept)
        with np.errstate(over="ignore"):
            samples = restored.astype(np.float32)
        changed = samples != item.excerpt.damaged(item.gap_ms)
        with atomic_path(self._fill_path(item)) as partial, open(partial, "wb") as file:
            np.savez_compressed(file, changed=np.packbits(changed), samples=samples[changed])

    def restored(self, item: Item) -> Float[np.ndarray, " length"]:
        """What is not finite reads as silence, so that a fill that blew up can still be scored."""
        audio = np.nan_to_num(self._stored_fill(item), posinf=0, neginf=0)
        ceiling = _LOUDEST_SCORED * np.abs(item.excerpt.samples).max()
        return audio.clip(-ceiling, ceiling)

    def blown_up(self, item: Item) -> int:
        """The number of gaps whose fill is not finite, or far louder than the whole excerpt."""
        audio, reference = self._stored_fill(item), item.excerpt.reference()
        return sum(is_wild(audio[start:stop], reference) for start, stop in item.excerpt.spans(item.gap_ms))

    def _stored_fill(self, item: Item) -> Float[np.ndarray, " length"]:
        audio, path = item.excerpt.damaged(item.gap_ms), self._fill_path(item)
        try:
            with open(path, "rb") as file, np.load(file) as fill:
                audio[np.unpackbits(fill["changed"], count=len(audio)).astype(bool)] = fill["samples"]
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError):
            raise InputError(f"{path} is damaged; delete it, and run the command again") from None
        return audio

    def _scores_path(self, system: System, gap_ms: float) -> Path:
        return self._home(system) / f"{gap_ms:g}ms" / "scores.json"

    def scores(self, system: System, gap_ms: float) -> dict[str, dict[str, Any]]:
        """By the ids of the excerpts scored, joined with spaces, and then by metric."""
        path = self._scores_path(system, gap_ms)
        return _read_json(path) if path.exists() else {}

    def save_scores(self, system: System, gap_ms: float, scores: dict[str, dict[str, Any]]) -> None:
        _write_json(self._scores_path(system, gap_ms), scores)
