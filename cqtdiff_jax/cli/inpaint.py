"""`cqtdiff inpaint`"""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from cqtdiff_jax.accelerators import DTYPES
from cqtdiff_jax.cli.detect import add_find_argument, count_kinds
from cqtdiff_jax.cli.files import add_file_arguments, add_output_arguments, run_batch, say
from cqtdiff_jax.errors import InputError

if TYPE_CHECKING:
    from cqtdiff_jax.files.outputs import Layout
    from cqtdiff_jax.files.report import FileOutcome
    from cqtdiff_jax.repair import Gap, Repairer

_CLOCK_SLACK_SECONDS = 2  # FAT keeps times to this.
_MOST_NAMED = 5  # Of a file's doubtful fills. The report has them all.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file_arguments(parser, default_output="NAME.repaired.wav, or IN's format if lossless")
    add = add_gap_arguments(parser).add_argument
    add("--close", action="store_true", help="take out inserted silence, whose sides join; do not fill it")
    add("--project", type=Path, metavar="FILE", help="replay the gaps and takes of a `cqtdiff edit` project")
    add_method_arguments(parser)
    add_output_arguments(parser)


def add_gap_arguments(parser: argparse.ArgumentParser) -> "argparse._ArgumentGroup":
    gaps = parser.add_argument_group("gaps (detected, if none are given)")
    add = gaps.add_argument
    add(
        "--gap",
        nargs=2,
        action="append",
        metavar=("START", "END"),
        help="as 83.25 (seconds), 1:23.250, 83250ms or 3996000samples; repeatable",
    )
    add(
        "--box",
        nargs=4,
        action="append",
        metavar=("START", "END", "LOW_HZ", "HIGH_HZ"),
        help="replace only these frequencies during this time; repeatable",
    )
    add(
        "--channel",
        type=int,
        metavar="N",
        help="each --gap and --box is in this channel only, counted from 1",
    )
    add(
        "--gaps",
        type=Path,
        metavar="FILE",
        help="labels, CSV, an editor's markers, a WAV with regions, or a folder that `detect` wrote",
    )
    add("--markers", action="store_true", help="take each WAV's own region markers as its gaps")
    add(
        "--packets",
        nargs=2,
        metavar=("LENGTH", "LOST"),
        help="--gaps is a mask with a 0 or 1 for each packet, and LOST means lost: --packets 20ms 1",
    )
    add_find_argument(gaps)
    return gaps


def add_method_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    add("--method", default="diffusion", help="diffusion (the default), lpc, janssen, aspain or aspain-l")
    add("--seed", type=int, default=0, metavar="N", help="another seed gives another fill (default: 0)")
    add(
        "--no-search",
        dest="search",
        action="store_false",
        help="fill each gap from its surroundings alone, not from similar passages elsewhere",
    )
    add(
        "--reference",
        dest="references",
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="search these recordings too, such as another take or a worse copy",
    )
    add_model_arguments(parser)


def add_model_arguments(parser: argparse.ArgumentParser, default: str | None = "small") -> None:
    add = parser.add_argument_group("the diffusion method").add_argument
    add(
        "--model",
        default=default,
        metavar="NAME_OR_PATH",
        help="small or piano (bundled), musicnet, maestro, a model file or a workdir "
        f"(default: {default or 'none'})",
    )
    add("--variant", metavar="NAME_OR_FILE", help="how to sample: a preset or a config file")
    add("--steps", type=int, metavar="N", help="the sampler's steps; fewer are faster")
    add("--dtype", choices=DTYPES, default="auto", help="the network's arithmetic (default: auto, by device)")
    add("--batch-size", type=int, metavar="N", help="windows sampled at once; lower it if memory runs out")


def repairer_from(args: argparse.Namespace) -> "Repairer":
    from cqtdiff_jax.repair import Repairer

    names = ("method", "model", "variant", "steps", "dtype", "batch_size", "search", "references")
    finding = {name: getattr(args, name) for name in ("find", "sensitivity", "close") if name in args}
    return Repairer(**{name: getattr(args, name) for name in names}, **finding)


def run(args: argparse.Namespace) -> int:
    from cqtdiff_jax.files.outputs import Layout

    protected = [Path(path) for path in (args.gaps, args.project, *args.references) if path]
    layout = Layout(args.inputs, _beside(args.inputs) if args.output is None else args.output, protected)
    folder = args.gaps if args.gaps and args.gaps.is_dir() else None
    packets = args.packets
    if folder:
        args.gaps = args.packets = None
    repairer, gaps_for = repairer_from(args), _gaps_from(args, layout.files)
    if not args.project and (folder or not gaps_for):
        return run_batch(args, layout, repairer, _own_lists(layout, folder, packets, gaps_for), _describe)
    if args.project:
        from cqtdiff_jax.files.projects.replay import replay_of

        chosen = gaps_for or folder or args.find or args.close or args.track
        if chosen or (args.method, args.seed, args.takes) != ("diffusion", 0, 1):
            raise InputError("a project has its own track, gaps, methods and takes; leave those options out")
        replay = replay_of(args.project, layout.files, repairer)
        args.track = [replay.track]
        return run_batch(args, layout, replay, replay.gaps_for, _describe)
    return run_batch(args, layout, repairer, gaps_for, _describe)


