"""`cqtdiff evaluate`: the paper's protocol on a folder of recordings."""

import argparse
import sys
from pathlib import Path
from typing import Any


def add_protocol_arguments(
    parser: argparse.ArgumentParser, output: str, systems: str, gaps: str, excerpts: int
) -> None:
    """The arguments that `evaluate` and `mushra-export` share, given how their defaults read."""
    parser.add_argument("folder", type=Path, metavar="DIR", help="undamaged recordings, searched recursively")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path(output), metavar="DIR", help=f"default: {output}"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace what the output folder holds, where it disagrees"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")

    group = parser.add_argument_group("systems", f"Name any number. With none named: {systems}.")
    repeated: dict[str, Any] = {"action": "append", "default": []}
    group.add_argument(
        "--method", metavar="NAME", help="lpc, janssen, aspain, aspain-l or diffusion", **repeated
    )
    group.add_argument(
        "--model", metavar="NAME_OR_PATH", help="a diffusion model (default: small)", **repeated
    )
    group.add_argument(
        "--variant",
        metavar="NAME_OR_FILE",
        help="run every model with this; `default` is its own",
        **repeated,
    )
    group.add_argument("--steps", type=int, metavar="N", help="sampler steps, for every model and variant")
    group.add_argument("--batch-size", type=int, metavar="N", help="windows that a model fills at once")

    group = parser.add_argument_group("material")
    group.add_argument(
        "--gap-ms",
        type=float,
        nargs="+",
        action="extend",
        metavar="MS",
        help=f"gap lengths (default: {gaps})",
    )
    group.add_argument("--excerpts", type=int, default=excerpts, metavar="N", help=f"default: {excerpts}")
    group.add_argument("--seed", type=int, default=0, metavar="N", help="for excerpts and noise (default: 0)")


def protocol_options(args: argparse.Namespace) -> dict[str, Any]:
    """The library's keywords for the shared arguments."""
    return {
        "methods": args.method,
        "models": args.model,
        "variants": args.variant,
        "steps": args.steps,
        "batch_size": args.batch_size,
        "excerpts": args.excerpts,
        "seed": args.seed,
        "overwrite": args.overwrite,
        "progress": not args.quiet,
    } | ({"gaps_ms": args.gap_ms} if args.gap_ms else {})


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_protocol_arguments(
        parser, "evaluation", "all four baselines and the bundled model", "25 50 ... 300", 60
    )
    group = parser.add_argument_group("the search for donors")
    group.add_argument(
        "--whole-pieces",
        action="store_true",
        help="cut one gap per excerpt (default: 100 300 1000 2000 ms); systems get the whole recording",
    )
    group.add_argument("--no-search", dest="search", action="store_false", help="run the models without it")
    add = parser.add_argument_group("comparing models").add_argument
    add(
        "--model-only",
        action="store_true",
        help="score the sampler's own samples, in the model's band: no search, classical fill or fall-back",
    )
    add("--control", action="store_true", help="also score each model's sampler with no network")
    add("--against", metavar="SYSTEM", help="compare every system with this one, paired by excerpt")
    add(
        "--shard", default="0/1", metavar="I/N", help="be task I (from 0) of N; 'auto' asks Slurm or Open MPI"
    )
    group = parser.add_argument_group("report")
    group.add_argument(
        "--metric",
        action="append",
        default=[],
        metavar="NAME",
        help="lsd, sdr, odg, mos, onsets or fad; repeat for several (default: all)",
    )
    group.add_argument(
        "--embedding", default="whisper-tiny", metavar="NAME_OR_PATH", help="for FAD (default: whisper-tiny)"
    )
    group.add_argument(
        "--examples",
        type=int,
        default=4,
        metavar="N",
        help="excerpts to show and play on the page (default: 4)",
    )


def run(args: argparse.Namespace) -> None:
    from cqtdiff_jax.evaluation.protocol import evaluate
    from cqtdiff_jax.files.shards import take_own_cards

    if args.shard == "auto":
        take_own_cards()
    evaluation = evaluate(
        args.folder,
        args.output,
        metrics=args.metric,
        embedding=args.embedding,
        examples=args.examples,
        whole_pieces=args.whole_pieces,
        search=args.search,
        model_only=args.model_only,
        control=args.control,
        against=args.against,
        shard=args.shard,
        **protocol_options(args),
    )
    print(evaluation.markdown, end="")
    reused = evaluation.items - evaluation.items_filled
    report = f"see {args.output / 'index.html'}" if evaluation.markdown else "the last task writes the report"
    print(f"{evaluation.items_filled} items filled, {reused} reused; {report}", file=sys.stderr)
