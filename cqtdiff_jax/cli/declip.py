"""`cqtdiff declip`"""

import argparse
from typing import TYPE_CHECKING

from cqtdiff_jax.cli import files, inpaint

if TYPE_CHECKING:
    from cqtdiff_jax.files.report import FileOutcome


def add_arguments(parser: argparse.ArgumentParser) -> None:
    files.add_file_arguments(parser)
    add = parser.add_argument_group("clipping").add_argument
    add(
        "--level",
        type=float,
        metavar="X",
        help="samples this far from 0 are clipped; full scale is 1 (default: each channel's flat tops)",
    )
    add(
        "--gain",
        type=float,
        default=0.0,
        metavar="DB",
        help="turn the whole recording down, as in --gain -6, to make room for the restored peaks",
    )
    add("--seed", type=int, default=0, metavar="N", help="for a model's noise (default: 0)")
    inpaint.add_model_arguments(parser, default=None)
    files.add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from cqtdiff_jax.files.outputs import Layout
    from cqtdiff_jax.repair.declipping import declipper

    settings = {name: getattr(args, name) for name in ("variant", "steps", "dtype", "batch_size")}
    repairer = declipper(args.model, level=args.level, gain_db=args.gain, **settings)
    return files.run_batch(args, Layout(args.inputs, args.output), repairer, None, _describe)


def _describe(outcome: "FileOutcome") -> str:
    if not outcome.gaps:
        return "no clipping found (--level names it)"
    count = len(outcome.gaps)
    return f"declipped {count} passage{'s' * (count > 1)}"
