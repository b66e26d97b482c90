"""`cqtdiff detect`: list a recording's dropouts as Audacity labels."""

import argparse
import os
import sys
from pathlib import Path

from cqtdiff_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="FILE", help="the recording to search")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="LABELS", help="write the labels here (default: standard output)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace LABELS if it exists")
    parser.epilog = (
        "Check the labels in Audacity (File > Import > Labels), then pass them to `cqtdiff inpaint --gaps`."
    )


def run(args: argparse.Namespace) -> None:
    from cqtdiff_jax.atomic import refuse_existing, write_text
    from cqtdiff_jax.audio import open_audio
    from cqtdiff_jax.damage.detect.dropouts import detect_gaps
    from cqtdiff_jax.damage.lists.reading import format_labels

    if args.output:
        if os.path.exists(args.output) and os.path.exists(args.input) and args.output.samefile(args.input):
            raise InputError(f"{args.output} is the input; choose another name for the labels")
        refuse_existing(args.output, args.overwrite)
    with open_audio(args.input) as recording:
        gaps = detect_gaps(recording, show_progress=True)
    if args.output:
        write_text(args.output, format_labels(gaps))
    else:
        sys.stdout.write(format_labels(gaps))
        sys.stdout.flush()
    print(f"{args.input}: {len(gaps) or 'no'} dropout{'' if len(gaps) == 1 else 's'} found", file=sys.stderr)
