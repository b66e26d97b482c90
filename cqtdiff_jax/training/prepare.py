"""Decoding and resampling a folder of recordings once, into the shards and the manifest of a data set."""

import hashlib
import json
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import soxr
from jaxtyping import Float
from ml_collections import ConfigDict

from cqtdiff_jax.atomic import atomic_path, refuse_existing, write_text
from cqtdiff_jax.audio.reading import open_quietly
from cqtdiff_jax.audio.recording import Recording, block_ranges
from cqtdiff_jax.cores import CORES
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.shards import Shard
from cqtdiff_jax.models.storage.buckets import is_url
from cqtdiff_jax.progress import Progress
from cqtdiff_jax.training.array_records import RECORD_FRAMES, encode_record, placement_in
from cqtdiff_jax.training.corpus import Track, first_wild_sample, hold_out, split_folder
from cqtdiff_jax.training.dataset import FORMAT, MANIFEST, SHARDS, VERSION, corpora_of, read_manifest
from cqtdiff_jax.training.sigma_data import rms_of_windows

# A shard takes this much of the source, or less if the corpus would give too few to keep all cores busy.
_MOST_BYTES, _LEAST_BYTES, _FEW_SHARDS = 256 << 20, 8 << 20, 256
_WINDOWS_FOR_SIGMA = 1000


class _File(NamedTuple):
    path: Path
    name: str
    split: str


def prepare(config: ConfigDict, folder: Path, dataset: Path, task: Shard) -> dict[str, Any] | None:
    """Write this task's missing shards. Return the manifest, or None while others are missing."""
    if is_url(dataset):
        raise InputError("a data set is written to a folder; copy that to the bucket afterwards")
    if dataset.resolve() == folder.resolve():
        raise InputError(f"{dataset} holds the recordings; give the data set a folder of its own")
    refuse_existing(dataset / MANIFEST, overwrite=True)
    rate = config.model.sample_rate
    plan = _plan(folder, config.data, rate)
    if (dataset / MANIFEST).exists() and read_manifest(dataset).get("source") != _digest(list(plan)):
        raise InputError(f"{dataset} was prepared from other audio or at another rate; choose another folder")

    paths = [dataset / SHARDS / name for name in plan]
    todo = [path for path in paths[task.number :: task.hosts] if _index_of(path) is None]
    calls = (joblib.delayed(_write_shard)(path, plan[path.name], rate) for path in todo)
    with (
        Progress("preparing", len(todo), "shards") as progress,
        joblib.Parallel(max(min(CORES, len(todo)), 1), return_as="generator_unordered") as parallel,
    ):
        for problems in parallel(calls):
            for problem in problems:
                warnings.warn(problem, stacklevel=2)
            progress.advance()
    indices = {path.name: index for path in paths if (index := _index_of(path))}
    if len(indices) < len(paths):
        return None
    manifest = _manifest(config, folder, dataset, indices)
    write_text(dataset / MANIFEST, json.dumps(manifest, separators=(",", ":")) + "\n")
    return manifest


