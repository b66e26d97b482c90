"""`cqtdiff detect`: list a recording's damage as Audacity labels."""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from cqtdiff_jax.cli.files import add_track_argument, each_track
from cqtdiff_jax.damage.kinds import FINDABLE, MAX_SENSITIVITY, SENSITIVITY, check_sensitivity, parse_find
from cqtdiff_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", metavar="FILE", help="the recording or video to search, or - for standard input"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="LABELS", help="write the labels here (default: standard output)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace LABELS if it exists")
    add_find_argument(parser)
    add_track_argument(parser)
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
    parser.add_argument(
        "--sensitivity",
        type=float,
        default=SENSITIVITY,
        metavar="N",
        help=f"for clicks, from 0 to {MAX_SENSITIVITY:g}; higher finds more (default: {SENSITIVITY:g})",
    )


def count_kinds(labels: Iterable[str], other: str) -> str:
    """As in "2 dropouts, 1 click", where `other` names all that is not searched for on request."""
    counts = Counter(label if label in FINDABLE.values() else other for label in labels)
    names = [name for name in (other, *FINDABLE.values()) if counts[name]]
    return ", ".join(f"{counts[name]} {name}{'s' * (counts[name] > 1)}" for name in names)


def run(args: argparse.Namespace) -> None:
    from cqtdiff_jax.atomic import refuse_existing, write_text
    from cqtdiff_jax.damage.detect.dropouts import detect_gaps
    from cqtdiff_jax.damage.lists.reading import format_labels

    find, output = parse_find(args.find), None if str(args.output) == "-" else args.output
    sensitivity = check_sensitivity(args.sensitivity, find)
    if output:
        if os.path.exists(output) and os.path.exists(args.input) and output.samefile(args.input):
            raise InputError(f"{output} is the input; choose another name for the labels")
        refuse_existing(output, args.overwrite)
    labels, counts = "", []
    for name, recording in each_track(args.input, args.track):
        gaps = detect_gaps(recording, find=find, sensitivity=sensitivity, show_progress=True)
        found = count_kinds((gap.label for gap in gaps), "dropout") or "no " + ", ".join(["dropouts", *find])
        counts.append(f"{name}: {found} found")
        if recording.tracks > 1 and gaps:
            gaps = [gap._replace(label=f"{gap.label}, track {recording.track + 1}") for gap in gaps]
        labels += format_labels(gaps)
    if output:
        write_text(output, labels)
    else:
        sys.stdout.write(labels)
        sys.stdout.flush()
    print("\n".join(counts), file=sys.stderr)
