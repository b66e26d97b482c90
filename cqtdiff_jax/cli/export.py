"""cqtdiff export"""

import argparse
import tempfile
from pathlib import Path

from cqtdiff_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "workdir",
        metavar="WORKDIR",
        help="a training workdir (a folder or gs://...), its checkpoints/STEP, or any other model",
    )
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="MODEL.safetensors",
        help="the file to write, which may be gs://...",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace that file if it exists")


def run(args: argparse.Namespace) -> None:
    import jax

    from cqtdiff_jax.atomic import refuse_existing
    from cqtdiff_jax.models import load_model, save_model
    from cqtdiff_jax.models.storage.buckets import is_url, locate, reaching

    jax.config.update("jax_platforms", "cpu")  # A run may hold the chips, and a TPU takes one process.
    if is_url(args.output):
        target = locate(args.output)
        with reaching(target), tempfile.TemporaryDirectory() as folder:
            if target.exists() and (target.is_dir() or not args.overwrite):
                raise InputError(f"{target} exists; choose another name, or for a file pass --overwrite")
            save_model(load_model(args.workdir), copy := Path(folder, target.name))
            target.write_bytes(copy.read_bytes())
    else:
        refuse_existing(args.output, args.overwrite)
        save_model(load_model(args.workdir), args.output)
    print(f"Wrote {args.output}; use it with --model")
