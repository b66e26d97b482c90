"""Opening the audio to train on: a folder of recordings, or a data set from `cqtdiff prepare`."""

import json
import os
import warnings
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models import ModelConfig
from cqtdiff_jax.models.recipes import recipe_of
from cqtdiff_jax.models.storage.buckets import is_url, locate, reaching
from cqtdiff_jax.training.array_records import Placement, ShardReader
from cqtdiff_jax.training.corpus import Corpus, Track, open_corpora
from cqtdiff_jax.training.layouts import split_files

MANIFEST, SHARDS = "cqtdiff-dataset.json", "shards"
FORMAT, VERSION = "cqtdiff-dataset", 1
_LEVEL_TOLERANCE = 1.5  # The factor by which the audio's RMS may differ from σ_data without a warning.

Location = str | os.PathLike[str]


def check_data(data: Location, config: ConfigDict) -> None:
    """Refuse at little cost what is neither a data set nor a folder of audio."""
    if not _is_prepared(data):
        split_files(Path(data), config.data.layout)


def open_data(data: Location, config: ConfigDict) -> tuple[Corpus, Corpus | None]:
    """The audio to train on, and the audio that is held out, if there is any."""
    if not _is_prepared(data):
        return open_corpora(Path(data), config.data, config.model.length / config.model.sample_rate)
    if config.data.held_out:
        raise InputError(f"{data} has its own held-out audio; set data.held_out for `cqtdiff prepare` alone")
    manifest = read_manifest(locate(data))
    if (rate := manifest["sample_rate"]) != config.model.sample_rate:
        raise InputError(
            f"{data} is prepared at {rate} Hz, and the model needs {config.model.sample_rate} Hz; "
            "run `cqtdiff prepare` with this config, into another folder"
        )
    try:
        _check_level(data, manifest["sigma_data"], config)
        return corpora_of(locate(data), manifest, config.data)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise error if isinstance(error, InputError) else _damaged(locate(data)) from None


def _check_level(data: Location, measured: float | None, config: ConfigDict) -> None:
    model = ModelConfig.from_dict(config.model.to_dict())
    if not measured or not recipe_of(model).trains_at_the_recorded_level:
        return
    if not 1 / _LEVEL_TOLERANCE < measured / model.sigma_data < _LEVEL_TOLERANCE:
        warnings.warn(
            f"{data} has an RMS of {measured:.4g}, but the model expects {model.sigma_data:.4g}; "
            f"for a new model, set model.sigma_data={measured:.4g}",
            stacklevel=2,
        )


def corpora_of(dataset: Path, manifest: dict[str, Any], data: ConfigDict) -> tuple[Corpus, Corpus | None]:
    """The config's `data.weights` take the place of the manifest's."""
    placements = {Path(SHARDS, name): Placement(*place) for name, *place in manifest["shards"]}
    read, paths, rate = ShardReader(dataset, placements).read, list(placements), manifest["sample_rate"]
    train, held_out = (
        [Track(paths[shard], name, rate, start, stop) for name, shard, start, stop in manifest[split]]
        for split in ("train", "held_out")
    )
    weights, power = data.weights or manifest["weights"], data.duration_power
    corpus = Corpus(train, weights, power, data.speed_range, data.silence_db, read)
    corpus.is_remote = is_url(dataset)
    return corpus, Corpus(held_out, (), power, silence_db=data.silence_db, read=read) if held_out else None


def read_manifest(dataset: Path) -> dict[str, Any]:
    with reaching(dataset):
        content = (dataset / MANIFEST).read_bytes()
    try:
        manifest = json.loads(content)
        is_newer = manifest["version"] > VERSION
        whole = manifest["format"] == FORMAT and (is_newer or (manifest["sample_rate"] and manifest["train"]))
    except (ValueError, KeyError, TypeError):
        whole = False
    if not whole:
        raise _damaged(dataset)
    if is_newer:
        raise InputError(f"{dataset} is a data set of version {manifest['version']}; upgrade cqtdiff-jax")
    return manifest


def _damaged(dataset: Path) -> InputError:
    return InputError(f"{dataset / MANIFEST} is damaged; delete it, and run `cqtdiff prepare` again")


def _is_prepared(data: Location) -> bool:
    place = locate(data)
    with reaching(place):
        if (place / MANIFEST).exists():
            return True
    if is_url(data):
        raise InputError(
            f"{data} has no {MANIFEST}; run `cqtdiff prepare`, and copy its folder to the bucket"
        )
    if any(place.glob(f"{SHARDS}/*.array_record")):
        raise InputError(f"{data} is not finished; run `cqtdiff prepare` again, with every --shard")
    return False
