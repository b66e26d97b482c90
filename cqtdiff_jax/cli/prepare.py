"""`cqtdiff prepare`"""

import argparse
import warnings
from pathlib import Path

from cqtdiff_jax.cli.train import add_overrides


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="the recordings, as `train --data` takes them")
    add(
        "-o", "--output", type=Path, required=True, metavar="DATASET", help="a folder; a run in it is resumed"
    )
    add("--config", required=True, help="the config to be trained, for its rate, layout and weights")
    add(
        "--shard", default="0/1", metavar="I/N", help="be task I (from 0) of N; 'auto' asks Slurm or Open MPI"
    )
    add_overrides(parser)


def run(args: argparse.Namespace) -> None:
    from cqtdiff_jax.files.shards import parse_shard
    from cqtdiff_jax.training.config import load_config
    from cqtdiff_jax.training.prepare import prepare

    manifest = prepare(
        load_config(args.config, args.overrides), args.folder, args.output, parse_shard(args.shard)
    )
    if manifest is None:
        print("This task's shards are done; the last task writes the manifest")
        return
    for name, reason in manifest["left_out"]:
        warnings.warn(f"left out {name}: {reason}", stacklevel=1)
    train, held_out = (manifest["seconds"][split] / 60 for split in ("train", "held_out"))
    print(
        f"Wrote {args.output}: {len(manifest['train'])} files ({train:.1f} min) to train on, "
        f"{held_out:.1f} min held out, {len(manifest['left_out'])} files left out; "
        f"model.sigma_data={manifest['sigma_data']:.4g}"
    )
