"""What the commands that take recordings share: options for files, running a batch, and printing it."""

import argparse
import contextlib
import signal
import sys
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from cqtdiff_jax.errors import InputError

if TYPE_CHECKING:
    from cqtdiff_jax.audio import Recording
    from cqtdiff_jax.files.outputs import Layout
    from cqtdiff_jax.files.report import FileOutcome
    from cqtdiff_jax.repair import Gap
    from cqtdiff_jax.repair.tasks import Restoration


def add_file_arguments(parser: argparse.ArgumentParser, default_output: str = "") -> None:
    """`default_output` describes where a single file goes without -o. If it is empty, -o is required."""
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="IN",
        help="audio or video files, folders of them, or - for standard input",
    )
    parser.add_argument(
        "-o",
        "--output",
        required=not default_output,
        metavar="OUT",
        help="a file, a folder for several inputs, or - for standard output"
        + (f" (default for one file: {default_output})" if default_output else ""),
    )
    add_track_argument(parser)


def add_track_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--track",
        type=_track_numbers,
        action="extend",
        metavar="N",
        help="only these audio tracks, counted from 1, as in 2 or 1,3; repeatable (default: all)",
    )


def _track_numbers(text: str) -> list[int]:
    """Counted from 0, as the library counts them."""
    with contextlib.suppress(ValueError):
        if min(tracks := [int(number) - 1 for number in text.split(",")]) >= 0:
            return tracks
    raise argparse.ArgumentTypeError(f"tracks are counted from 1, as in 2 or 1,3, not {text!r}")


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("outputs and batches").add_argument
    add("--takes", type=int, default=1, metavar="N", help="also write alternatives, as NAME.take2.wav and on")
    add("--plot", action="store_true", help="draw spectrograms, before and after, beside each output")
    add(
        "--report",
        nargs="?",
        type=Path,
        const=True,
        default=False,
        metavar="FILE",
        help="list each file and gap, as JSON, CSV or HTML by FILE's suffix",
    )
    add("--overwrite", action="store_true", help="replace outputs that exist, finished ones too")
    add(
        "--shard", default="0/1", metavar="I/N", help="be host I (from 0) of N; 'auto' asks Slurm or Open MPI"
    )


def each_track(name: str | Path, tracks: Sequence[int] | None) -> Iterator[tuple[str, "Recording"]]:
    """Open a file or standard input, warn of its problems, and yield the tracks with their names."""
    from cqtdiff_jax.audio.reading import open_tracks, track_name
    from cqtdiff_jax.files.pipes import PIPE, Pipes, piped_problems

    pipes = Pipes() if name == PIPE else None
    shown = pipes.shown if pipes else str
    try:
        with open_tracks(pipes.receive() if pipes else Path(name), tracks) as recordings:
            for recording in recordings:
                for problem in piped_problems(recording) if pipes else recording.problems:
                    warnings.warn(f"{shown(track_name(recording))}: {problem}", stacklevel=2)
                yield shown(track_name(recording)), recording
    except InputError as error:
        raise InputError(shown(str(error))) from None
    finally:
        if pipes:
            pipes.close()


def run_batch(
    args: argparse.Namespace,
    layout: "Layout",
    repairer: "Restoration",
    gaps_for: Callable[[Path], Sequence["Gap"] | None] | None,
    describe: Callable[["FileOutcome"], str],
) -> int:
    from cqtdiff_jax.files.batch import Batch, BatchOptions
    from cqtdiff_jax.files.shards import parse_shard, take_own_cards

    if args.shard == "auto":
        take_own_cards()
    counts: Counter[str] = Counter()
    messages = sys.stderr if layout.to_stdout else sys.stdout
    with contextlib.closing(layout), _terminate_as_interrupt():
        settings = args.seed, args.takes, args.plot, args.report, args.overwrite, parse_shard(args.shard)
        batch = Batch(layout, repairer, BatchOptions(gaps_for, *settings, args.track))
        if args.takes > 1 and repairer.method != "diffusion":
            warnings.warn(f"{repairer.method} is not random, so takes differ in long gaps only", stacklevel=1)
        for outcome in batch.run():
            failed = outcome.status == "failed"
            counts["failed" if failed else "earlier" if outcome.done_earlier else "written"] += 1
            counts["incomplete"] += outcome.status == "incomplete"
            _print(outcome, describe(outcome) + _tracks(outcome), messages)
    for path, reason in sorted(layout.left_out.items()):
        say(f"cqtdiff: skipped {path}: {reason}", sys.stderr)
    if len(layout.files) > 1:
        total = f"{counts['written']} written, {counts['earlier']} already done, {counts['failed']} failed"
        total += f", {len(layout.left_out)} skipped" if layout.left_out else ""
        print(total + (f"; {counts['incomplete']} incomplete" if counts["incomplete"] else ""))
    return 1 if counts["failed"] else 0


def _tracks(outcome: "FileOutcome") -> str:
    tracks = sorted({gap["track"] for gap in outcome.gaps if "track" in gap})
    return f" (track{'s' * (len(tracks) > 1)} {', '.join(map(str, tracks))})" if tracks else ""


def _print(outcome: "FileOutcome", result: str, messages: TextIO) -> None:
    if outcome.status == "failed":
        say(f"cqtdiff: error: {outcome.error}", sys.stderr)
        return
    problems = outcome.warnings
    if outcome.done_earlier:
        result, problems = "already done", [left["message"] for left in outcome.left]
    if outcome.left:
        result += f"; incomplete: {', '.join(dict.fromkeys(left['kind'] for left in outcome.left))}"
    for problem in problems:
        # A problem of the input comes with its name.
        named = problem.startswith((f"{outcome.input}: ", f"{outcome.input}, "))
        say(f"cqtdiff: warning: {problem if named else f'{outcome.output}: {problem}'}", sys.stderr)
    say(f"{outcome.output}: {result}", messages)


def say(line: str, stream: TextIO) -> None:
    from tqdm import tqdm

    # A name that the terminal's encoding cannot show must not end the batch.
    encoding = stream.encoding or "utf-8"
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), stream)
    stream.flush()


@contextlib.contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Treat a scheduler's SIGTERM as Ctrl-C, so that a half-written file is cleared away."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