def _own_lists(
    layout: "Layout",
    folder: Path | None,
    packets: Sequence[str] | None,
    others: Callable[[Path], Sequence["Gap"]] | None,
) -> Callable[[Path], Sequence["Gap"] | None]:
    """The lists that `detect` wrote for each recording, into `folder` or else beside it."""
    from cqtdiff_jax.damage.lists.reading import read_gap_list

    lists = {path: layout.inputs.list_for(path, folder) for path in layout.files}
    lists = {path: own for path, own in lists.items() if folder or own.exists()}
    for own in lists.values():
        layout.protect(own)
    if lists and not folder:
        more = f" and {len(lists) - 1} more such list{'s' * (len(lists) > 2)}" if len(lists) > 1 else ""
        say(f"cqtdiff: taking the gaps from {next(iter(lists.values()))}{more}", sys.stderr)

    def gaps_for(path: Path) -> list["Gap"] | None:
        if (own := lists.get(path)) is None:
            return None
        if not own.exists():
            raise InputError(f"{path} has no list {own}; run `cqtdiff detect` on the same inputs")
        if path.stat().st_mtime > own.stat().st_mtime + _CLOCK_SLACK_SECONDS:
            say(f"cqtdiff: warning: {path} is newer than its list {own}, which may not fit it", sys.stderr)
        listed = read_gap_list(own, packets).for_file(path) if own.stat().st_size else []
        return [*listed, *(others(path) if others else ())]

    return gaps_for


def _beside(inputs: Sequence[str]) -> str:
    from cqtdiff_jax.audio import open_audio
    from cqtdiff_jax.files.outputs import default_output
    from cqtdiff_jax.files.pipes import PIPE

    path = Path(inputs[0])
    if len(inputs) > 1 or inputs[0] == PIPE or path.is_dir():
        raise InputError("several files, a folder and standard input need -o OUT to say where to write")
    with open_audio(path) as recording:
        return str(default_output(recording))


def _gaps_from(args: argparse.Namespace, files: Sequence[Path]) -> Callable[[Path], Sequence["Gap"]] | None:
    from cqtdiff_jax.damage.lists.reading import read_gap_list
    from cqtdiff_jax.damage.lists.typed import typed_gaps

    if args.channel is not None and (args.channel < 1 or not (args.gap or args.box)):
        raise InputError(
            "--channel counts from 1, and goes with --gap or --box; a list has its own channel column"
        )
    if args.packets and not args.gaps:
        raise InputError("--packets goes with --gaps, which names the loss mask")
    if not (args.gap or args.box or args.gaps or args.markers):
        return None
    channel = None if args.channel is None else args.channel - 1
    lists = [typed_gaps(args.gap or [], args.box or [], channel)]
    lists += [read_gap_list(args.gaps, args.packets)] if args.gaps else []
    for gap_list in lists:
        gap_list.check_files(files)

    def gaps_for(path: Path) -> list["Gap"]:
        own = [read_gap_list(path)] if args.markers else []
        return [gap for gap_list in lists + own for gap in gap_list.for_file(path)]

    return gaps_for


def _describe(outcome: "FileOutcome") -> str:
    fills = [gap for gap in outcome.gaps if "removed" not in gap]
    cuts = [gap for gap in outcome.gaps if "removed" in gap]
    boxes = sum("low_hz" in gap for gap in fills)
    gaps = count_kinds((gap.get("kind", "") for gap in fills if "low_hz" not in gap), "gap")
    filled = " and ".join(filter(None, [gaps, f"{boxes} box{'es' * (boxes > 1)}" if boxes else ""]))
    done = [
        f"{what}, {sum(gap['end'] - gap['start'] for gap in some):.4g} s in all"
        for what, some in (
            (f"filled {filled}", fills),
            (f"closed {count_kinds([''] * len(cuts), 'gap')}", cuts),
        )
        if some
    ]
    if unmatched := sum(gap.get("unmatched", False) for gap in fills):
        done.append(f"no donor for {unmatched} long gap{'s' * (unmatched > 1)}")
    if doubtful := sorted((gap["confidence"], gap["start"]) for gap in fills if gap.get("doubtful")):
        starts = ", ".join(f"{start:.3f}" for _, start in doubtful[:_MOST_NAMED])
        which = "the least sure at" if len(doubtful) > _MOST_NAMED else "at"
        done.append(f"listen to {len(doubtful)} doubtful fill{'s' * (len(doubtful) > 1)}, {which} {starts} s")
    return "; ".join(done) or "no gaps, so copied"