def _plan(folder: Path, data: ConfigDict, rate: int) -> dict[str, list[_File]]:
    """Each shard's files. Its name holds a hash of them, so a shard of other audio is never taken for it."""
    train, held_out = split_folder(folder, data)
    files = [
        _File(path, Path(os.path.relpath(path, root)).as_posix(), split)
        for split, root, paths in (("train", folder, train), ("held_out", data.held_out or folder, held_out))
        for path in paths
    ]
    stamps = {file: _stamp(file.path) for file in files}
    target = min(max(sum(size for size, _ in stamps.values()) // _FEW_SHARDS, _LEAST_BYTES), _MOST_BYTES)
    groups: list[list[_File]] = []
    room = 0
    for file in files:
        if room <= 0:
            groups.append([])
            room = target
        groups[-1].append(file)
        room -= stamps[file][0]
    return {
        f"{number:05d}-{_digest([rate, [(*file[1:], stamps[file]) for file in group]])}.array_record": group
        for number, group in enumerate(groups)
    }


def _stamp(path: Path) -> tuple[int, int]:
    try:
        status = path.stat()
    except OSError:  # Its shard names it as left out.
        return 0, 0
    return status.st_size, int(status.st_mtime)


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:12]


def _index_of(shard: Path) -> dict[str, Any] | None:
    """What a finished shard holds."""
    try:
        index = json.loads(shard.with_suffix(".json").read_bytes())
        return index if index["bytes"] == shard.stat().st_size else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _write_shard(shard: Path, files: Sequence[_File], rate: int) -> list[str]:
    """Write a shard and then its index, and return what the user should hear of."""
    from array_record.python.array_record_module import ArrayRecordWriter

    for left in shard.parent.glob(f".{shard.name}.*.partial"):  # What a killed run left.
        left.unlink(missing_ok=True)
    index: dict[str, Any] = {"tracks": [], "left_out": []}
    problems, count = [], 0
    with atomic_path(shard) as partial:
        writer = ArrayRecordWriter(str(partial), "group_size:1,uncompressed")
        try:
            for file in files:
                start, frames = count * RECORD_FRAMES, 0
                try:
                    with open_quietly(file.path) as recording:
                        problems += [f"{file.path}: {problem}" for problem in recording.problems]
                        for samples in _pieces(recording, rate):
                            writer.write(encode_record(count, samples))
                            count, frames = count + 1, frames + len(samples)
                    if not frames:
                        raise InputError("it is empty")
                    index["tracks"].append([file.split, file.name, start, start + frames])
                except InputError as error:
                    index["left_out"].append([file.name, str(error).replace(str(file.path), file.name)])
            writer.close()
        except RuntimeError as error:  # as ArrayRecord reports a full disk
            raise InputError(f"cannot write {shard}: {error}; free some space") from None
        index |= {"placement": placement_in(partial) if count else (0, 0), "bytes": partial.stat().st_size}
    write_text(shard.with_suffix(".json"), json.dumps(index))
    return problems


def _pieces(recording: Recording, rate: int) -> Iterator[Float[np.ndarray, " _frames"]]:
    """The mean of the channels at `rate`, a record at a time. What could not be decoded is NaN."""
    if wild := first_wild_sample(recording):
        raise InputError(f"{wild}; `cqtdiff inpaint` repairs that")
    resampler = soxr.ResampleStream(recording.sample_rate, rate, 1, "float32")
    rest = np.zeros(0, np.float32)
    for start, stop in block_ranges(recording.frames, recording.channels):
        channels = recording.read(start, stop).T
        mono = np.asarray(sum(channels[1:], channels[0]) / len(channels), np.float32)
        for first, last in (recording.holes - start).clip(0):
            mono[first:last] = math.nan
        if recording.sample_rate != rate:
            mono = resampler.resample_chunk(mono, last=stop == recording.frames)
        rest = np.concatenate([rest, mono])
        *whole, rest = np.split(rest, range(RECORD_FRAMES, len(rest), RECORD_FRAMES))
        yield from whole
    if len(rest):
        yield rest


def _manifest(config: ConfigDict, folder: Path, dataset: Path, indices: dict[str, Any]) -> dict[str, Any]:
    rate, numbers = config.model.sample_rate, {name: number for number, name in enumerate(indices)}
    tracks: dict[str, list[Track]] = {"train": [], "held_out": []}
    for shard, index in indices.items():
        for split, name, start, stop in index["tracks"]:
            tracks[split].append(Track(Path(shard), name, rate, start, stop))
    if not tracks["train"]:
        raise InputError(f"{folder} holds no readable audio to train on; give a folder of audio files")
    if not tracks["held_out"]:
        tracks["train"], tracks["held_out"] = hold_out(tracks["train"], config.model.length / rate)
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "source": _digest(list(indices)),
        "sample_rate": rate,
        "sigma_data": None,
        "weights": config.data.weights,
        "seconds": {split: sum(track.seconds for track in own) for split, own in tracks.items()},
        "left_out": [entry for index in indices.values() for entry in index["left_out"]],
        "shards": [[name, *index["placement"]] for name, index in indices.items()],
    } | {
        split: [[t.name, numbers[t.path.name], t.start, t.stop] for t in own] for split, own in tracks.items()
    }
    corpus, _ = corpora_of(dataset, manifest, config.data)
    return manifest | {"sigma_data": rms_of_windows(corpus, config, _WINDOWS_FOR_SIGMA)}
