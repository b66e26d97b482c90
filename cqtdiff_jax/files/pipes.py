"""`-` as a file's name: standard input and standard output.

A repair reads its recording more than once and an output's header is written last, so both go through a
temporary folder.
"""

import shutil
import sys
import tempfile
import weakref
from pathlib import Path

from cqtdiff_jax.audio.recording import NO_LENGTH, Recording
from cqtdiff_jax.errors import InputError

PIPE = "-"


def piped_problems(recording: Recording) -> list[str]:
    """A program that writes to a pipe cannot know the length, so a header without one is no problem."""
    return [problem for problem in recording.problems if not problem.startswith(NO_LENGTH)]


class Pipes:
    """Holds the temporary files, until it is closed or forgotten."""

    def __init__(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="cqtdiff-"))
        self.close = weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self.input, self.output_folder = self._folder / "stdin", self._folder / "stdout"

    def receive(self) -> Path:
        """Save all of standard input."""
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("- reads standard input, but nothing is piped in; pipe a recording, or name one")
        try:
            with open(self.input, "wb") as file:
                shutil.copyfileobj(sys.stdin.buffer, file)
        except OSError as error:
            fix = "set TMPDIR to a folder with room for it"
            raise InputError(f"cannot keep standard input: {error.strerror or error}; {fix}") from None
        return self.input

    def check_output(self) -> None:
        if sys.stdout is None or sys.stdout.isatty():
            raise InputError(
                "-o - writes audio to standard output, which is a terminal; redirect it with > or |"
            )

    def send(self, path: Path) -> None:
        try:
            with open(path, "rb") as file:
                shutil.copyfileobj(file, sys.stdout.buffer)
            sys.stdout.buffer.flush()
        except OSError as error:
            raise InputError(f"cannot write standard output: {error.strerror or error}") from None

    def shown(self, text: str) -> str:
        """`text` with the temporary files called what the user knows them as."""
        for output in self.output_folder.glob("[!.]*"):
            text = text.replace(str(output), "standard output")
        return text.replace(str(self.input), "standard input").replace(str(self.output_folder), PIPE)
