"""`cqtdiff detect`: list a recording's damage as Audacity labels."""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from cqtdiff_jax.damage.kinds import FINDABLE, parse_find
from cqtdiff_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="FILE", help="the recording to search")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="LABELS", help="write the labels here (default: standard output)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace LABELS if it exists")
    add_find_argument(parser)
    parser.epilog = (
        "Check the labels in Audacity (File > Import > Labels), then pass them to `cqtdiff inpaint --gaps`."
    )


def add_find_argument(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--find",
        action="append",
        metavar="KINDS",
        help=f"also search for {', '.join(FINDABLE)} or all, as in --find clicks,splices",
    )


def count_kinds(labels: Iterable[str], other: str) -> str:
    """As in "2 dropouts, 1 click", where `other` names all that is not searched for on request."""
    counts = Counter(label if label in FINDABLE.values() else other for label in labels)
    names = [name for name in (other, *FINDABLE.values()) if counts[name]]
    return ", ".join(f"{counts[name]} {name}{'s' * (counts[name] > 1)}" for name in names)


def run(args: argparse.Namespace) -> None:
    from cqtdiff_jax.atomic import refuse_existing, write_text
    from cqtdiff_jax.audio import open_audio
    from cqtdiff_jax.damage.detect.dropouts import detect_gaps
    from cqtdiff_jax.damage.lists.reading import format_labels

    find = parse_find(args.find)
    if args.output:
        if os.path.exists(args.output) and os.path.exists(args.input) and args.output.samefile(args.input):
            raise InputError(f"{args.output} is the input; choose another name for the labels")
        refuse_existing(args.output, args.overwrite)
    with open_audio(args.input) as recording:
        gaps = detect_gaps(recording, find=find, show_progress=True)
    if args.output:
        write_text(args.output, format_labels(gaps))
    else:
        sys.stdout.write(format_labels(gaps))
        sys.stdout.flush()
    found = count_kinds((gap.label for gap in gaps), "dropout") or "no " + ", ".join(["dropouts", *find])
    print(f"{args.input}: {found} found", file=sys.stderr)
