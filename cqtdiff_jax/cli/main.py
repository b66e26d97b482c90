"""Picks the subcommand, and turns expected failures into one line and an exit code."""

import argparse
import importlib
import io
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.version import RELEASE

# Only the chosen command's module is imported, and it imports the library inside `run`.
COMMANDS = {
    "inpaint": "fill the gaps in recordings",
    "edit": "mark gaps, hear their takes and keep the best, in the browser",
    "declip": "restore the clipped peaks of recordings",
    "detect": "list the dropouts in a recording as Audacity labels",
    "demo": "damage and repair a bundled excerpt",
    "generate": "draw audio from a model, with no recording to guide it",
    "prepare": "decode and resample a folder of audio once, for training",
    "train": "train or fine-tune a model",
    "check": "test this machine's devices against the CPU, and time them",
    "export": "turn a training workdir into a model file",
    "sigma-data": "measure sigma_data of a folder of audio",
    "score": "score restored recordings against their references",
    "evaluate": "run the paper's evaluation on a folder of recordings",
    "mushra-export": "write a listening test for webMUSHRA",
    "mushra-analyse": "screen and analyse the ratings of a listening test",
}
_REPAIRS = ("inpaint", "declip", "detect", "edit")
_ON_SEVERAL_HOSTS = ("train", "check")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cqtdiff: error: {message} (see `{self.prog} --help`)\n")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="cqtdiff", description="Fill gaps in music with CQT-Diff+.")
    parser.add_argument("--version", action="version", version=f"cqtdiff {RELEASE}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        if argv and argv[0] == name:
            module = importlib.import_module(f"cqtdiff_jax.cli.{name.replace('-', '_')}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(argv or ["--help"])


def _one_line(kind: str, message: object) -> str:
    return f"cqtdiff: {kind}: {' '.join(str(message).splitlines())}\n"


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every terminal can show σ or a file's name.
    argv = sys.argv[1:] if argv is None else argv
    if argv and argv[0] in _REPAIRS:
        from cqtdiff_jax.cli.process import suit_repairs

        suit_repairs()
    args = _parse(argv)
    if args.command not in _ON_SEVERAL_HOSTS:
        from cqtdiff_jax.files.shards import take_own_chips

        take_own_chips()
    warnings.formatwarning = lambda message, *_, **__: _one_line("warning", message)
    try:
        return args.run(args) or 0
    except InputError as error:
        sys.stderr.write(_one_line("error", error))
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        sys.stderr.write(_one_line("error", cause))
    except KeyboardInterrupt:
        sys.stderr.write("cqtdiff: interrupted\n")
        return 130
    return 1
