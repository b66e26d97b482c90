"""`cqtdiff generate`"""

import argparse

from cqtdiff_jax.cli.inpaint import add_model_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="OUT", help="an audio file, as long as the model's window")
    add("--takes", type=int, default=1, metavar="N", help="also write others, as NAME.take2.wav and on")
    add("--seed", type=int, default=0, metavar="N", help="another seed gives other audio (default: 0)")
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add_model_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from cqtdiff_jax.files.generation import generate_files, take_paths
    from cqtdiff_jax.models import load_model
    from cqtdiff_jax.repair.repairer import check_whole_number

    paths = take_paths(args.output, args.takes, args.overwrite)
    check_whole_number("the seed", args.seed, least=0)
    if args.batch_size is not None:
        check_whole_number("the batch size", args.batch_size, least=1)
    model = load_model(args.model).with_options(dtype=args.dtype)
    generate_files(paths, model, args.variant, args.steps, args.seed, args.batch_size)
    print(f"Wrote {paths[0]}" + (f" to {paths[-1]}" if len(paths) > 1 else ""))
