"""How many `musicnet` windows the training loader delivers for each second of CPU time.

python scripts/benchmarks/benchmark_loader.py    # recordings, and a prepared data set
unshare --map-root-user --net python scripts/benchmarks/benchmark_loader.py --bucket

With --bucket, the data set is in the tests' emulator, 50 ms away.
"""

import argparse
import json
import multiprocessing
import resource
import runpy
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

from cqtdiff_jax.files.shards import Shard
from cqtdiff_jax.training.config import load_config
from cqtdiff_jax.training.dataset import MANIFEST, open_data, read_manifest
from cqtdiff_jax.training.loader import Share, open_batches
from cqtdiff_jax.training.prepare import prepare

FORMATS = [  # suffix, rate, channels, subtype
    ("wav", 44100, 1, "FLOAT"),
    ("wav", 44100, 2, "PCM_16"),
    ("wav", 48000, 2, "PCM_24"),
    ("flac", 44100, 2, "PCM_16"),
]


_CONFIG = ["data.layout=folder", "steps=250"]
_HOURS, _TRACK_SECONDS, _TRACKS_A_SHARD = 10_000, 180, 50


def measure(what: str, data: str | Path) -> None:
    config = load_config("musicnet", _CONFIG)
    corpus, _ = open_data(data, config)
    cpu, wall = time.process_time(), time.monotonic()  # CPU time is of all threads.
    with open_batches(corpus, config, Share(config.batch_size), 0) as batches:
        windows = sum(config.batch_size for _ in batches)
    cpu, wall = time.process_time() - cpu, time.monotonic() - wall
    print(f"{what}: {windows / cpu:.0f} windows a second per core, {windows / wall:.0f} a second in all")


def measure_start(dataset: Path) -> None:
    """Open a manifest that describes many hours. No shard is read, so none need exist."""
    manifest, frames = read_manifest(dataset), _TRACK_SECONDS * 44100
    places = [divmod(number, _TRACKS_A_SHARD) for number in range(_HOURS * 3600 // _TRACK_SECONDS)]
    manifest["train"] = [[f"{n:05d}/track {i}.mp3", n, i * frames, (i + 1) * frames] for n, i in places]
    manifest["shards"] = [[f"{n}.array_record", 0, 0] for n in range(places[-1][0] + 1)]
    (dataset / MANIFEST).write_text(json.dumps(manifest))
    config, started = load_config("musicnet", _CONFIG), time.process_time()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    corpus, _ = open_data(dataset, config)
    _ = corpus.fingerprint
    seconds, added = (
        time.process_time() - started,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before,
    )
    print(f"{corpus.seconds / 3600:.0f} hours in {len(places)} files: {seconds:.1f} s, {added >> 10} MB")


def write_noise(folder: Path, suffix: str, rate: int, channels: int, subtype: str) -> Path:
    folder.mkdir()
    for number in range(4):
        noise = np.random.default_rng(number).normal(0, 0.05, (60 * rate, channels))
        soundfile.write(folder / f"{number}.{suffix}", noise, rate, subtype)
    return folder


def measure_bucket(dataset: Path) -> None:
    tools = runpy.run_path(str(Path(__file__).parents[2] / "tests/training/storage_emulator.py"))
    emulator = tools["start_in_isolation"]()
    emulator.delay = 0.05
    emulator.objects = {f"data/{p.relative_to(dataset)}": (1, p.read_bytes()) for p in dataset.rglob("*.*")}
    multiprocessing.get_context("fork").Process(target=emulator.serve_forever, daemon=True).start()
    measure("prepared, in a bucket", "gs://bucket/data")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--bucket", action="store_true")
    in_bucket = parser.parse_args().bucket
    with tempfile.TemporaryDirectory() as name:
        source, dataset = write_noise(Path(name, "source"), *FORMATS[-1]), Path(name, "dataset")
        prepare(load_config("musicnet", _CONFIG), source, dataset, Shard())
        if in_bucket:
            measure_bucket(dataset)
        else:
            measure("prepared", dataset)
            measure_start(dataset)
            for number, form in enumerate(FORMATS):
                measure(
                    "{}, {} Hz, {} channels, {}".format(*form), write_noise(Path(name, str(number)), *form)
                )
