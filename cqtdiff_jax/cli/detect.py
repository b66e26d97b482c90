"""`cqtdiff detect`: list a recording's damage as Audacity labels."""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from cqtdiff_jax.cli.files import add_track_argument, each_track, say
from cqtdiff_jax.damage.kinds import FINDABLE, MAX_SENSITIVITY, SENSITIVITY, check_sensitivity, parse_find
from cqtdiff_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", help="a recording or video, a folder, or - for standard input")
    parser.add_argument("more", nargs="*", default=[], metavar="IN", help="more recordings or folders")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="LABELS",
        help="write the labels to this file (default: standard output), or those of several recordings "
        "to this folder (default: NAME.wav.gaps.txt beside each)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace labels that exist")
    add_find_argument(parser)
    add_track_argument(parser)
    parser.epilog = (
        "Check the labels in Audacity (File > Import > Labels), then pass them to `cqtdiff inpaint --gaps`. "
        "It reads those that lie beside the recordings without being told."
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


def run(args: argparse.Namespace) -> int:
    from cqtdiff_jax.atomic import refuse_existing, write_text

    check_sensitivity(args.sensitivity, parse_find(args.find))
    if args.more or os.path.isdir(args.input):
        return _write_lists(args)
    name, output = args.input, None if str(args.output) == "-" else args.output
    if output:
        if os.path.exists(output) and os.path.exists(name) and output.samefile(name):
            raise InputError(f"{output} is the input; choose another name for the labels")
        refuse_existing(output, args.overwrite)
    labels, summary = _search(name, args, show_progress=True)
    if output:
        write_text(output, labels)
    else:
        sys.stdout.write(labels)
        sys.stdout.flush()
    print(summary, file=sys.stderr)
    return 0


def _write_lists(args: argparse.Namespace) -> int:
    """A recording that fails gets one line, and the others go on."""
    from cqtdiff_jax.atomic import refuse_existing, write_text
    from cqtdiff_jax.audio.recording import NoAudioError
    from cqtdiff_jax.files.inputs import Inputs
    from cqtdiff_jax.progress import Progress

    if "-" in (args.input, *args.more, str(args.output)):
        raise InputError("- stands for one recording, but the input is a batch; give files and a folder")
    if args.output and args.output.exists() and not args.output.is_dir():
        raise InputError(f"{args.output} is a file; give a folder to hold a list for each recording")
    inputs, written, failed = Inputs([args.input, *args.more]), 0, 0
    with Progress("Detecting", len(inputs.names), "files") as progress:
        for path in sorted(inputs.names):
            try:
                refuse_existing(output := inputs.list_for(path, args.output), args.overwrite)
                labels, summary = _search(path, args, show_progress=False)
                write_text(output, labels)
            except (InputError, OSError) as error:
                if isinstance(error, NoAudioError) and path not in inputs.given:
                    inputs.left_out[path] = "it has no audio track"
                else:
                    failed += 1
                    named = str(error) if str(path) in str(error) else f"{path}: {error}"
                    say(f"cqtdiff: error: {named}", sys.stderr)
            else:
                written += 1
                say(summary, sys.stdout)
            progress.advance()
    for path, reason in sorted(inputs.left_out.items()):
        say(f"cqtdiff: skipped {path}: {reason}", sys.stderr)
    place = f"in {args.output}" if args.output else "beside the recordings"
    print(f"{written} list{'s' * (written != 1)} written {place}, {failed} failed")
    return 1 if failed else 0


def _search(path: str | Path, args: argparse.Namespace, show_progress: bool) -> tuple[str, str]:
    """The labels for all tracks of a file, and a line for each track that counts them."""
    from cqtdiff_jax.damage.detect.dropouts import detect_gaps
    from cqtdiff_jax.damage.lists.reading import format_labels
    from cqtdiff_jax.damage.lists.tracks import with_track
    from cqtdiff_jax.damage.remaining import find_remaining

    find, labels, counts = parse_find(args.find), "", []
    for name, recording in each_track(path, args.track):
        gaps = detect_gaps(recording, find=find, sensitivity=args.sensitivity, show_progress=show_progress)
        for left in find_remaining(recording, clipping=False):
            if not any(left.lies_in(gap) for gap in gaps):
                say(f"cqtdiff: warning: {name}: {left.message}", sys.stderr)
        found = count_kinds((gap.label for gap in gaps), "dropout") or "no " + ", ".join(["dropouts", *find])
        counts.append(f"{name}: {found} found")
        labels += format_labels(with_track(gap, recording.track, recording.tracks) for gap in gaps)
    return labels, "\n".join(counts)
