"""cqtdiff train"""

import argparse
import contextlib
import sys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", required=True, help="a config file, or musicnet, maestro, piano, small or smoke"
    )
    parser.add_argument(
        "--data",
        required=True,
        metavar="DIR",
        help="a folder of audio, or a data set from `prepare` (also gs://)",
    )
    parser.add_argument(
        "--workdir",
        required=True,
        metavar="DIR",
        help="a folder or gs://BUCKET/NAME for checkpoints and logs; a run in it is resumed",
    )
    parser.add_argument(
        "--steps", type=int, metavar="N", help="train until this step (default: the config's)"
    )
    parser.add_argument("--init-from", metavar="MODEL", help="fine-tune this model: a name, file or workdir")
    parser.add_argument("--wandb", metavar="PROJECT", help="also log to this project of Weights & Biases")
    add_overrides(parser)
    add_host_arguments(parser)


def add_host_arguments(parser: argparse.ArgumentParser) -> None:
    hosts = parser.add_argument_group("several hosts")
    hosts.add_argument("--distributed", action="store_true", help="find the hosts of a TPU pod or Slurm job")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="or name them: the address of process 0")
    hosts.add_argument("--processes", type=int, metavar="N", help="how many processes there are")
    hosts.add_argument("--process-id", type=int, metavar="I", help="which this one is, from 0")


def join_hosts(args: argparse.Namespace) -> None:
    """Join the hosts that the flags name, if they name any."""
    from cqtdiff_jax.training import hosts

    cluster = (args.coordinator, args.processes, args.process_id)
    if args.distributed or cluster != (None, None, None):
        hosts.join(*cluster)


def add_overrides(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="extend",
        nargs="+",
        default=[],
        dest="overrides",
        metavar="FIELD=VALUE",
        help="override config fields, as in --set batch_size=64 optimizer.learning_rate=1e-4",
    )


def run(args: argparse.Namespace) -> int:
    from cqtdiff_jax.cache import enable_compilation_cache
    from cqtdiff_jax.training import hosts
    from cqtdiff_jax.training.config import load_config
    from cqtdiff_jax.training.loop import train
    from cqtdiff_jax.training.tracking import weights_and_biases

    flags = {"steps": args.steps, "init_from": args.init_from}
    overrides = [f"{field}={value}" for field, value in flags.items() if value is not None]
    config = load_config(args.config, args.overrides + overrides)
    with hosts.watching(), contextlib.ExitStack() as stack:
        join_hosts(args)
        if hosts.count() == 1:  # Several hosts keep theirs in the workdir.
            enable_compilation_cache()
        callbacks = (
            [stack.enter_context(weights_and_biases(args.wandb, config, args.workdir))] if args.wandb else []
        )
        step, signal = train(config, args.data, args.workdir, callbacks)
    if hosts.is_first():
        then = "the same command resumes" if signal else f"use it with --model {args.workdir}"
        print(f"{'Stopped and saved at' if signal else 'Trained to'} step {step}; {then}", file=sys.stderr)
    # A scheduler must not take a stopped run for a finished one.
    return 128 + signal if signal else 0
