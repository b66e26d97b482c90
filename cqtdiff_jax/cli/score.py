"""`cqtdiff score`: restored recordings against their references."""

import argparse
import sys
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("reference", type=Path, metavar="REFERENCE", help="an undamaged recording, or a folder of them")
    add("restored", type=Path, metavar="RESTORED", help="its restoration, or a folder with the same names")
    add("--csv", type=Path, metavar="FILE", help="also write the scores here, a row for each file")
    add("--overwrite", action="store_true", help="replace the CSV file if it exists")
    add("--quiet", action="store_true", help="show no progress")

    add = parser.add_argument_group(
        "gaps, for SDR and onsets (where the files differ, if none are given)"
    ).add_argument
    add(
        "--gap",
        nargs=2,
        action="append",
        metavar=("START", "END"),
        help="as 83.25 (seconds), 1:23.250, 83250ms or 3996000samples; repeatable",
    )
    add("--gaps", type=Path, metavar="FILE", help="a list of gaps, as `cqtdiff inpaint` takes")

    add = parser.add_argument_group("metrics").add_argument
    add(
        "--metric",
        action="append",
        metavar="NAME",
        help="lsd, sdr, odg, mos, onsets or fad; repeat for several (default: all, but fad only for folders)",
    )
    add(
        "--embedding",
        metavar="NAME_OR_PATH",
        help="for FAD: whisper-tiny (the default), VGGish's .pth file, or FILE.py:FUNCTION",
    )


def run(args: argparse.Namespace) -> None:
    from cqtdiff_jax.atomic import refuse_existing
    from cqtdiff_jax.damage.lists.typed import typed_gaps
    from cqtdiff_jax.errors import InputError
    from cqtdiff_jax.evaluation.score import score

    if args.csv:
        inputs = [path.resolve() for path in (args.reference, args.restored, args.gaps) if path]
        if args.csv.resolve() in inputs:
            raise InputError(f"{args.csv} is an input, which is never overwritten; choose another name")
        refuse_existing(args.csv, args.overwrite)
    scores = score(
        args.reference,
        args.restored,
        gaps=typed_gaps(args.gap or []).for_file(args.reference),
        gap_list=args.gaps,
        metrics=args.metric or (),
        embedding=args.embedding,
        progress=not args.quiet,
    )
    if args.csv:
        scores.write_csv(args.csv)
    encoding = sys.stdout.encoding or "utf-8"
    print(scores.markdown().encode(encoding, "backslashreplace").decode(encoding))
