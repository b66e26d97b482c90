"""`cqtdiff demo`"""

import argparse
from pathlib import Path

from cqtdiff_jax.cli.inpaint import add_method_arguments, repairer_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default="cqtdiff-demo", metavar="FOLDER", help="default: %(default)s"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace files that the demo did not write")
    add_method_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from cqtdiff_jax.files.demo import CREDIT, GAPS, run_demo

    repairer = repairer_from(args)
    lengths = " and ".join(f"{1000 * (end - start):.0f}" for start, end in GAPS)
    print(f"Repairing gaps of {lengths} ms in {CREDIT}.", flush=True)
    for path in run_demo(args.output, repairer, args.seed, args.overwrite):
        print(f"Wrote {path}")
