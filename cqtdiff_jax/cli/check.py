"""cqtdiff check"""

import argparse
import sys

from cqtdiff_jax.accelerators import DTYPES
from cqtdiff_jax.cli.train import add_host_arguments, join_hosts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--workdir", metavar="DIR", help="try a save in this folder or gs://BUCKET/NAME; a run in it is kept"
    )
    parser.add_argument(
        "--dtype",
        choices=DTYPES,
        default="auto",
        help="the arithmetic to time, and to check beside float32 (default: auto)",
    )
    add_host_arguments(parser)


def run(args: argparse.Namespace) -> int:
    import jax

    from cqtdiff_jax.check.report import check
    from cqtdiff_jax.training import hosts

    if (platforms := jax.config.values["jax_platforms"]) and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")  # The reference needs it.

    def progress(name: str) -> None:
        if hosts.is_first():
            print(f"Checking: {name}", file=sys.stderr, flush=True)

    with hosts.watching():
        join_hosts(args)
        report, passed = check(args.dtype, args.workdir, progress)
    if hosts.is_first():
        print(report)
    return 0 if passed else 1
