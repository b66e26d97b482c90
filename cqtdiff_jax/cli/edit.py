"""`cqtdiff edit`: open a recording in the browser."""

import argparse
import contextlib
import importlib.util
import os
import sys
import threading
import time
import webbrowser
from pathlib import Path

from cqtdiff_jax.cli.files import _terminate_as_interrupt
from cqtdiff_jax.cli.inpaint import (
    _gaps_from,
    add_gap_arguments,
    add_method_arguments,
    repairer_from,
)
from cqtdiff_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="IN", help="the recording, which is never changed")
    add(
        "-o", "--output", metavar="OUT", help="where Save writes (default: NAME.repaired.wav, or IN's format)"
    )
    add("--project", type=Path, metavar="FILE", help="holds the gaps and choices (default: IN.cqtdiff.json)")
    add("--overwrite", action="store_true", help="let Save replace OUT without asking")
    add("--track", type=int, default=1, metavar="N", help="the audio track to edit, counted from 1")
    add("--port", type=int, default=0, metavar="N", help="listen on this port of 127.0.0.1 (default: any)")
    add("--no-browser", action="store_true", help="only print the address, as for an SSH tunnel")
    add_gap_arguments(parser)
    add_method_arguments(parser)


def run(args: argparse.Namespace) -> None:
    if importlib.util.find_spec("aiohttp") is None:
        raise InputError('the editor needs the `edit` extra; in the checkout, run: pip install ".[edit]"')
    from cqtdiff_jax.editor.server import listen, serving
    from cqtdiff_jax.editor.session import Session, Setup

    if args.track < 1:
        raise InputError(f"--track counts from 1, so it cannot be {args.track}")
    repairer, gaps_for = repairer_from(args), _gaps_from(args, [args.input])
    gaps = None if gaps_for is None else gaps_for(args.input)
    protected = [Path(path) for path in (args.gaps, *args.references) if path]
    setup = Setup(
        args.input,
        args.output,
        args.project,
        gaps,
        args.find,
        protected,
        args.seed,
        args.overwrite,
        args.track - 1,
    )
    with listen(args.port) as listener:
        if args.model != "small" or args.variant is not None:
            _ = repairer.filler  # A wrong one is refused now. The bundled one loads when it is needed.
        with _terminate_as_interrupt(), Session(setup, repairer) as session:
            with serving(session, listener) as address, contextlib.suppress(KeyboardInterrupt):
                print(f"Editing {args.input} at\n\n    {address}\n\nCtrl-C stops the editor.", flush=True)
                if not args.no_browser and _has_screen():
                    threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
                while True:
                    time.sleep(3600)
            if session.document.path.exists():
                kept = [session.document.path, *filter(Path.exists, [session.repairs.shelf.folder])]
                print(f"\nYour work is in {' and '.join(map(str, kept))}; the same command brings it back.")
            if session.document.kept and not session.output.is_current():
                print(f"The latest choices are not yet saved in {session.output.path}.")


def _has_screen() -> bool:
    """Without one, Python would start a text browser in this terminal."""
    names = ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")
    return sys.platform in ("darwin", "win32") or any(os.environ.get(name) for name in names)
